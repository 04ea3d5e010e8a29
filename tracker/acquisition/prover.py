"""Deciding when a fringe must answer the line, and acting on what the probe shows."""

import math
from dataclasses import dataclass

from tracker.acquisition.proof import Finding, Verdict, is_faint, read_probe
from tracker.acquisition.warnings import Warnings
from tracker.control import line as control
from tracker.control.line import Line

# From bright to faint: the phase stays nearly linear, and the dither costs under a fifth of the contrast.
_DITHER_RAD = (0.4, 0.6)
_AUDIT_RAD, _AUDIT_SIGMAS = 0.03, 2.0  # the least dither in lock, and its size over the loop's error
_FIRST_READING, _READING_GROWTH = 24, 1.25  # strokes, and then later by this factor, since noise falls as the root
_THOROUGH_READING = 128  # strokes, when something is known to be wrong
_LEAST_GAINS = (0.4, 0.2, 0.1)  # each failure makes the next probe more patient, for a slow line with no metrology
_RELAPSE_STROKES = 5000  # a second oscillation within these is no chance
_RESTRAINTS = (1.0, 0.3, 0.1)  # of each step, by relapse
_RESTRAINED_STROKES = 60_000
_WINDOW_SHARE = 0.8  # of the metrology's tolerance, for a window's mean: the rest is for the OPD's own noise
FAINT_FAILURES = 3  # a faint lock can lose its phase during a probe, but not so often in a row
_BRIGHT_RAD = 0.2  # a stroke: a lock with less noise never does
_MOST_AUDITS = 6  # so a runaway is questioned within 32 fringes at the latest


@dataclass
class ProofState:
    answered: bool = False  # the present fringe has answered a move
    failures: int = 0  # probes in a row that it did not
    shaken_at: float = -math.inf  # the line's stroke count
    relapses: int = 0
    first_delay: int = 0  # strokes, as the first probe found
    jumps: int = 0  # of the metrology, that were reported


class Prover:
    def __init__(self, line: Line, warnings: Warnings) -> None:
        self.line, self.warnings, self.state = line, warnings, ProofState()

    @property
    def auditing(self) -> bool:
        return self.line.probe.amplitude_nm > 0 and not self.line.probe.calming

    def demand(self, snr: float, thorough: bool = False) -> None:
        """Calm the loop, and probe it."""
        self.state.answered = False
        gentlest, boldest = _DITHER_RAD
        amplitude_nm = min(max(1 / max(snr, 1e-3), gentlest), boldest) * self.line.radian_nm
        self._start(amplitude_nm, True, _THOROUGH_READING if thorough else _FIRST_READING)

    def audit(self, noise_nm: float = 0.0) -> None:
        """Probe gently, without leaving lock. `noise_nm` is the witness's, if it is not one that steers."""
        radian_nm, error_nm = self.line.radian_nm, math.sqrt(self.line.stability.recent)
        amplitude_nm = min(
            max(_AUDIT_SIGMAS * max(error_nm, noise_nm), _AUDIT_RAD * radian_nm), _DITHER_RAD[0] * radian_nm
        )
        self._start(amplitude_nm, False, _FIRST_READING)

    def _start(self, amplitude_nm: float, calming: bool, due: int) -> None:
        self.line.probe.start(min(amplitude_nm, self.line.servo.max_step_nm / 3), calming, due)

    def read(self) -> Verdict | None:
        """The probe's verdict, if there is one yet. The probe then ends."""
        line, state = self.line, self.state
        patience = 0 if line.stuck else min(state.failures, len(_LEAST_GAINS) - 1)  # short probes see it freed sooner
        finding = read_probe(line, _LEAST_GAINS[patience], state.first_delay)
        if finding is None:
            line.probe.due = math.ceil(_READING_GROWTH * line.probe.strokes)
            return None
        if self.auditing:
            line.stability.audits = min(line.stability.audits + 1, _MOST_AUDITS)
        verdict, state.answered = finding.verdict, finding.verdict == Verdict.ANSWERS
        state.failures = 0 if state.answered else state.failures + 1
        line.probe.stop()
        line.mark_stuck(verdict == Verdict.STUCK)
        line.accept_as_usual()
        self._warn(finding)
        state.first_delay = state.first_delay or finding.delay_strokes
        if finding.news:
            line.adopt(finding.delay_strokes, finding.lag_strokes, finding.skew, finding.useless)
            state.shaken_at = -math.inf  # the cause is found
        return verdict

    def read_witness(self) -> bool | None:
        """Whether a further baseline answers this line as the others do, if that is known yet. The probe then ends."""
        finding = read_probe(self.line, _LEAST_GAINS[0], self.state.first_delay)
        if finding is None:
            self.line.probe.due = math.ceil(_READING_GROWTH * self.line.probe.strokes)
            return None
        self.line.probe.stop()
        return finding.verdict == Verdict.ANSWERS and not finding.news

    def _warn(self, finding: Finding) -> None:
        warnings, verdict = self.warnings, finding.verdict
        warnings.hold("line_not_moving", verdict == Verdict.STUCK)
        if verdict == Verdict.ANSWERS:
            warnings.hold("wrong_sign", False)
            warnings.hold("fringe_ignores_line", False)
            warnings.hold("picture_skew", finding.late > 0, f"by {finding.late} strokes")
            if finding.gain != 1 or finding.news:
                warnings.hold("line_gain", finding.gain != 1, f"the OPD moves {finding.gain:.2f} times as far")
        elif verdict != Verdict.STUCK and self.state.failures >= self._failures_needed():
            warnings.hold("wrong_sign" if verdict == Verdict.BACKWARD else "fringe_ignores_line", True)

    def _failures_needed(self) -> int:
        if is_faint(self.line):
            return FAINT_FAILURES
        return 1 if self.line.sigma_nm < _BRIGHT_RAD * self.line.radian_nm else 2

    def note_shaking(self) -> None:
        """An oscillation that comes back after a probe found no cause is restrained."""
        state, now = self.state, self.line.strokes
        if now - state.shaken_at < _RELAPSE_STROKES:
            state.relapses = min(state.relapses + 1, len(_RESTRAINTS) - 1)
            self._restrain()
        state.shaken_at = now

    def relax(self) -> None:
        """Call now and then. A restrained loop gets another chance."""
        if self.state.relapses and self.line.strokes - self.state.shaken_at > _RESTRAINED_STROKES:
            self.state.relapses, self.state.shaken_at = self.state.relapses - 1, self.line.strokes
            self._restrain()

    def _restrain(self) -> None:
        self.line.restrain(_RESTRAINTS[self.state.relapses])
        self.warnings.hold("unstable_loop", self.state.relapses > 0)

    def end_window(self) -> None:
        """Doubt it for what may have begun too late to be certain of."""
        if self.auditing:
            self.warnings.doubt("unproven")
        self.check_window()

    def check_window(self) -> None:
        if self.line.metrology.take_mean_apart_nm() > _WINDOW_SHARE * self.line.metrology.tolerance_nm:
            self.warnings.doubt("metrology_offset")

    def note_checks(self) -> None:
        line, metrology = self.line, self.line.metrology
        self.warnings.hold("metrology_useless", bool(line.findings & control.USELESS))
        apart_nm = metrology.offset_nm + metrology.stray_nm
        self.warnings.hold("metrology_offset", bool(line.findings & control.APART), f"first seen at {apart_nm:+.0f} nm")
        if metrology.jumps != self.state.jumps:
            self.state.jumps = metrology.jumps
            self.warnings.note("metrology_jump", f"to an offset of {metrology.offset_nm:+.0f} nm")

"""Starting a line's probes, and acting on what they show."""

import math

from tracker.acquisition.memory import Probes, TelescopeMemory
from tracker.acquisition.proof import Finding, Verdict, is_faint, read_probe
from tracker.control.line import Line

# From bright to faint: the phase stays nearly linear, and the dither costs under a fifth of the contrast.
_DITHER_RAD = (0.4, 0.6)
_AUDIT_RAD, _AUDIT_SIGMAS = 0.03, 2.0  # the least dither in lock, and its size over the loop's error
_FIRST_READING, _READING_GROWTH = 24, 1.25  # strokes, and then later by this factor, since noise falls as the root
_THOROUGH_READING, _RECHECK_READING = 128, 256  # strokes, when something is known to be wrong; and to measure a gain
RECHECK_STROKES = 5000  # between probes that ask whether a fault is still there
_RECHECKED = ("picture_skew", "line_gain", "metrology_useless")  # nothing else would show that these have ended
_LEAST_GAINS = (0.4, 0.2, 0.1)  # each failure makes the next probe more patient, for a slow line with no metrology
_RELAPSE_STROKES = 5000  # a second oscillation within these is no chance
_RESTRAINTS = (1.0, 0.3, 0.1)  # of each step, by relapse
# Strokes until the full gain is tried again. A first restraint may have had a passing cause, so it is short.
_RESTRAINED_STROKES = (1500, 6000, 24_000, 60_000)
_LEAST_SWINGS = 2  # of the error's sign: a line that stood still leaves an error too, and that is no oscillation
FAINT_FAILURES = 3  # a faint lock can lose its phase during a probe, but not so often in a row
_BRIGHT_RAD = 0.2  # a stroke: a lock with less noise never does
_LEAST_REVERSALS = 2  # under strong vibration, a short probe of a sound line now and then seems reversed
_MOST_AUDITS = 6  # so a runaway is questioned within 32 fringes at the latest
SETBACKS = {Verdict.STUCK: "line_not_moving", Verdict.BACKWARD: "wrong_sign", Verdict.IGNORES: "fringe_ignores_line"}


def is_probing(line: Line) -> bool:
    return line.probe.amplitude_nm > 0


def start_proof(line: Line, snr: float, thorough: bool = False) -> None:
    """Calm the loop, and probe it."""
    gentlest, boldest = _DITHER_RAD
    amplitude_nm = min(max(1 / max(snr, 1e-3), gentlest), boldest) * line.radian_nm
    _start(line, amplitude_nm, True, _THOROUGH_READING if thorough else _FIRST_READING)


def start_audit(line: Line, noise_nm: float = 0.0, due: int = _FIRST_READING) -> None:
    """Probe gently, without leaving lock. `noise_nm` is the witness's, if it is not one that steers."""
    wanted_nm = _AUDIT_SIGMAS * max(math.sqrt(line.stability.recent), noise_nm)
    _start(line, min(max(wanted_nm, _AUDIT_RAD * line.radian_nm), _DITHER_RAD[0] * line.radian_nm), False, due)


def start_afresh(line: Line) -> None:
    _start(line, line.probe.amplitude_nm, line.probe.calming, _FIRST_READING)


def audit_if_due(line: Line, memory: TelescopeMemory) -> None:
    """A line that stood still as the reference may never have been probed."""
    if not memory.probes.answered:
        start_audit(line)
    elif line.strokes - memory.probes.at > RECHECK_STROKES and any(n in memory.warnings.held for n in _RECHECKED):
        start_audit(line, due=_RECHECK_READING)


def _start(line: Line, amplitude_nm: float, calming: bool, due: int) -> None:
    line.probe.start(min(amplitude_nm, line.servo.max_step_nm / 3), calming, due)


def _finding(line: Line, least_gain: float, first_delay: int) -> Finding | None:
    """A finding ends the probe."""
    if finding := read_probe(line, least_gain, first_delay):
        line.probe.stop()
    else:
        line.probe.due = math.ceil(_READING_GROWTH * line.probe.strokes)
    return finding


def read_witness(line: Line, memory: TelescopeMemory) -> bool | None:
    """Whether a further baseline answers this line as the others do, if that is known yet."""
    finding = _finding(line, _LEAST_GAINS[0], memory.probes.first_delay)
    return finding.verdict == Verdict.ANSWERS and not finding.retimed if finding else None


def read_line(line: Line, memory: TelescopeMemory, alone: bool) -> Verdict | None:
    """Whether the fringe that the line follows answers it, if that is known yet. `alone` says that no other moves."""
    probes, audited = memory.probes, not line.probe.calming
    patience = 0 if line.stuck else min(probes.failures, len(_LEAST_GAINS) - 1)  # short probes see it freed sooner
    if (finding := _finding(line, _LEAST_GAINS[patience], probes.first_delay)) is None:
        return None
    if audited and finding.news and not alone:  # the other lines may have answered in its place
        return Verdict.IGNORES
    if audited:
        line.stability.audits = min(line.stability.audits + 1, _MOST_AUDITS)
    probes.answered = finding.verdict == Verdict.ANSWERS
    if finding.gain is not None or "line_gain" not in memory.warnings.held:  # or else the gain's recheck stays due
        probes.at = line.strokes
    probes.failures = 0 if probes.answered else probes.failures + 1
    probes.reversals = 0 if probes.answered else probes.reversals + (finding.verdict == Verdict.BACKWARD)
    probes.first_delay = probes.first_delay or finding.delay_strokes
    line.mark_stuck(finding.verdict == Verdict.STUCK)
    _note(finding, line, memory)
    if finding.news:
        line.adopt(finding.shares, finding.skew, finding.useless)
    elif probes.failures > 1 and not line.stuck:
        line.forget_response()
    line.accept_as_usual()
    if finding.news or not probes.answered:
        probes.shaken_at = -math.inf  # the cause is found
    return finding.verdict


def _note(finding: Finding, line: Line, memory: TelescopeMemory) -> None:
    verdict, warnings = finding.verdict, memory.warnings
    memory.setbacks.pop(SETBACKS[Verdict.STUCK], None)
    if verdict == Verdict.ANSWERS:
        for name in SETBACKS.values():
            memory.setbacks.pop(name, None)
        warnings.hold("picture_skew", finding.late > 0, f"by {finding.late} strokes")
        if finding.gain is not None:
            warnings.hold("line_gain", finding.gain != 1, f"the OPD moves {finding.gain:.2f} times as far")
    elif _is_certain(verdict, line, memory.probes):
        memory.setbacks[SETBACKS[verdict]] = memory.waited


def _is_certain(verdict: Verdict, line: Line, probes: Probes) -> bool:
    if verdict == Verdict.STUCK:
        return True
    bright = line.sigma_nm < _BRIGHT_RAD * line.radian_nm
    enough = probes.failures >= (FAINT_FAILURES if is_faint(line) else 1 if bright else 2)
    return enough and (verdict != Verdict.BACKWARD or probes.reversals >= _LEAST_REVERSALS)


def note_shaking(line: Line, memory: TelescopeMemory) -> None:
    """An oscillation that comes back after a probe found no cause is restrained."""
    probes = memory.probes
    if line.stability.swings < _LEAST_SWINGS:
        return
    if line.strokes - probes.shaken_at < _RELAPSE_STROKES:
        probes.restraints = min(probes.restraints + 1, len(_RESTRAINED_STROKES))
        _restrain(line, memory, min(probes.relapses + 1, len(_RESTRAINTS) - 1))
    probes.shaken_at = line.strokes


def relax(line: Line, memory: TelescopeMemory) -> None:
    """A restrained loop gets another chance."""
    probes = memory.probes
    rested = line.strokes - probes.restrained_at
    if probes.relapses and rested > _RESTRAINED_STROKES[probes.restraints - 1]:
        _restrain(line, memory, probes.relapses - 1)
        probes.shaken_at = line.strokes
    elif not probes.relapses and rested > _RELAPSE_STROKES:
        probes.restraints = 0


def _restrain(line: Line, memory: TelescopeMemory, relapses: int) -> None:
    memory.probes.relapses, memory.probes.restrained_at = relapses, line.strokes
    line.restrain(_RESTRAINTS[relapses])
    memory.warnings.hold("unstable_loop", relapses > 0)

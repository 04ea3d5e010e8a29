"""Acquisition: turns a baseline's reports into changes of state, and orders to its sensor and line."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from tracker.acquisition import reports
from tracker.acquisition.proof import Verdict
from tracker.acquisition.prover import ProofState, Prover
from tracker.acquisition.search import DEEPER, FIRST_VISIBILITY, Candidate, Search, Sighting
from tracker.acquisition.states import NAMES, Reason, State, next_state
from tracker.acquisition.warnings import Warnings
from tracker.control import line as control
from tracker.control.line import Line
from tracker.optics.templates import Templates
from tracker.sensing.sensor import SEEK, TRACK, VERIFY, WATCH, Sensor

_DUTIES = {State.OPEN: WATCH, State.VERIFYING: VERIFY, State.TRACKING: TRACK}
_APPROACHES = 3  # moves toward a candidate, before it counts as running away
_LONG_LOOK, _DRIFTED_FRINGES = 32, 4.0  # strokes; and how far off a lock may begin after a longer one
_EXPECTED_SHARE = 0.6  # of a visibility that was seen before: what a look must be able to detect
_FIRST_LOOK_SHARE = 0.8  # the first look is the likeliest, so it goes deeper
_FAINTEST_VISIBILITY = 0.03  # open-loop looks start again from the top after this
_SAME_FRINGE_RAD = 40.0  # how far a fringe may drift in the dark, and still count as the one that answered
_SAME_CONTRAST = 1.6  # and by what factor its contrast may differ
_LONGEST_FADE = 500  # strokes, within which speckle explains any contrast
_MANY_REJECTIONS = 8  # candidates in a row: a faint fringe fails by chance once or twice
_FENCE_MARGIN_NM = 1500.0  # beyond the search's range, for a fringe at its very end
_SPOILING = (Reason.SLIPPED, Reason.LOST, Reason.DISPLACED, Reason.UNSTABLE, Reason.PARTED)  # noticed only afterwards


class Change(NamedTuple):
    stroke: int
    before: str
    state: str
    reason: str


class Supervisor:
    def __init__(self, line: Line, sensor: Sensor, begin_lock: Callable[[float, float, float], None]) -> None:
        """`begin_lock` takes the fringe's OPD, its contrast, and the least that a central fringe may have."""
        self.line, self.sensor, self.begin_lock = line, sensor, begin_lock
        self.warnings = Warnings()
        self.prover = Prover(line, self.warnings)
        self.rejections = 0
        self.faded_at = -math.inf  # the line's stroke count
        self.last_contrast = 0.0
        self.range_nm = 0.0
        self.stroke = 0  # the newest, for the changes
        self.state = State.OPEN
        self.changes: list[Change] = []
        self.search: Search | None = None  # None: the next look starts one
        self.candidate: Candidate | None = None
        self.approaches = 0
        self.last_good_nm: float | None = None
        self.last_visibility = FIRST_VISIBILITY

    @property
    def _templates(self) -> Templates:
        return self.sensor.matched.templates

    def start(self, closed: bool) -> None:
        self._assign(State.HOLDING if closed else State.OPEN)
        self._look(None)

    def handle(self, events: int, line_events: int) -> None:
        if events & reports.HEALTH:
            self._note_health()
        if line_events & control.STEPPED:
            self.warnings.doubt("sudden_step")  # many faults begin as one, and too late in a window to show as misfit
        if line_events & control.CHECKED:
            self.prover.note_checks()
        if events & reports.DARK:
            self._darken()
        if events & reports.LIT:
            self._brighten()
        if events & reports.SLIPPED:
            self._enter(Reason.SLIPPED)
        if events & reports.DISPLACED:
            self._enter(Reason.DISPLACED)
        if events & reports.LOST:
            self.lose(Reason.LOST if self.state == State.TRACKING else Reason.REJECTED)
        if events & reports.PROVEN:
            self._enter(Reason.PROVEN)
            self.search = self.candidate = None
            self._count_rejections(0)
        if events & reports.LOOKED:
            self._review_open_look() if self.state == State.OPEN else self._review_look()
        if self.line.following and self.line.closed:
            self._question(line_events)

    def _note_health(self) -> None:
        left_out = self.sensor.left_out
        if left_out and self.warnings.held.get("bad_channel") != (detail := f"channels {left_out}"):
            self.warnings.doubt("bad_channel")  # it has steered until now
            self.warnings.hold("bad_channel", True, detail)
        elif not left_out:
            self.warnings.hold("bad_channel", False)
        self.warnings.hold("frozen_picture", self.sensor.freshness.stale)
        if self.sensor.freshness.stale:
            self.prover.state.answered = False  # the pictures may come back later than they were

    def _question(self, line_events: int) -> None:
        """Whenever the fringe and the line may have parted ways, the probe decides."""
        if line_events & control.SHAKING:
            self.prover.note_shaking()
            self._demand_proof(Reason.UNSTABLE)
        elif line_events & control.ASTRAY:
            self._demand_proof(Reason.DISPLACED)
        elif line_events & control.PROBED:
            was_audit, verdict = self.prover.auditing, self.prover.read()
            if verdict == Verdict.STUCK or (was_audit and verdict not in (None, Verdict.ANSWERS)):
                self._demand_proof(Reason.PARTED, thorough=False)
            elif verdict not in (None, Verdict.ANSWERS):
                self.lose(Reason.REJECTED)
        elif line_events & control.SUSPECT and not self.line.probe.amplitude_nm:
            self.prover.audit()

    def _demand_proof(self, reason: Reason, thorough: bool = True) -> None:
        self._enter(reason)
        self.prover.demand(self._snr, thorough)

    @property
    def _snr(self) -> float:
        return self.sensor.lock.contrast * self.sensor.full_snr

    def _count_rejections(self, count: int) -> None:
        self.rejections = count
        self.warnings.hold("fringe_unproven", count >= _MANY_REJECTIONS)

    def stand_aside(self) -> None:
        """A sweep moves the line, until `open`."""
        self._enter(Reason.SWEEP)
        self._let_go()
        self.sensor.look.stop()
        self.search = self.candidate = None

    def open(self, reason: Reason = Reason.OPENED) -> None:
        self._enter(reason)
        self.search = self.candidate = self.last_good_nm = None
        self.line.stay()
        self.line.probe.stop()
        if not self.sensor.lock.active:
            self._look(None)

    def close(self) -> None:
        if self.state == State.OPEN:
            self.begin_search(Reason.CLOSED, None)

    def begin_search(self, reason: Reason, from_nm: float | None) -> None:
        """Search afresh from a position, or from where the line is."""
        if from_nm is None and self.state == State.OPEN and self.line.metrology.present:
            from_nm = self.line.position_nm
        self.prover.state.answered = False
        self.line.forget_rate()
        self._enter(reason)
        self._let_go()
        self.sensor.forget_star()
        self.search, self.candidate, self.last_good_nm = None, None, from_nm
        self.last_visibility = FIRST_VISIBILITY
        if self.sensor.lit:
            self._look(from_nm)
        else:
            self._darken()

    def lose(self, reason: Reason) -> None:
        """Give up the lock or the candidate."""
        lock, servo = self.sensor.lock, self.line.servo
        was_locked = lock.active
        if was_locked and self.candidate is None and self.state != State.OPEN:
            self.last_good_nm = servo.steady_nm + servo.slewed_offset_nm
            self.last_visibility = min(FIRST_VISIBILITY, _EXPECTED_SHARE * lock.contrast)
            self.last_contrast = lock.contrast
        faded = reason == Reason.LOST and lock.fades and not self.line.stability.shaken
        self.faded_at = self.line.strokes if faded else -math.inf
        if reason != Reason.INTERRUPTED and self.state != State.HOLDING and not faded:
            self.prover.state.answered = False
        if self.state == State.VERIFYING and reason == Reason.REJECTED:
            self._count_rejections(self.rejections + 1)
        self._let_go()
        self._enter(reason)
        candidate, self.candidate = self.candidate, None
        if self.state == State.OPEN:
            self._look(None)
        elif self.state == State.SEARCHING and self.search and candidate:
            self._look(self.search.reject(candidate, not was_locked, self._templates))
        elif self.state == State.SEARCHING:
            self._look(self.last_good_nm)

    def change_sensor(self, sensor: Sensor, same_camera: bool) -> None:
        self.sensor = sensor
        self._note_health()
        self._assign(self.state)
        if not same_camera and self.state == State.OPEN:
            self.lose(Reason.INTERRUPTED)
        elif not same_camera:
            self.begin_search(Reason.INTERRUPTED, None)

    def _let_go(self) -> None:
        self.sensor.drop_lock()
        self.line.let_go()

    def _enter(self, reason: Reason) -> None:
        if (state := next_state(self.state, reason)) != self.state:
            self.changes.append(Change(self.stroke, NAMES[self.state], NAMES[state], reason.value))
            if self.state == State.TRACKING:
                self._fence(self.line.net_setpoint_nm)
                if reason in _SPOILING:
                    self.warnings.doubt("lock_lost")
            self._assign(state)

    def _fence(self, centre_nm: float) -> None:
        self.line.fence(centre_nm - self.range_nm - _FENCE_MARGIN_NM, centre_nm + self.range_nm + _FENCE_MARGIN_NM)

    def _assign(self, state: State) -> None:
        self.state = state
        self.sensor.assign(_DUTIES.get(state, SEEK))
        self.line.assign(closed=state != State.OPEN, tracking=state == State.TRACKING)

    def _darken(self) -> None:
        self._enter(Reason.DARK)
        if self.state == State.HOLDING:
            self.sensor.look.stop()
            self.line.stay()

    def _brighten(self) -> None:
        if self.sensor.lock.active:
            self._enter(Reason.RESUMED)
            self.sensor.lock.doubt()
            if self.line.closed and not self.prover.state.answered:
                self.prover.demand(self._snr, thorough=True)
            return
        self._enter(Reason.LIT)
        self.candidate = None
        self._look(self.last_good_nm if self.search is None and self.state != State.OPEN else None)

    def _look(self, position_nm: float | None) -> None:
        """Go to a position, or stay, and integrate once the line has settled."""
        servo = self.line.servo
        self.line.go_to(servo.steady_nm if position_nm is None else position_nm)
        least = _FIRST_LOOK_SHARE * self.last_visibility
        if self.search:
            least = self.search.least_visibility(servo.target_nm, self._templates)
        self.sensor.look.start(min(least, _EXPECTED_SHARE * self.candidate.visibility) if self.candidate else least)

    def _review_look(self) -> None:
        look, line, here_nm = self.sensor.look, self.line, self.line.servo.target_nm
        fringe_nm = line.position_nm + look.opd_nm
        sighting = Sighting(here_nm, fringe_nm, look.visibility, look.found)
        if self.search is None:
            low_nm, high_nm = line.reachable(here_nm - self.range_nm), line.reachable(here_nm + self.range_nm)
            self.search = Search(here_nm, low_nm, high_nm, self.last_visibility)
            self._fence(here_nm)
        if self.candidate is None:
            self.candidate, self.approaches = self.search.consider(sighting, self._templates), 0
            if self.candidate is None:
                self._look(self.search.next_position(self._templates))
                return
            self._enter(Reason.FOUND)
            target_nm = self.candidate.fringe_nm
        elif sighting.found and sighting.visibility > self.candidate.floor and self.approaches < _APPROACHES:
            target_nm = fringe_nm
        else:
            self.lose(Reason.REJECTED)
            return
        # A long look leaves the fringe time to drift, and another would do no better.
        fringes = _DRIFTED_FRINGES if look.strokes > _LONG_LOOK else 1.0
        near_nm = min(
            fringes * 2 * math.pi / self._templates.carrier_k,
            max(self._templates.reach_nm * 0.7, 2 * math.pi / self._templates.carrier_k),
        )
        if target_nm == fringe_nm and abs(look.opd_nm) < near_nm:
            self.begin_lock(look.opd_nm, look.visibility, self.candidate.floor)
            if not self._has_answered(sighting):
                self.prover.demand(self._snr)
        else:
            self.approaches += 1
            self._look(min(max(target_nm, line.servo.low_nm), line.servo.high_nm))

    def _has_answered(self, sighting: Sighting) -> bool:
        """Whether this is the fringe that was proven before the light went."""
        if not self.prover.state.answered or self.last_good_nm is None:
            return False
        near = abs(sighting.fringe_nm - self.last_good_nm) * self._templates.carrier_k < _SAME_FRINGE_RAD
        alike = self.last_contrast / _SAME_CONTRAST < sighting.visibility < self.last_contrast * _SAME_CONTRAST
        return near and (alike or self.line.strokes - self.faded_at < _LONGEST_FADE)

    def _review_open_look(self) -> None:
        """With the loop open, looks go deeper in place until there is a fringe to follow."""
        look = self.sensor.look
        if look.found:
            self.begin_lock(look.opd_nm, look.visibility, 0.0)
        else:
            deeper = DEEPER * look.least_visibility
            look.start(deeper if deeper > _FAINTEST_VISIBILITY else FIRST_VISIBILITY)

    def save(self) -> dict[str, Any]:
        return {
            "state": int(self.state),
            "search": self.search and asdict(self.search),
            "candidate": self.candidate,
            "warnings": asdict(self.warnings),
            "proof": asdict(self.prover.state),
            "faded_at": self.faded_at,
            "rejections": self.rejections,
            "last_contrast": self.last_contrast,
            "approaches": self.approaches,
            "last_visibility": self.last_visibility,
            "last_good_nm": self.last_good_nm,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.state = State(saved["state"])
        self.search = saved["search"] and Search(**saved["search"])
        if self.search:
            self.search.sightings = [Sighting(*values) for values in self.search.sightings]
        self.candidate = saved["candidate"] and Candidate(*saved["candidate"])
        self.approaches, self.last_good_nm = saved["approaches"], saved["last_good_nm"]
        self.last_visibility, self.last_contrast = saved["last_visibility"], saved["last_contrast"]
        self.faded_at = saved["faded_at"]
        self.rejections, self.prover.state = saved["rejections"], ProofState(**saved["proof"])
        self.warnings = self.prover.warnings = Warnings(**saved["warnings"])

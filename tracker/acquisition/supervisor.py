"""Acquisition: turns the kernels' events into state changes, looks and locks."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from tracker.acquisition.search import FIRST_VISIBILITY, Candidate, Search, Sighting
from tracker.acquisition.states import NAMES, Reason, State, next_state
from tracker.core import stroke
from tracker.core.machine import Machine

_SETTLE_STROKES = 4  # beyond the delay, for a line with no metrology
_APPROACHES = 3


class Change(NamedTuple):
    stroke: int
    before: str
    state: str
    reason: str


class Supervisor:
    def __init__(self, machine: Machine, begin_lock: Callable[[float, float, float], None]) -> None:
        self.machine, self.begin_lock = machine, begin_lock
        self.range_nm = 0.0
        self.state = State.OPEN
        self.changes: list[Change] = []
        self.search: Search | None = None  # None: the next look starts one
        self.candidate: Candidate | None = None
        self.approaches = 0
        self.last_good_nm: float | None = None
        self.last_visibility = FIRST_VISIBILITY

    def start(self, closed: bool) -> None:
        self.machine.s.state = self.state = State.HOLDING if closed else State.OPEN
        self._look(None)

    def handle(self, events: int) -> None:
        if events & stroke.DARK:
            self._darken()
        if events & stroke.LIT:
            self._brighten()
        if events & stroke.SLIPPED:
            self._enter(Reason.SLIPPED)
        if events & stroke.DISPLACED:
            self._enter(Reason.DISPLACED)
        if events & stroke.LOST:
            self.lose(Reason.LOST if self.state == State.TRACKING else Reason.REJECTED)
        if events & stroke.PROVEN:
            self._enter(Reason.PROVEN)
            self.search = self.candidate = None
        if events & stroke.LOOKED:
            self._review_look()

    def open(self) -> None:
        self._enter(Reason.OPENED)
        self.search = self.candidate = self.last_good_nm = None
        self.machine.servo.target_nm = self.machine.servo.setpoint_nm
        if not self.machine.lock.s.active:
            self._look(None)

    def close(self) -> None:
        if self.state == State.OPEN:
            self.begin_search(Reason.CLOSED, None)

    def begin_search(self, reason: Reason, from_nm: float | None) -> None:
        """Search afresh from a position, or from where the line is."""
        machine = self.machine
        was_open = self.state == State.OPEN
        self._enter(reason)
        machine.lock.s.active, machine.light.s.at_lock = False, 0.0
        if from_nm is None and was_open and machine.line.s.has_metrology:
            from_nm = machine.line.s.position_nm - machine.line.s.trim_nm
        self.search, self.candidate, self.last_good_nm = None, None, from_nm
        self.last_visibility = FIRST_VISIBILITY
        if machine.light.s.lit:
            self._look(from_nm)
        else:
            self._darken()

    def lose(self, reason: Reason) -> None:
        """Give up the lock or the candidate."""
        machine = self.machine
        was_locked = bool(machine.lock.s.active)
        if was_locked and self.candidate is None and self.state != State.OPEN:
            self.last_good_nm = machine.servo.setpoint_nm + machine.servo.slewed_offset_nm
            self.last_visibility = min(FIRST_VISIBILITY, 0.6 * machine.lock.s.contrast)
        machine.lock.s.active = False
        machine.servo.target_nm = machine.servo.setpoint_nm
        self._enter(reason)
        candidate, self.candidate = self.candidate, None
        if self.state == State.OPEN:
            self._look(None)
        elif self.state == State.SEARCHING and self.search and candidate:
            self._look(self.search.reject(candidate, not was_locked, machine.templates))
        elif self.state == State.SEARCHING:
            self._look(self.last_good_nm)

    def _enter(self, reason: Reason) -> None:
        if (state := next_state(self.state, reason)) != self.state:
            self.changes.append(Change(int(self.machine.s.stroke), NAMES[self.state], NAMES[state], reason.value))
            self.machine.s.state = self.state = state
            self.machine.look.s.waited = 0

    def _darken(self) -> None:
        self._enter(Reason.DARK)
        if self.state == State.HOLDING:
            self.machine.look.s.active = False
            self.machine.servo.target_nm = self.machine.servo.setpoint_nm

    def _brighten(self) -> None:
        machine = self.machine
        if machine.lock.s.active:
            self._enter(Reason.RESUMED)
            machine.lock.s.presence = 0.0
            machine.lock.lead[:] = 0.0
            return
        self._enter(Reason.LIT)
        self.candidate = None
        self._look(self.last_good_nm if self.search is None and self.state != State.OPEN else None)

    def _look(self, position_nm: float | None) -> None:
        """Go to a position, or stay, and integrate once the line has settled."""
        servo, look, line = self.machine.servo, self.machine.look.s, self.machine.line
        target = servo.setpoint_nm if position_nm is None else position_nm
        servo.target_nm = min(max(target, -servo.limit_nm), servo.limit_nm)
        at_rest = bool((line.setpoints == servo.target_nm).all())
        look.wait = 0 if at_rest else math.ceil(line.s.delay) + (0 if line.s.has_metrology else _SETTLE_STROKES)
        look.active, look.strokes, look.waited = True, 0, 0
        look.least_visibility = (
            self.search.least_visibility(float(servo.target_nm), self.machine.templates)
            if self.search
            else 0.8 * self.last_visibility
        )
        if self.candidate:
            look.least_visibility = min(look.least_visibility, 0.6 * self.candidate.visibility)

    def _review_look(self) -> None:
        machine, look = self.machine, self.machine.look.s
        fringe_nm = float(look.position_nm + look.opd_nm)
        if self.state == State.OPEN:
            self._review_open_look(fringe_nm)
            return
        here, limit = float(machine.servo.target_nm), float(machine.servo.limit_nm)
        sighting = Sighting(here, fringe_nm - float(machine.line.s.trim_nm), float(look.visibility), bool(look.found))
        if self.search is None:
            self.search = Search(
                here, max(here - self.range_nm, -limit), min(here + self.range_nm, limit), float(self.last_visibility)
            )
        if self.candidate is None:
            self.candidate, self.approaches = self.search.consider(sighting, machine.templates), 0
            if self.candidate is None:
                self._look(self.search.next_position(machine.templates))
                return
            self._enter(Reason.FOUND)
            target = self.candidate.fringe_nm
        elif sighting.found and sighting.visibility > self.candidate.floor and self.approaches < _APPROACHES:
            target = sighting.fringe_nm
        else:
            self.lose(Reason.REJECTED)
            return
        if target == sighting.fringe_nm and abs(look.opd_nm) * machine.templates.carrier_k < 2 * math.pi:
            self.begin_lock(fringe_nm, sighting.visibility, self.candidate.floor)
        else:
            self.approaches += 1
            self._look(target)

    def _review_open_look(self, fringe_nm: float) -> None:
        """With the loop open, looks go deeper in place until there is a fringe to follow."""
        look = self.machine.look.s
        if look.found:
            self.begin_lock(fringe_nm, float(look.visibility), 0.0)
        else:
            deeper = 0.7 * look.least_visibility
            self._look(None)
            look.least_visibility = deeper if deeper > 0.03 else FIRST_VISIBILITY

    def snapshot(self) -> dict[str, Any]:
        return {
            "search": self.search and asdict(self.search),
            "candidate": self.candidate,
            "approaches": self.approaches,
            "last_visibility": float(self.last_visibility),
            "last_good_nm": None if self.last_good_nm is None else float(self.last_good_nm),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.state = State(int(self.machine.s.state))
        self.search = saved["search"] and Search(**saved["search"])
        if self.search:
            self.search.sightings = [Sighting(*values) for values in self.search.sightings]
        self.candidate = saved["candidate"] and Candidate(*saved["candidate"])
        self.approaches, self.last_good_nm = saved["approaches"], saved["last_good_nm"]
        self.last_visibility = saved["last_visibility"]

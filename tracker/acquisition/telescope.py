"""One telescope: the orders that it takes, the proof of its fringe, and its part in each review."""

import math

from tracker.acquisition import probing
from tracker.acquisition.baseline import Link
from tracker.acquisition.memory import LastFringe
from tracker.acquisition.probing import is_probing
from tracker.acquisition.proof import Verdict
from tracker.acquisition.searcher import Searcher
from tracker.acquisition.states import Reason
from tracker.control import line as control

_FENCE_MARGIN_NM = 1500.0  # beyond the search's range, for a fringe at its very end


class Telescope(Searcher):
    @property
    def error_nm(self) -> float:
        """How far its line is from the fringe that it follows."""
        error_nm = abs(self.line.residual_nm - self.line.servo.slewed_offset_nm)
        return math.inf if math.isnan(error_nm) else error_nm

    # Orders.

    def open(self, cause: Reason) -> None:
        self._forget(cause, None)
        self.line.assign(closed=False, tracking=False)
        self.line.probe.stop()
        self.line.go_to(self.line.servo.steady_nm)

    def begin_search(self, cause: Reason, from_nm: float | None) -> None:
        """For any star, from a position or from where the line is."""
        if from_nm is None and not self.line.closed and (self.line.metrology.steers or self.line.metrology.sparse):
            from_nm = self.line.holding_setpoint_nm
        self._forget(cause, from_nm)
        self.memory.probes.answered = False
        self.line.assign(closed=True, tracking=False)
        self.line.forget_rate()
        for link in self.links.values():
            link.sensor.forget_brightness()
        self.start_over()

    def forget_last_star(self) -> None:
        """The new one may be anywhere in the range, and of any contrast."""
        memory = self.memory
        memory.last = LastFringe(memory.last.position_nm)
        memory.warnings.events.pop("other_packet", None)
        if memory.search and not self.has_fringe:
            self._go_back()

    def _forget(self, cause: Reason, position_nm: float | None) -> None:
        self._doubt(cause)
        memory = self.memory
        memory.last, memory.search = LastFringe(position_nm), None
        memory.setbacks = {name: at for name, at in memory.setbacks.items() if name in probing.SETBACKS.values()}
        if not memory.setbacks:
            memory.waited = 0

    def start_over(self) -> None:
        """With no lock on any of its baselines."""
        for link in self.links.values():
            link.drop()
        self._go_back()

    # What its line reports.

    def hear(self, events: int) -> None:
        """Whenever the fringe and the line may have parted ways, a probe decides."""
        line = self.line
        if events & control.STEPPED:  # many faults begin as one, and too late in a window to show as misfit
            self.memory.warnings.doubt("sudden_step")
        if events & control.FREED:
            self._hear_freed()
        elif not (line.following and line.closed):
            return
        elif events & control.SHAKING:
            probing.note_shaking(line, self.memory)
            self._question(Reason.UNSTABLE, thorough=True)
        elif events & control.ASTRAY:
            self._question(Reason.DISPLACED, thorough=True)
        elif events & control.PROBED and is_probing(line):
            (self._read_probe if self.witness.role.steers else self._read_trial)()
        elif events & control.SUSPECT and not is_probing(line):
            probing.start_audit(line)

    def _hear_freed(self) -> None:
        """Its line moves again. What a probe or a search has seen meanwhile says nothing."""
        self.memory.setbacks.pop("line_not_moving", None)
        if is_probing(self.line):
            probing.start_afresh(self.line)
        elif self.memory.search and not self.line.following:
            self.start_over()

    def hear_displaced(self) -> None:
        """Its line is not where the fringe is. If that goes on, a probe asks why."""
        if self.line.tracking:
            self._doubt(Reason.DISPLACED)
        elif not (self.line.probe.calming or self.line.at_limit):
            self._question(Reason.DISPLACED, thorough=False)

    def _doubt(self, cause: Reason) -> None:
        """It leaves the group, and must prove its fringe again."""
        self.cause = cause
        for link in self.links.values():
            link.memory.central = False

    def _question(self, cause: Reason, thorough: bool) -> None:
        self._doubt(cause)
        self.memory.probes.answered = False
        probing.start_proof(self.line, self.witness.snr, thorough)

    def _read_probe(self) -> None:
        line, link, was_audit = self.line, self.witness, not self.line.probe.calming
        if (verdict := probing.read_line(line, self.memory, alone=len(self._learners) == 1)) is None:
            return
        if verdict == Verdict.ANSWERS:
            link.memory.answered = True
        elif was_audit:
            self._question(Reason.PARTED, thorough=False)
        elif verdict != Verdict.STUCK:
            link.memory.answered, self.cause = False, Reason.REJECTED
            link.drop()
        elif (
            abs(short_nm := line.metrology.leap.taken_nm) > line.radian_nm
        ):  # the search ran past the end of its travel
            self.cause = Reason.REJECTED
            link.drop()
            self._give_up()
            self._move(line.holding_setpoint_nm + short_nm)

    def _read_trial(self) -> None:
        if (answers := probing.read_witness(self.line, self.memory)) is not None:
            tried = self.witness.memory
            tried.answered, tried.probed_at = answers, self.line.strokes
            tried.failures = 0 if answers else tried.failures + 1

    # Its three parts: in the group, as the reference, and outside.

    def track(self, ties: list[Link]) -> None:
        line, memory = self.line, self.memory
        if not line.tracking:
            self._compare_with_last()
            line.assign(closed=True, tracking=True)
            memory.search = None
        if not self.witness.memory.central:
            line.probe.stop()
        if not is_probing(line):
            line.listen_on(max(ties, key=lambda link: link.snr).number)
        if not line.following:
            self._follow()
        if not is_probing(line):
            probing.audit_if_due(line, memory)
        if memory.probes.answered:
            memory.waited, memory.setbacks = 0, {}

    def stand_still(self) -> None:
        """As the reference, until another telescope has locked on it."""
        if self.line.following or self.memory.search:
            self._go_back()

    def acquire(self, links: list[Link], depth: int) -> list[Link]:
        """`links` lead to the group, and a new search begins at that depth. Returns the ones that it now uses."""
        line, memory = self.line, self.memory
        locked = [link for link in links if link.role.steers and link.sensor.locked and line.following]
        if locked and memory.search and line.at_limit:  # it cannot be proven there, and may be only a sidelobe
            locked, self.cause = [], Reason.REJECTED
        if self.has_fringe and not locked and (line.following or self.witness not in links):
            self._give_up()
        if not locked:
            self._finish_look([self.witness] if self.has_fringe else links, depth)
        elif self.witness not in locked:
            line.listen_on(max(locked, key=lambda link: link.snr).number)
            line.probe.stop()  # its sums were of another baseline
        if memory.last.position_nm is not None:
            room_nm = self.range_nm + _FENCE_MARGIN_NM
            line.fence(memory.last.position_nm - room_nm, memory.last.position_nm + room_nm)
        used = [self.witness] if self.has_fringe else links
        if not line.following:
            self._start_looks(used)
        elif not (line.probe.calming or (memory.probes.answered and self.witness.memory.answered)):
            probing.start_proof(line, self.witness.snr)
        return used

"""One telescope's way to its fringe: looks, a candidate, a lock, and its proof.

It searches on every baseline that leads to the cophased group. It then follows the fringe of one, its line's witness.
"""

import math
from collections.abc import Callable, Sequence

from tracker.acquisition import probing
from tracker.acquisition.baseline import Link
from tracker.acquisition.diagnosis import candidates_keep_failing
from tracker.acquisition.memory import LastFringe, TelescopeMemory
from tracker.acquisition.probing import is_probing
from tracker.acquisition.proof import Verdict
from tracker.acquisition.search import FIRST_VISIBILITY, Prior, Search, Sighting, is_no_sidelobe
from tracker.acquisition.states import Reason
from tracker.control import line as control
from tracker.control.line import Line
from tracker.estimation.learner import Learner

_APPROACHES = 3  # moves toward a candidate, before it counts as running away
_LONG_LOOK, _DRIFTED_FRINGES = 32, 4.0  # strokes; and how far off a lock may begin after a longer one
_NEAR_SHARE = 0.7  # of the filter's reach, within which a lock may begin
_EXPECTED_SHARE = 0.6  # of a visibility that was seen before: what a look must be able to detect
_FIRST_LOOK_SHARE = 0.8  # the first look is the likeliest, so it goes deeper
_AWAITED_SHARE = 0.4  # of the best baseline's SNR: a look does not wait for fainter ones
_SAME_FRINGE_RAD = 40.0  # how far a fringe may drift in the dark, and still count as the one that answered
_OTHER_SIGMAS, _OTHER_PACKETS = 5.0, 2.0  # from the last fringe: a lock that is beyond both is on another packet
_PLAUSIBLE_SHARE = 0.25  # of the visibility that is sought: speckle alone makes fainter candidates
_STALLED_SHARE = 0.1  # of a move between two looks: a line that makes less is not moving
_FENCE_MARGIN_NM = 1500.0  # beyond the search's range, for a fringe at its very end


class Telescope:
    def __init__(self, number: int, line: Line, learners: Sequence[Learner], follow: Callable[[], None]) -> None:
        """`learners` are its own and then those of the other lines. `follow` starts its belief where its line is."""
        self.number, self.line, self._learners, self._follow = number, line, learners, follow
        self.memory, self.range_nm = TelescopeMemory(), 0.0
        self.links: dict[int, Link] = {}  # all of its own, by number
        self.cause: Reason | None = None  # of any change of state in this review

    @property
    def witness(self) -> Link:
        return self.links[self.line.witness]

    @property
    def has_fringe(self) -> bool:
        """Whether it follows one, or approaches a candidate."""
        return self.line.following or bool(self.memory.search and self.memory.search.candidate)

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
        if from_nm is None and not self.line.closed and self.line.metrology.present:
            from_nm = self.line.position_nm
        self._forget(cause, from_nm)
        self.memory.probes.answered = False
        self.line.assign(closed=True, tracking=False)
        self.line.forget_rate()
        for link in self.links.values():
            link.sensor.forget_star()
        self.start_over()

    def _forget(self, cause: Reason, position_nm: float | None) -> None:
        self._doubt(cause)
        memory = self.memory
        memory.last, memory.search = LastFringe(position_nm), None
        memory.setbacks = {name: at for name, at in memory.setbacks.items() if name in probing.SETBACKS.values()}
        if not memory.setbacks:
            memory.waited = 0

    def start_over(self) -> None:
        """Go back to where the fringe was last held."""
        for link in self.links.values():
            link.drop()
        self.line.let_go()
        self.memory.search = None
        self._move(self.memory.last.position_nm)

    # What its line reports.

    def hear(self, events: int) -> None:
        """Whenever the fringe and the line may have parted ways, a probe decides."""
        line = self.line
        if events & control.STEPPED:  # many faults begin as one, and too late in a window to show as misfit
            self.memory.warnings.doubt("sudden_step")
        if not (line.following and line.closed):
            return
        if events & control.SHAKING:
            probing.note_shaking(line, self.memory)
            self._question(Reason.UNSTABLE, thorough=True)
        elif events & control.ASTRAY:
            self._question(Reason.DISPLACED, thorough=True)
        elif events & control.CAUGHT_UP and is_probing(line):  # that leap would swamp the probe's sums
            probing.start_afresh(line)
        elif events & control.PROBED and is_probing(line):
            self._read_probe() if self.witness.role.steers else self._read_trial()
        elif events & control.SUSPECT and not is_probing(line):
            probing.start_audit(line)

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
        elif abs(line.metrology.offset_nm) > line.radian_nm:  # the search has run past the end of the line's travel
            self.cause = Reason.REJECTED
            link.drop()
            self._give_up()
            self._move(line.metrology.reading_nm - line.fed_nm)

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

    def leave_group(self) -> None:
        """Mark where the fringe was. A lock that broke at once marks nothing, or a runaway would carry the search."""
        line, memory = self.line, self.memory
        line.assign(closed=True, tracking=False)
        if memory.last.position_nm is None or line.strokes - memory.since > 1:
            visibility = min(FIRST_VISIBILITY, _EXPECTED_SHARE * self.witness.sensor.presence.contrast)
            memory.last = LastFringe(line.servo.steady_nm + line.servo.slewed_offset_nm, line.strokes, visibility)

    def stand_still(self) -> None:
        """As the reference, until another telescope has locked on it."""
        if self.line.following or self.memory.search:
            self.line.let_go()
            self.memory.search = None
            self._move(self.memory.last.position_nm)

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

    # The search.

    def _prior(self) -> Prior:
        """A baseline's path wanders with both its telescopes."""
        line, last, (own, *others) = self.line, self.memory.last, self._learners
        centre_nm = line.reachable(line.servo.target_nm if last.position_nm is None else last.position_nm)
        walk_nm = own.walk_nm + sum(other.walk_nm for other in others) / max(len(others), 1)
        low_nm, high_nm = line.reachable(centre_nm - self.range_nm), line.reachable(centre_nm + self.range_nm)
        templates = self.witness.sensor.matched.templates
        return Prior(
            centre_nm, walk_nm * math.sqrt(line.strokes - last.at), low_nm, high_nm, last.visibility, templates
        )

    def _compare_with_last(self) -> None:
        if self.memory.search:
            prior = self._prior()
            away_nm = self.line.servo.steady_nm + self.line.servo.slewed_offset_nm - prior.centre_nm
            if abs(away_nm) > max(_OTHER_SIGMAS * prior.spread_nm, _OTHER_PACKETS * prior.packet_nm):
                self.memory.warnings.note("other_packet", self.line.strokes, f"{away_nm:+.0f} nm from the last")

    def _give_up(self) -> None:
        """The lock or the candidate."""
        memory, was_locked = self.memory, self.line.following
        self.line.let_go()
        if memory.search is None:
            self._move(memory.last.position_nm)
            return
        rejected, candidate, prior = self.cause == Reason.REJECTED, memory.search.candidate, self._prior()
        if rejected and candidate and candidate.visibility > _PLAUSIBLE_SHARE * prior.visibility:
            memory.rejections, memory.setbacks["fringe_unproven"] = memory.rejections + 1, memory.waited
        self._move(memory.search.reject(rejected and not was_locked, prior, memory.waited))

    def _move(self, position_nm: float | None) -> None:
        """Go to a position, or stay. Looks begin afresh once the line has settled."""
        self.line.go_to(self.line.servo.steady_nm if position_nm is None else position_nm)
        for link in self.links.values():
            link.sensor.look.stop()

    def _start_looks(self, links: list[Link]) -> None:
        idle = [link for link in links if not (link.sensor.look.active or link.sensor.look.done)]
        if not idle:
            return
        prior, search, here_nm = self._prior(), self.memory.search, self.line.servo.target_nm
        least = search.least_visibility(here_nm, prior) if search else _FIRST_LOOK_SHARE * prior.visibility
        if search and search.candidate:
            least = min(least, _EXPECTED_SHARE * search.candidate.visibility)
        for link in idle:
            expected_nm = link.sign(self.number) * (prior.centre_nm - here_nm)
            link.sensor.look.start(least, expected_nm, prior.spread_nm + prior.packet_nm / 2)

    def _finish_look(self, links: list[Link], depth: int) -> None:
        """Once any baseline has found a fringe, or all that matter have looked deep enough."""
        best = max((link for link in links if link.sensor.look.done), key=_promise, default=None)
        if best is None:
            return
        waiting = [link.sensor.full_snr for link in links if link.sensor.look.active and link.sensor.lit]
        if best.sensor.look.found or max(waiting, default=0.0) <= _AWAITED_SHARE * best.sensor.full_snr:
            self.line.listen_on(best.number)
            self._review_look(depth)

    def _review_look(self, depth: int) -> None:
        line, memory, look, prior = self.line, self.memory, self.witness.sensor.look, self._prior()
        # Fringes that keep running away may be behind a line of the wrong sign, which only a probe can name.
        mirror = -1 if candidates_keep_failing(memory) and memory.rejections % 2 else 1
        fringe_nm = line.position_nm + mirror * self.witness.sign(self.number) * look.opd_nm
        sighting = Sighting(line.servo.target_nm, fringe_nm, look.visibility, look.found)
        if memory.last.position_nm is None:
            memory.last.position_nm = prior.centre_nm
        search = memory.search = memory.search or Search.begin(prior, memory.waited, depth)
        was_stalled = "line_not_moving" in memory.setbacks
        self._note_setbacks(search, sighting, prior)
        if was_stalled and "line_not_moving" not in memory.setbacks:  # the looks so far were all at one place
            self.start_over()
            return
        if search.candidate is None:
            target_nm = search.take(sighting, prior, memory.waited)
        elif sighting.found and sighting.visibility > search.candidate.floor and search.approaches < _APPROACHES:
            target_nm = fringe_nm
        else:
            self.cause = Reason.REJECTED
            self._give_up()
            return
        if search.candidate and target_nm == fringe_nm and abs(look.opd_nm) < _near_nm(prior, look.strokes):
            self._lock(search.candidate.floor, abs(fringe_nm - prior.centre_nm) * prior.templates.carrier_k)
        else:
            search.approaches += 1
            self._move(min(max(target_nm, line.servo.low_nm), line.servo.high_nm))

    def _lock(self, floor: float, drifted_rad: float) -> None:
        link = self.witness
        link.memory.answered &= drifted_rad < _SAME_FRINGE_RAD
        link.role.steers, link.role.dependent = True, self.number
        link.lock(floor)

    def _note_setbacks(self, search: Search, sighting: Sighting, prior: Prior) -> None:
        line, memory, metrology = self.line, self.memory, self.line.metrology
        if search.passes:
            memory.setbacks["fringe_not_found"] = memory.waited
        if is_no_sidelobe(sighting, prior.templates) and line.reachable(sighting.fringe_nm) != sighting.fringe_nm:
            memory.setbacks["line_at_limit"] = memory.waited
        if not metrology.present or metrology.useless:
            return
        before, search.line_nm = search.line_nm, (line.servo.setpoint_nm, metrology.reading_nm)
        if before and abs(asked_nm := line.servo.setpoint_nm - before[0]) * prior.templates.carrier_k > 1:
            memory.setbacks.pop("line_not_moving", None)
            if abs(metrology.reading_nm - before[1]) < _STALLED_SHARE * abs(asked_nm):
                memory.setbacks["line_not_moving"], memory.probes.answered = memory.waited, False


def _promise(link: Link) -> tuple[bool, float]:
    look = link.sensor.look
    return look.found, look.visibility * link.sensor.full_snr


def _near_nm(prior: Prior, strokes: int) -> float:
    """How far off a lock may begin. A long look leaves the fringe time to drift, and another would do no better."""
    fringe_nm = 2 * math.pi / prior.templates.carrier_k
    fringes = _DRIFTED_FRINGES if strokes > _LONG_LOOK else 1.0
    return min(fringes * fringe_nm, max(_NEAR_SHARE * prior.templates.reach_nm, fringe_nm))

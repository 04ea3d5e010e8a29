"""One telescope's search at work: its line's moves, its baselines' looks, and the start of a lock.

It looks on every baseline that leads to the cophased group. It then follows the fringe of one, its line's witness.
"""

import math
from collections.abc import Callable, Sequence

from tracker.acquisition.baseline import Link
from tracker.acquisition.diagnosis import candidates_keep_failing
from tracker.acquisition.memory import LastFringe, TelescopeMemory
from tracker.acquisition.search import FIRST_VISIBILITY, Prior, Search, Sighting, is_no_sidelobe
from tracker.acquisition.states import Reason
from tracker.control.line import Line
from tracker.estimation.learner import Learner

_APPROACHES = 3  # moves toward a candidate, before it counts as running away
_LONG_LOOK = 32  # strokes: a longer look leaves the fringe time to drift
_DRIFTED_FRINGES = 4.0  # how far off a lock may begin after such a look, or at the last move
_NEAR_SHARE = 0.7  # of the filter's reach, within which a lock may begin
_EXPECTED_SHARE = 0.6  # of a visibility that was seen before: what a look must be able to detect
_FIRST_LOOK_SHARE = 0.8  # the first look is the likeliest, so it goes deeper
_AWAITED_SHARE = 0.4  # of the best baseline's SNR: a look does not wait for fainter ones
_SAME_FRINGE_RAD = 40.0  # how far a fringe may drift in the dark, and still count as the one that answered
_OTHER_SIGMAS, _OTHER_PACKETS = 5.0, 2.0  # from the last fringe: a lock that is beyond both is on another packet
_PLAUSIBLE_SHARE = 0.25  # of the visibility that is sought: speckle alone makes fainter candidates


class Searcher:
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

    def leave_group(self) -> None:
        """Mark where the fringe was. A lock that broke at once marks nothing, or a runaway would carry the search."""
        line, memory = self.line, self.memory
        line.assign(closed=True, tracking=False)
        if memory.last.position_nm is None or line.strokes - memory.since > 1:
            visibility = min(FIRST_VISIBILITY, _EXPECTED_SHARE * self.witness.sensor.presence.contrast)
            memory.last = LastFringe(line.servo.steady_nm + line.servo.slewed_offset_nm, line.strokes, visibility)

    def _prior(self) -> Prior:
        """A baseline's path wanders with both its telescopes."""
        line, last, (own, *others) = self.line, self.memory.last, self._learners
        centre_nm = line.reachable(line.servo.target_nm if last.position_nm is None else last.position_nm)
        walk_nm = own.walk_nm + sum(other.walk_nm for other in others) / max(len(others), 1)
        low_nm, high_nm = line.reachable(centre_nm - self.range_nm), line.reachable(centre_nm + self.range_nm)
        sensor, spread_nm = self.witness.sensor, walk_nm * math.sqrt(line.strokes - last.at)
        optics = sensor.matched.templates, sensor.star.resolved, sensor.full_snr
        return Prior(centre_nm, spread_nm, low_nm, high_nm, last.visibility, *optics)

    def _compare_with_last(self) -> None:
        if self.memory.search:
            prior = self._prior()
            away_nm = self.line.servo.steady_nm + self.line.servo.slewed_offset_nm - prior.centre_nm
            if abs(away_nm) > max(_OTHER_SIGMAS * prior.spread_nm, _OTHER_PACKETS * prior.packet_nm):
                self.memory.warnings.note("other_packet", self.line.strokes, f"{away_nm:+.0f} nm from the last")

    def _go_back(self) -> None:
        """To where the fringe was last held. Any search begins anew from there."""
        self.line.let_go()
        self.memory.search = None
        self._move(self.memory.last.position_nm)

    def _give_up(self) -> None:
        """The lock or the candidate."""
        memory, was_locked = self.memory, self.line.following
        if memory.search is None:
            self._go_back()
            return
        self.line.let_go()
        rejected, candidate, prior = self.cause == Reason.REJECTED, memory.search.candidate, self._prior()
        if rejected and candidate and candidate.visibility > _PLAUSIBLE_SHARE * prior.visibility:
            memory.rejections, memory.setbacks["fringe_unproven"] = memory.rejections + 1, memory.waited
        self._move(memory.search.reject(rejected and not was_locked, prior, memory.waited))

    def _move(self, position_nm: float | None) -> None:
        """Go to a position, or stay. Looks begin afresh once the line has settled."""
        self.line.go_to(self.line.servo.steady_nm if position_nm is None else position_nm)
        if self.memory.search and self.memory.search.candidate:
            self.line.listen_on(self.memory.search.candidate.baseline)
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
        fringe_nm = line.expected_nm + mirror * self.witness.sign(self.number) * look.opd_nm
        sighting = Sighting(line.servo.target_nm, fringe_nm, look.visibility, look.found, line.witness)
        if memory.last.position_nm is None:
            memory.last.position_nm = prior.centre_nm
        search = memory.search = memory.search or Search.begin(prior, memory.waited, depth)
        if search.passes:
            memory.setbacks["fringe_not_found"] = memory.waited
        if is_no_sidelobe(sighting, prior.templates) and line.reachable(fringe_nm) != fringe_nm:
            memory.setbacks["line_at_limit"] = memory.waited
        if search.candidate is None:
            target_nm = search.take(sighting, prior, memory.waited)
        elif sighting.found and sighting.visibility > search.candidate.floor and search.approaches < _APPROACHES:
            target_nm = fringe_nm
        else:
            self.cause = Reason.REJECTED
            self._give_up()
            return
        drifts = look.strokes > _LONG_LOOK or search.approaches == _APPROACHES - 1
        if search.candidate and target_nm == fringe_nm and abs(look.opd_nm) < _near_nm(prior, drifts):
            self._lock(search.candidate.floor, abs(fringe_nm - prior.centre_nm) * prior.templates.carrier_k)
        else:
            search.approaches += 1
            self._move(min(max(target_nm, line.servo.low_nm), line.servo.high_nm))

    def _lock(self, floor: float, drifted_rad: float) -> None:
        link = self.witness
        link.memory.answered &= drifted_rad < _SAME_FRINGE_RAD
        link.role.steers, link.role.dependent = True, self.number
        link.lock(floor)


def _promise(link: Link) -> tuple[bool, float]:
    look = link.sensor.look
    return look.found, look.visibility * link.sensor.full_snr


def _near_nm(prior: Prior, drifts: bool) -> float:
    """How far off a lock may begin. If the fringe drifts between looks, another look would do no better."""
    fringe_nm = 2 * math.pi / prior.templates.carrier_k
    fringes = _DRIFTED_FRINGES if drifts else 1.0
    return min(fringes * fringe_nm, max(_NEAR_SHARE * prior.templates.reach_nm, fringe_nm))

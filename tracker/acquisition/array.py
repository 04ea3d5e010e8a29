"""The review: which telescopes are cophased, what each does next, and what state that puts it in.

The group is the largest set of telescopes that proven fringes tie together. With no such set, one telescope is the
reference: it stands still, and the others search for it. One baseline is the array whose reference has no delay line.

A review acts on how things stand, and not on how they came about. So any mixture of events has a way out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from tracker.acquisition import diagnosis, probing, reports
from tracker.acquisition.baseline import Link, joined_to
from tracker.acquisition.memory import Memory, restored
from tracker.acquisition.probing import FAINT_FAILURES, RECHECK_STROKES, is_probing
from tracker.acquisition.states import NAMES, SPOILING, Reason, State, read_state, route
from tracker.acquisition.telescope import Telescope
from tracker.acquisition.warnings import EVENT_STROKES
from tracker.control.line import Line
from tracker.estimation.learner import Learner
from tracker.sensing.sensor import SEEK, TRACK, VERIFY, WATCH

_USEFUL_SHARE = 0.25  # of a telescope's best SNR: a fainter baseline would add under 6% of its weight
_BUSY_REVIEW, _IDLE_REVIEW = 64, 1000  # strokes between reviews when nothing is reported: out of lock, and in it
SLEW_STROKES = 10_000  # from naming a star, within which the telescopes leave the last one
_LONGEST_HOLDING = EVENT_STROKES  # after which far less light than the last star's is searched too


class Change(NamedTuple):
    stroke: int
    before: str
    state: str
    reason: str
    telescope: int


class Acquisition:
    def __init__(
        self, lines: list[Line], learners: Sequence[Learner], links: list[Link], follow: Callable[[int], None]
    ) -> None:
        """There is a line and a learner for each telescope. `follow` starts a telescope's belief where its line is."""
        self.lines, self.links, self.modulated = lines, links, True
        moving = [t for t, line in enumerate(lines) if not line.fixed]
        self.telescopes = [
            Telescope(t, lines[t], [learners[t], *(learners[u] for u in moving if u != t)], partial(follow, t))
            for t in moving
        ]
        self.changes: list[Change] = []  # not yet taken
        self.stroke = 0  # the camera's newest number, for those
        self._adopt(Memory([each.memory for each in self.telescopes], [link.memory for link in links]))
        for each in self.telescopes:
            each.line.listen_on(min(each.links))

    def _adopt(self, memory: Memory) -> None:
        self.memory = memory
        for link, own in zip(self.links, memory.baselines, strict=True):
            link.memory = own
        for each, remembered in zip(self.telescopes, memory.telescopes, strict=True):
            each.memory = remembered
            each.links = {link.number: link for link in self.links if each.number in (link.first, link.second)}

    @property
    def now(self) -> int:
        return self.lines[-1].strokes

    @property
    def next_review(self) -> int:
        """At the latest."""
        resting = all(
            each.memory.state in (State.TRACKING, State.OPEN) and not each.memory.probes.relapses
            for each in self.telescopes
        )
        return self.memory.reviewed_at + (_IDLE_REVIEW if resting else _BUSY_REVIEW)

    def review(self) -> None:
        """Take every report, and bring the group, the lines, the baselines and the states into line with them."""
        memory, broken = self.memory, dict[int, Reason]()
        reported = [(link, events) for link in self.links if (events := link.report.take())]
        for link, events in reported:
            if reason := link.hear(events):
                broken |= dict.fromkeys((link.first, link.second), reason)
        for link in (link for link, events in reported if events & reports.DISPLACED):
            if ends := [each for each in self.telescopes if link.number in each.links and each.line.following]:
                max(ends, key=lambda each: each.error_nm).hear_displaced()
        for each in self.telescopes:
            self._count_waiting(each)
            events = each.line.take_events()
            diagnosis.check_metrology(each.line, each.memory, events)
            each.hear(events)
        group = set() if memory.sweeping else self._find_group()
        memory.group, memory.reviewed_at = sorted(group), self.now
        used = {each.number: self._direct(each, group, broken.get(each.number)) for each in self.telescopes}
        self._assign_baselines(group, used)
        for each in self.telescopes:
            self._report_state(each, self._read_state(each, group, used[each.number]))
            probing.relax(each.line, each.memory)
            diagnosis.explain_waiting(each.line, each.memory, _is_saturated(each))

    def _is_closed(self, t: int) -> bool:
        return self.lines[t].closed or self.lines[t].fixed

    def _count_waiting(self, each: Telescope) -> None:
        state = each.memory.state
        lit = state in (State.SEARCHING, State.VERIFYING) or (state == State.HOLDING and _is_saturated(each))
        if lit and not self.memory.sweeping and any(self._is_closed(k.other(each.number)) for k in each.links.values()):
            each.memory.waited += self.now - self.memory.reviewed_at
        if state == State.HOLDING and self.now - each.memory.since > _LONGEST_HOLDING:
            for link in each.links.values():
                link.sensor.forget_brightness()

    # The group.

    def _find_group(self) -> set[int]:
        closed = [t for t in range(len(self.lines)) if self._is_closed(t)]
        ties, before = [link for link in self.links if link.ties], set(self.memory.group)
        doubted = {each.number for each in self.telescopes if each.cause or not each.memory.probes.answered}
        group = max(
            (joined_to(t, ties) for t in closed),
            key=lambda group: (len(group), len(group & before), not group & doubted),
            default=set(),
        )
        if self.lines[0].fixed and len(group) == 1:
            group = {0}
        for each in self.telescopes:
            if each.line.tracking and (each.number not in group or len(group) == 1):
                each.leave_group()
        if len(group) > 1:
            self.memory.references = 0
        elif len(closed) > 2 and group == before and self._is_out_of_reach(min(group), closed):
            self.memory.references += 1
            group = {closed[(closed.index(min(group)) + 1) % len(closed)]}
            for t in closed:
                self.telescopes[t].start_over()
        return group

    def _is_out_of_reach(self, reference: int, closed: list[int]) -> bool:
        """Whether nobody has found it in a whole scan, or can. It may be the one with no light."""
        lit = [link for link in self.links if link.sensor.lit and link.first in closed and link.second in closed]
        seekers = [self.telescopes[link.other(reference)] for link in lit if reference in (link.first, link.second)]
        if not seekers:
            return bool(lit) and not any(self.telescopes[t].line.following for t in closed if t != reference)
        # One that has a candidate gets a further scan in which to prove it.
        return all(each.memory.search and each.memory.search.passes > each.has_fringe for each in seekers)

    def _direct(self, each: Telescope, group: set[int], broken: Reason | None) -> list[Link]:
        """Returns the baselines on which it seeks or verifies a fringe."""
        line, links = each.line, [link for link in each.links.values() if link.other(each.number) in group]
        if self.memory.sweeping:
            return []
        if not line.closed:
            if line.following and not (self.lines[0].fixed and each.witness.sensor.locked):
                line.let_go()
        elif group == {each.number}:
            each.stand_still()
        elif each.number in group:
            each.track([link for link in links if link.ties])
        else:
            unproven = broken == Reason.LOST and each.memory.state != State.TRACKING
            each.cause = each.cause or (Reason.REJECTED if unproven else broken)
            return each.acquire(links, self.memory.references // sum(map(self._is_closed, range(len(self.lines)))))
        return []

    # The baselines.

    def _assign_baselines(self, group: set[int], used: dict[int, list[Link]]) -> None:
        users = {link.number: t for t, links in used.items() for link in links}
        for link in self.links:
            if not (self._is_closed(link.first) and self._is_closed(link.second)):
                self._watch(link)
            elif link.first in group and link.second in group:
                self._keep_in_group(link)
            else:
                self._lend(link, users.get(link.number))
            diagnosis.check_baseline(link, self.now, self.modulated)
        ties = [link for link in self.links if link.ties]
        for link in ties:
            link.role.dependent = self._dependent(link, ties, len(group))

    def _watch(self, link: Link) -> None:
        """With one line, its belief follows the fringe. In an array, each baseline follows its own."""
        link.role.steers = self.lines[0].fixed
        link.role.dependent = link.second if link.role.steers else -1
        link.sensor.assign(WATCH)
        link.look_in_place(None)

    def _keep_in_group(self, link: Link) -> None:
        """A further central fringe steers once it has answered a line, like the first."""
        if link.role.steers and not link.memory.central:  # it broke, and the others hold its telescopes
            link.drop()
        link.role.steers, link.role.dependent = link.ties, -1
        first, second = self.lines[link.first].servo, self.lines[link.second].servo
        link.look_in_place(second.slewed_offset_nm - first.slewed_offset_nm)
        link.sensor.assign(TRACK if link.memory.central else VERIFY if link.sensor.locked else SEEK)
        if link.memory.central and not link.memory.answered:
            self._try(link)

    def _try(self, link: Link) -> None:
        ends = self.telescopes[link.first], self.telescopes[link.second]
        resting = link.memory.failures >= FAINT_FAILURES and self.now - link.memory.probed_at < RECHECK_STROKES
        if resting or any(is_probing(each.line) and each.witness is link for each in ends):
            return
        # The later of the two to lock has been probed already, so the others are left in peace.
        each = max(ends, key=lambda each: (each.memory.state != State.TRACKING, each.memory.since))
        if link.snr > _USEFUL_SHARE * each.witness.snr and not is_probing(each.line):
            each.line.listen_on(link.number)
            probing.start_audit(each.line, link.sensor.measurement.likelihood.sigma_nm)

    def _lend(self, link: Link, user: int | None) -> None:
        """To the telescope outside the group that seeks or verifies a fringe on it, if one does."""
        link.role.steers = user is not None and self.lines[user].following
        link.role.dependent = -1 if user is None else user
        link.memory.central, link.memory.failures = False, 0
        link.sensor.assign(VERIFY if link.role.steers else SEEK)
        if not link.role.steers:
            link.drop()
        if user is None:
            link.sensor.look.stop()

    def _dependent(self, link: Link, ties: list[Link], size: int) -> int:
        """The end that would leave the group without this baseline, or -1."""
        third = {tie.other(link.first) for tie in ties if link.first in (tie.first, tie.second)} - {link.second}
        if any(tie.other(link.second) in third for tie in ties if link.second in (tie.first, tie.second)):
            return -1  # it is one side of a triangle, which is quicker to see
        side = joined_to(link.first, (tie for tie in ties if tie is not link))
        first_leads = self.lines[link.first].fixed or 2 * len(side) >= size
        return -1 if link.second in side else link.second if first_leads else link.first

    # The states.

    def _read_state(self, each: Telescope, group: set[int], used: list[Link]) -> State:
        if self.memory.sweeping:
            return State.SEARCHING
        has_fringe = each.has_fringe
        if group == {each.number}:  # the reference shares the fringes that the others verify on it
            used = [other.witness for other in self.telescopes if other.line.closed and other.has_fringe]
            has_fringe = bool(used)
        lit = any(link.sensor.lit for link in used or each.links.values())
        return read_state(each.line.closed, each.line.tracking, lit, has_fringe)

    def _report_state(self, each: Telescope, state: State) -> None:
        memory, cause, each.cause = each.memory, each.cause, None
        for reason, after in route(memory.state, state, cause):
            self.changes.append(Change(self.stroke, NAMES[memory.state], NAMES[after], reason.value, each.number))
            if memory.state == State.TRACKING and reason in SPOILING:
                memory.warnings.doubt("lock_lost")
            memory.state, memory.since = after, self.now

    # Orders for the whole array.

    def start(self, closed: bool) -> None:
        for each in self.telescopes:
            if closed:
                each.begin_search(Reason.CLOSED, None)
            else:
                each.open(Reason.OPENED)
        self.review()
        self.changes = []

    def interrupt(self, strokes: float) -> None:
        """So many strokes were lost that no lock can be trusted, and the fringes have had that long to wander."""
        for each in self.telescopes:
            if each.line.tracking:
                each.leave_group()
            each.cause = Reason.INTERRUPTED
            each.memory.last.at -= strokes
        for link in self.links:
            link.drop()
        self.review()

    def change_star(self) -> None:
        """A lock stays, since a star is often named once it is held."""
        self.memory.slew_by = self.now + SLEW_STROKES if any(line.tracking for line in self.lines) else 0
        for each in self.telescopes:
            each.forget_last_star()
        self.review()

    def note_move(self, t: int) -> None:
        """A telescope goes on tracking, on the next fringe."""
        tracking = NAMES[State.TRACKING]
        self.changes.append(Change(self.stroke, tracking, tracking, Reason.RECENTRED.value, t))
        next(each for each in self.telescopes if each.number == t).memory.warnings.doubt("recentred")

    def doubt_ends(self, link: Link) -> None:
        for each in self.telescopes:
            if link.number in each.links:
                each.memory.warnings.doubt("lock_lost")

    def change_links(self, links: list[Link], same_camera: bool) -> None:
        """The optics have changed, and with them the sensors."""
        self.links = links
        self._adopt(self.memory)
        for link in links:
            link.note_health()
        for each in self.telescopes:
            if each.line.closed and not same_camera:
                each.begin_search(Reason.INTERRUPTED, None)
        self.review()

    def take_flags(self, summed_nm: float) -> list[list[str]]:
        """For each baseline, the reasons to doubt the window that ends now, in whose sum `summed_nm` would matter."""
        flags: dict[int, list[str]] = {0: []}
        for each in self.telescopes:
            audited = is_probing(each.line) and not each.line.probe.calming and each.witness.role.steers
            diagnosis.check_window(each.line, each.memory, audited, summed_nm)
            flags[each.number] = each.memory.warnings.take_flags()
        return [[*link.memory.warnings.take_flags(), *flags[link.first], *flags[link.second]] for link in self.links]

    def restore(self, saved: Any) -> None:
        self._adopt(restored(saved))


def _is_saturated(each: Telescope) -> bool:
    return not each.line.tracking and any(link.sensor.is_saturated for link in each.links.values())

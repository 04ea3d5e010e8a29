"""The whole array's acquisition: which telescopes are in lock together, and what each baseline does meanwhile.

The group is the largest set that proven fringes tie together. A group of one is the anchor: it stands still, and the
others search for it. One baseline is the array whose anchor is an arm with no delay line.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from tracker.acquisition import reports, spare
from tracker.acquisition.prover import FAINT_FAILURES
from tracker.acquisition.states import Reason, State
from tracker.acquisition.supervisor import BeginLock, Supervisor
from tracker.acquisition.ties import CENTRAL, LOOSE, TIED, Link, joined_to
from tracker.acquisition.warnings import Warnings
from tracker.control import line as control
from tracker.control.line import Line
from tracker.sensing.sensor import SEEK, TRACK, VERIFY, WATCH

_USEFUL_SHARE = 0.25  # of a tether's SNR: a fainter baseline would add under 6% of its weight
_STEADY_SNR = 4.0  # a stroke: a brighter lock does not break by itself
_REST_STROKES = 10_000  # before a fringe that ignored a probe is given another
_BREAKING = reports.LOST | reports.DARK | reports.SLIPPED | reports.DISPLACED


class Director:
    def __init__(
        self, lines: list[Line], links: list[Link], begin_lock: BeginLock, begin_following: Callable[[int], None]
    ) -> None:
        self.lines, self.links, self._begin_lock, self._begin_following = lines, links, begin_lock, begin_following
        self.supervisors = {
            t: Supervisor(t, line, self._links_of(t)[0], begin_lock) for t, line in enumerate(lines) if not line.fixed
        }
        self.warnings = [Warnings() for _ in links]  # each baseline's own
        self.group: set[int] = set()
        self.anchors = 0  # that were tried since the last lock
        self.trials: dict[int, int] = {}  # telescope: the further baseline that its probe listens on
        self.sweeping = False

    def _links_of(self, telescope: int) -> list[Link]:
        return [link for link in self.links if telescope in link.ends]

    def _is_open(self, telescope: int) -> bool:
        return telescope in self.supervisors and self.supervisors[telescope].state == State.OPEN

    def _is_watched(self, link: Link) -> bool:
        return self._is_open(link.first) or self._is_open(link.second)

    def _owner(self, link: Link) -> Supervisor | None:
        """The telescope that searches on this baseline, or hangs on it."""
        if link.tie.stage == TIED:
            return self.supervisors.get(link.tie.dependent)
        outside = link.ends - self.group
        supervisor = self.supervisors.get(outside.pop()) if len(outside) == 1 else None
        return supervisor if supervisor and (not supervisor.holds_on or supervisor.tether is link) else None

    def handle(self) -> None:
        """Take every report, and act on it."""
        line_events = {t: supervisor.line.take_events() for t, supervisor in self.supervisors.items()}
        all_events = [link.report.take() for link in self.links]
        if self.sweeping:
            return
        for link, events in zip(self.links, all_events, strict=True):
            if events:
                self._handle(link, events)
            if events & _BREAKING and link.tie.stage != TIED and self.group >= link.ends:
                self.regroup()  # another baseline may now be the last of its telescope's
        for t, supervisor in self.supervisors.items():
            supervisor.finish_look()
            if t in self.trials and line_events[t] & control.PROBED:
                self._read_trial(supervisor)
                line_events[t] &= ~control.PROBED
            supervisor.handle_line(line_events[t])
        self.regroup()

    def _handle(self, link: Link, events: int) -> None:
        if events & reports.HEALTH:
            self.note_health(link)
        if self._is_watched(link):
            spare.watch(link, events, self._begin_lock)
        elif owner := self._owner(link):
            if link.tie.stage == TIED and events & _BREAKING:
                owner.hold_by(link)
            owner.handle(link, events)
            if events & reports.PROVEN:
                link.tie.stage, link.tie.answered = TIED, True
            if events & reports.RISEN and len(self.supervisors) > 1:
                owner.renew()
        elif self.group >= link.ends:
            if events & _BREAKING & ~reports.DARK and link.tie.stage >= CENTRAL and link.snr > _STEADY_SNR:
                self.warnings[link.number].doubt("lock_lost")
            first, second = self.lines[link.first].servo, self.lines[link.second].servo
            spare.offer(link, events, second.slewed_offset_nm - first.slewed_offset_nm, self._begin_lock)

    def note_health(self, link: Link) -> None:
        warnings, left_out = self.warnings[link.number], link.sensor.left_out
        if left_out and warnings.held.get("bad_channel") != (detail := f"channels {left_out}"):
            warnings.doubt("bad_channel")  # it has steered until now
            warnings.hold("bad_channel", True, detail)
        elif not left_out:
            warnings.hold("bad_channel", False)
        warnings.hold("frozen_picture", link.sensor.freshness.stale)
        if link.sensor.freshness.stale:  # the pictures may come back later than they were
            link.tie.answered = False
            if owner := self._owner(link):
                owner.prover.state.answered = False

    def _read_trial(self, supervisor: Supervisor) -> None:
        if (answers := supervisor.prover.read_witness()) is None:
            return
        link = self.links[self.trials.pop(supervisor.telescope)]
        link.tie.answered, link.tie.failures = answers, 0 if answers else link.tie.failures + 1
        ignores = link.tie.failures >= FAINT_FAILURES
        link.tie.rests_until = (supervisor.line.strokes + _REST_STROKES) * ignores
        self.warnings[link.number].hold("fringe_ignores_line", ignores)

    def regroup(self) -> None:
        """Bring the group, the states and every baseline's duty into line with one another."""
        if not self.sweeping:
            self._find_group()
            self._direct_telescopes()
            self._tie_more()
            self._find_dependents()
        for link in self.links:
            self._direct(link)

    def _find_group(self) -> None:
        closed = [t for t in range(len(self.lines)) if not self._is_open(t)]
        sound = {t for t in closed if t not in self.supervisors or self.supervisors[t].state == State.TRACKING}
        sound |= self.group & set(closed) if len(self.group) == 1 else set()
        for link in self.links:
            if link.tie.stage == TIED and not (link.sensor.locked and sound >= link.ends):
                link.tie.stage = LOOSE
        tied = [link for link in self.links if link.tie.stage == TIED]
        groups = [joined_to(t, tied) for t in sorted(sound)] or [{t} for t in closed]
        self.group = max(groups, key=lambda group: (len(group), len(group & self.group)), default=set())
        searching = [s for t, s in self.supervisors.items() if t in closed and t not in self.group]
        if len(self.group) > 1:
            self.anchors = 0
        elif len(searching) > 1 and self._anchor_has_failed(searching):
            self.anchors += 1
            self.group = {closed[(closed.index(min(self.group)) + 1) % len(closed)]}
            for supervisor in self.supervisors.values():
                supervisor.first_depth = self.anchors // len(closed)
                if supervisor in searching:
                    supervisor.search_afresh()

    def _anchor_has_failed(self, searching: list[Supervisor]) -> bool:
        """Whether nobody has found it in a whole sweep, or can. It may be the one with no light."""
        if any(s.holds_on for s in searching):
            return False
        lit = [s for s in searching if s.state == State.SEARCHING and s.links]
        if not lit:
            return not any(link.sensor.lit for link in self._links_of(min(self.group))) and any(
                link.sensor.lit and not self._is_watched(link) for link in self.links
            )
        return all(s.search and s.search.sweeps > s.first_depth for s in lit)

    def _direct_telescopes(self) -> None:
        for t, supervisor in self.supervisors.items():
            links = [link for link in self._links_of(t) if link.other(t) in self.group]
            if self.group == {t}:
                supervisor.stand_still(any(link.sensor.lit for link in self._links_of(t)))
            elif t in self.group:
                self._keep_in_group(supervisor, [link for link in links if link.tie.stage == TIED])
                supervisor.links = links
            elif supervisor.state == State.OPEN:
                supervisor.links = links
                if supervisor.line.following and not (len(self.supervisors) == 1 and supervisor.sensor.locked):
                    supervisor.line.let_go()
            else:
                if supervisor.state == State.TRACKING or (supervisor.holds_on and supervisor.tether not in links):
                    supervisor.lose(Reason.CUT_OFF)
                supervisor.search_on(links)
            if t in self.trials and not (t in self.group and self.links[self.trials[t]].tie.stage == CENTRAL):
                del self.trials[t]
                supervisor.line.listen_on(supervisor.tether.number)
                if supervisor.prover.auditing:
                    supervisor.line.probe.stop()

    def _keep_in_group(self, supervisor: Supervisor, tied: list[Link]) -> None:
        if supervisor.telescope not in self.trials and not (supervisor.prover.auditing and supervisor.tether in tied):
            supervisor.hold_by(max(tied, key=lambda link: link.snr))
        elif supervisor.tether not in tied:
            supervisor.tether = tied[0]
        if not supervisor.line.following:
            self._begin_following(supervisor.telescope)
            supervisor.join()

    def _tie_more(self) -> None:
        """A further central fringe steers once it has answered a line, like the first."""
        for link in self.links:
            if link.tie.stage != CENTRAL or not self.group >= link.ends or link.number in self.trials.values():
                continue
            if link.tie.answered:
                link.tie.stage = TIED
                continue
            # The later of the two to lock has been probed already, so the others are left in peace.
            supervisor = max((self.supervisors[t] for t in sorted(link.ends)), key=lambda s: s.locked_at)
            useful = link.snr > _USEFUL_SHARE * supervisor.tether.snr
            if useful and not supervisor.line.probe.amplitude_nm and supervisor.line.strokes >= link.tie.rests_until:
                self.trials[supervisor.telescope] = link.number
                supervisor.line.listen_on(link.number)
                supervisor.prover.audit(link.sensor.measurement.likelihood.sigma_nm)

    def _find_dependents(self) -> None:
        tied = [link for link in self.links if link.tie.stage == TIED]
        for link in tied:
            side = joined_to(link.first, (other for other in tied if other is not link))
            first_leads = link.first not in self.supervisors or 2 * len(side) >= len(self.group)
            link.tie.dependent = -1 if link.second in side else link.second if first_leads else link.first

    def _direct(self, link: Link) -> None:
        tie, sensor = link.tie, link.sensor
        owner = None if self.sweeping else self._owner(link)
        if self._is_watched(link):
            # With one line, its belief follows the fringe. In an array, each baseline follows its own.
            tie.stage, tie.steers = LOOSE, len(self.supervisors) == 1
            tie.dependent = link.second if tie.steers else -1
            sensor.assign(WATCH)
            spare.keep_looking(link)
        elif self.group >= link.ends and not self.sweeping:
            tie.steers, tie.dependent = tie.stage == TIED, tie.dependent if tie.stage == TIED else -1
            if tie.stage == LOOSE:
                sensor.drop_lock()
            sensor.assign((SEEK, VERIFY, TRACK, TRACK)[tie.stage])
            spare.keep_looking(link)
        else:
            tie.stage, tie.answered = LOOSE, False
            tie.steers, tie.dependent = bool(owner and owner.line.following), owner.telescope if owner else -1
            sensor.assign(VERIFY if owner and owner.state == State.VERIFYING else SEEK)
            if not tie.steers:
                sensor.drop_lock()
            if not owner:
                sensor.look.stop()

    def interrupt(self) -> None:
        """Too many strokes were lost for any lock to be trusted."""
        for supervisor in () if self.sweeping else self.supervisors.values():
            supervisor.lose(Reason.INTERRUPTED)
        for link in self.links:
            spare.untie(link)
        self.regroup()

    def change_links(self, links: list[Link], same_camera: bool) -> None:
        """The optics have changed, and with them the sensors."""
        self.links = links
        for link in links:
            self.note_health(link)
        for supervisor in self.supervisors.values():
            supervisor.tether = links[supervisor.tether.number]
            supervisor.links = [links[link.number] for link in supervisor.links]
            if not same_camera and supervisor.state != State.OPEN:
                supervisor.begin_search(Reason.INTERRUPTED, None)
        self.regroup()

    def save(self) -> dict[str, Any]:
        return {
            "supervisors": [supervisor.save() for supervisor in self.supervisors.values()],
            "warnings": [asdict(warnings) for warnings in self.warnings],
            "group": sorted(self.group),
            "anchors": self.anchors,
            "trials": list(self.trials.items()),
            "sweeping": self.sweeping,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for supervisor, own in zip(self.supervisors.values(), saved["supervisors"], strict=True):
            supervisor.restore(own, self.links)
        self.warnings = [Warnings(**own) for own in saved["warnings"]]
        self.group, self.anchors, self.trials = set(saved["group"]), saved["anchors"], dict(saved["trials"])
        self.sweeping = saved["sweeping"]

"""One telescope's acquisition: turns reports into changes of state, and orders to its line and its baselines.

It searches on every baseline that leads to the telescopes in lock, and then holds on by one of them: its tether.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from tracker.acquisition import reports
from tracker.acquisition.proof import Verdict
from tracker.acquisition.prover import ProofState, Prover
from tracker.acquisition.search import FIRST_VISIBILITY, Candidate, Search, Sighting
from tracker.acquisition.states import NAMES, Reason, State, next_state
from tracker.acquisition.ties import Link
from tracker.acquisition.warnings import Warnings
from tracker.control import line as control
from tracker.control.line import Line
from tracker.optics.templates import Templates
from tracker.sensing.sensor import Sensor

_APPROACHES = 3  # moves toward a candidate, before it counts as running away
_LONG_LOOK, _DRIFTED_FRINGES = 32, 4.0  # strokes; and how far off a lock may begin after a longer one
_EXPECTED_SHARE = 0.6  # of a visibility that was seen before: what a look must be able to detect
_FIRST_LOOK_SHARE = 0.8  # the first look is the likeliest, so it goes deeper
_AWAITED_SHARE = 0.4  # of the best baseline's SNR: a look does not wait for fainter ones
_SAME_FRINGE_RAD = 40.0  # how far a fringe may drift in the dark, and still count as the one that answered
_SAME_CONTRAST = 1.6  # and by what factor its contrast may differ
_LONGEST_FADE = 500  # strokes, within which speckle explains any contrast
_MANY_REJECTIONS = 8  # candidates in a row: a faint fringe fails by chance once or twice
_FENCE_MARGIN_NM = 1500.0  # beyond the search's range, for a fringe at its very end
# These are noticed only afterwards.
_SPOILING = (Reason.SLIPPED, Reason.LOST, Reason.DISPLACED, Reason.UNSTABLE, Reason.PARTED, Reason.CUT_OFF)


class Change(NamedTuple):
    stroke: int
    before: str
    state: str
    reason: str
    telescope: int


BeginLock = Callable[[int, float, float, float], None]  # the baseline, its OPD, its contrast, and the least allowed


class Supervisor:
    def __init__(self, telescope: int, line: Line, tether: Link, begin_lock: BeginLock) -> None:
        self.telescope, self.line, self.tether, self.begin_lock = telescope, line, tether, begin_lock
        self.links: list[Link] = []  # on which it may search
        self.first_depth = 0  # of its next search, in sweeps
        self.seen: list[int] = []  # the baselines that have finished this look
        self.warnings = Warnings()
        self.prover = Prover(line, self.warnings)
        self.rejections = 0
        self.locked_at = 0  # the line's stroke count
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
    def sensor(self) -> Sensor:
        return self.tether.sensor

    @property
    def holds_on(self) -> bool:
        """Whether its tether has a fringe, or a candidate."""
        return self.line.following or self.candidate is not None

    @property
    def _templates(self) -> Templates:
        return self.sensor.matched.templates

    @property
    def _looking(self) -> list[Link]:
        return [self.tether] if self.holds_on else self.links

    def start(self, closed: bool) -> None:
        self._assign(State.HOLDING if closed else State.OPEN)
        self._look(None)

    def hold_by(self, link: Link) -> None:
        if link.number != self.tether.number and self.prover.auditing:
            self.prover.audit()  # its sums were of another baseline
        self.tether = link
        self.line.listen_on(link.number)

    def search_on(self, links: list[Link]) -> None:
        """The telescopes in lock have changed."""
        before, self.links = {link.number for link in self.links}, links
        now = {link.number for link in links}
        if now == before or self.holds_on or self.state not in (State.SEARCHING, State.HOLDING):
            return
        if self.state == State.HOLDING or not any(link.sensor.lit for link in links):
            self._brighten() if any(link.sensor.lit for link in links) else self._darken()
        elif now - before:
            self.renew()
        else:
            self._look(self.line.servo.target_nm)

    def renew(self) -> None:
        """The fringe may have come back where the search has already been."""
        if self.state == State.SEARCHING and not self.holds_on:
            if self.search and self.search.sweeps == self.first_depth:
                self.search.again = True
                self._look(self.line.servo.target_nm)
            else:
                self.search_afresh()

    def search_afresh(self) -> None:
        home_nm, self.search = self.search.centre_nm if self.search else self.last_good_nm, None
        self._look(self.line.servo.target_nm if home_nm is None else home_nm)

    def stand_still(self, lit: bool) -> None:
        """As the reference for the others, until one of them has locked on it."""
        if self.holds_on or self.state == State.TRACKING:
            self.links = []
            self.lose(Reason.CUT_OFF)
        if self.search or self.links:
            self.links = []
            self.search_afresh()
        self._enter(Reason.LIT if lit else Reason.DARK)

    def join(self) -> None:
        """Another has locked on it, and its line has begun to follow."""
        for reason in (Reason.LIT, Reason.FOUND, Reason.PROVEN):
            self._enter(reason)
        if not self.prover.state.answered:
            self.prover.audit()

    def handle_line(self, line_events: int) -> None:
        if line_events & control.STEPPED:
            self.warnings.doubt("sudden_step")  # many faults begin as one, and too late in a window to show as misfit
        if line_events & control.CHECKED:
            self.prover.note_checks()
        if self.line.following and self.line.closed:
            self._question(line_events)

    def handle(self, link: Link, events: int) -> None:
        """The reports of its tether, or of any baseline on which it searches."""
        others_lit = any(other.sensor.lit for other in self._looking if other.number != link.number)
        if events & reports.DARK and not others_lit:
            self._darken()
        if events & reports.LIT and self.state == State.HOLDING:
            self._brighten()
        if events & reports.SLIPPED:
            self._enter(Reason.SLIPPED)
        if events & reports.DISPLACED:
            self._enter(Reason.DISPLACED)
        if events & reports.LOST:
            self.lose(Reason.LOST if self.state == State.TRACKING else Reason.REJECTED)
        if events & reports.PROVEN:
            self._enter(Reason.PROVEN)
            self.search, self.candidate, self.first_depth = None, None, 0
            self.locked_at = self.line.strokes
            self._count_rejections(0)
        if events & reports.LOOKED and not link.sensor.look.active:
            self.seen.append(link.number)

    def finish_look(self) -> None:
        """Once any baseline has found a fringe, or all that matter have looked deep enough."""
        if not self.seen or self.line.following or self.state not in (State.SEARCHING, State.VERIFYING):
            return
        done = [link for link in self._looking if link.number in self.seen]
        best = max(done, key=_promise, default=None)
        waiting = [link.sensor.full_snr for link in self._looking if link.number not in self.seen and link.sensor.lit]
        if best and (best.sensor.look.found or max(waiting, default=0.0) <= _AWAITED_SHARE * best.sensor.full_snr):
            self.hold_by(best)
            self._review_look()

    def _question(self, line_events: int) -> None:
        """Whenever the fringe and the line may have parted ways, the probe decides."""
        if line_events & control.SHAKING:
            self.prover.note_shaking()
            self._demand_proof(Reason.UNSTABLE)
        elif line_events & control.ASTRAY:
            self._demand_proof(Reason.DISPLACED)
        elif line_events & control.PROBED:
            was_audit, verdict = self.prover.auditing, self.prover.read()
            metrology = self.line.metrology
            if (
                verdict == Verdict.STUCK
                and self.state == State.VERIFYING
                and abs(metrology.offset_nm) > self.line.radian_nm
            ):
                # The search has run the setpoint past the end of the line's travel.
                self.begin_search(Reason.REJECTED, metrology.reading_nm - self.line.fed_nm)
            elif verdict == Verdict.STUCK or (was_audit and verdict not in (None, Verdict.ANSWERS)):
                self._demand_proof(Reason.PARTED, thorough=False)
            elif verdict not in (None, Verdict.ANSWERS):
                self.lose(Reason.REJECTED)
        elif line_events & control.SUSPECT and not self.line.probe.amplitude_nm:
            self.prover.audit()

    def _demand_proof(self, reason: Reason, thorough: bool = True) -> None:
        self._enter(reason)
        self.prover.demand(self.tether.snr, thorough)

    def _count_rejections(self, count: int) -> None:
        self.rejections = count
        self.warnings.hold("fringe_unproven", count >= _MANY_REJECTIONS)

    def stand_aside(self) -> None:
        """A sweep moves the line, until `open`."""
        self._enter(Reason.SWEEP)
        self._let_go()
        self.search = self.candidate = None

    def open(self, reason: Reason = Reason.OPENED) -> None:
        self._enter(reason)
        self.search = self.candidate = self.last_good_nm = None
        self.line.stay()
        self.line.probe.stop()
        self.line.go_to(self.line.servo.steady_nm)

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
        for link in self.links:
            link.sensor.forget_star()
        self.search, self.candidate, self.last_good_nm = None, None, from_nm
        self.last_visibility, self.first_depth = FIRST_VISIBILITY, 0
        if any(link.sensor.lit for link in self.links) or not self.links:
            self._look(from_nm)
        else:
            self._darken()

    def lose(self, reason: Reason) -> None:
        """Give up the lock or the candidate."""
        presence, was_locked = self.sensor.presence, self.line.following
        if was_locked and self.candidate is None and self.state != State.OPEN:
            if self.state != State.VERIFYING:  # a fringe in question may have led the line astray
                self._mark_fringe()
            self.last_visibility = min(FIRST_VISIBILITY, _EXPECTED_SHARE * presence.contrast)
            self.last_contrast = presence.contrast
        faded = reason == Reason.LOST and presence.fades and not self.line.stability.shaken
        self.faded_at = self.line.strokes if faded else -math.inf
        if reason != Reason.INTERRUPTED and self.state != State.HOLDING and not faded:
            self.prover.state.answered = False
        if self.state == State.VERIFYING and reason == Reason.REJECTED:
            self._count_rejections(self.rejections + 1)
        self._let_go()
        self._enter(reason)
        candidate, self.candidate = self.candidate, None
        if self.state == State.SEARCHING and self.search and candidate and reason != Reason.CUT_OFF:
            self._look(self.search.reject(candidate, not was_locked, self._templates))
        elif self.state == State.SEARCHING:
            self._look(self.last_good_nm)

    def _let_go(self) -> None:
        if self.line.following:
            self.sensor.drop_lock()
        self.line.let_go()

    def _enter(self, reason: Reason) -> None:
        if (state := next_state(self.state, reason)) != self.state:
            self.changes.append(Change(self.stroke, NAMES[self.state], NAMES[state], reason.value, self.telescope))
            if self.state == State.TRACKING:
                self._mark_fringe()
                self._fence(self.line.net_setpoint_nm)
                if reason in _SPOILING:
                    self.warnings.doubt("lock_lost")
            self._assign(state)

    def _mark_fringe(self) -> None:
        """A lock that broke in its first stroke marks nothing: a runaway is proven anew on each fringe it passes."""
        if self.last_good_nm is None or self.line.strokes - self.locked_at > 1:
            self.last_good_nm = self.line.servo.steady_nm + self.line.servo.slewed_offset_nm

    def _fence(self, centre_nm: float) -> None:
        self.line.fence(centre_nm - self.range_nm - _FENCE_MARGIN_NM, centre_nm + self.range_nm + _FENCE_MARGIN_NM)

    def _assign(self, state: State) -> None:
        self.state = state
        self.line.assign(closed=state != State.OPEN, tracking=state == State.TRACKING)

    def _darken(self) -> None:
        self._enter(Reason.DARK)
        if self.state == State.HOLDING:
            for link in self._looking:
                link.sensor.look.stop()
            self.line.stay()

    def _brighten(self) -> None:
        if self.line.following:
            self._enter(Reason.RESUMED)
            self.sensor.presence.doubt()
            if not self.prover.state.answered:
                self.prover.demand(self.tether.snr, thorough=True)
            return
        self._enter(Reason.LIT)
        self.candidate = None
        self._look(self.last_good_nm if self.search is None else None)

    def _look(self, position_nm: float | None) -> None:
        """Go to a position, or stay, and integrate once the line has settled."""
        servo = self.line.servo
        self.line.go_to(servo.steady_nm if position_nm is None else position_nm)
        least = _FIRST_LOOK_SHARE * self.last_visibility
        if self.search:
            least = self.search.least_visibility(servo.target_nm, self._templates)
        self.seen = []
        for link in self._looking:
            link.sensor.look.start(min(least, _EXPECTED_SHARE * self.candidate.visibility) if self.candidate else least)

    def _review_look(self) -> None:
        look, line, here_nm = self.sensor.look, self.line, self.line.servo.target_nm
        # Fringes that keep running away may be behind a line of the wrong sign, which only a probe can name.
        mirror = -1 if self.rejections >= _MANY_REJECTIONS and self.rejections % 2 else 1
        fringe_nm = line.position_nm + mirror * self.tether.sign(self.telescope) * look.opd_nm
        sighting = Sighting(here_nm, fringe_nm, look.visibility, look.found)
        if self.search is None:
            low_nm, high_nm = line.reachable(here_nm - self.range_nm), line.reachable(here_nm + self.range_nm)
            self.search = Search(here_nm, low_nm, high_nm, self.last_visibility, self.first_depth)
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
            self.tether.tie.dependent, self.seen = self.telescope, []
            self.begin_lock(self.tether.number, look.opd_nm, look.visibility, self.candidate.floor)
            if not self._has_answered(sighting):
                self.prover.demand(self.tether.snr)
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

    def save(self) -> dict[str, Any]:
        return {
            "state": int(self.state),
            "search": self.search and asdict(self.search),
            "candidate": self.candidate,
            "warnings": asdict(self.warnings),
            "proof": asdict(self.prover.state),
            "tether": self.tether.number,
            "links": [link.number for link in self.links],
            "seen": self.seen,
            "first_depth": self.first_depth,
            "locked_at": self.locked_at,
            "faded_at": self.faded_at,
            "rejections": self.rejections,
            "last_contrast": self.last_contrast,
            "approaches": self.approaches,
            "last_visibility": self.last_visibility,
            "last_good_nm": self.last_good_nm,
        }

    def restore(self, saved: dict[str, Any], links: list[Link]) -> None:
        self.tether, self.links = links[saved["tether"]], [links[number] for number in saved["links"]]
        self.seen, self.first_depth = list(saved["seen"]), saved["first_depth"]
        self.state = State(saved["state"])
        self.search = saved["search"] and Search(**saved["search"])
        if self.search:
            self.search.sightings = [Sighting(*values) for values in self.search.sightings]
        self.candidate = saved["candidate"] and Candidate(*saved["candidate"])
        self.approaches, self.last_good_nm = saved["approaches"], saved["last_good_nm"]
        self.last_visibility, self.last_contrast = saved["last_visibility"], saved["last_contrast"]
        self.faded_at, self.locked_at = saved["faded_at"], saved["locked_at"]
        self.rejections, self.prover.state = saved["rejections"], ProofState(**saved["proof"])
        self.warnings = self.prover.warnings = Warnings(**saved["warnings"])


def _promise(link: Link) -> tuple[bool, float]:
    look = link.sensor.look
    return look.found, look.visibility * link.sensor.full_snr

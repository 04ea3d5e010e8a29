"""One baseline, as acquisition sees it: what its reports mean, and its looks where no telescope searches on it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from tracker.acquisition import reports
from tracker.acquisition.memory import BaselineMemory
from tracker.acquisition.reports import Report, Role
from tracker.acquisition.search import DEEPER, FIRST_VISIBILITY
from tracker.acquisition.states import Reason
from tracker.sensing.sensor import WATCH, Sensor

_FAINTEST_VISIBILITY = 0.03  # looks start again from the top after this
_MOST_OWN_RAD = 1.5 * math.pi  # that an instrument may add: a fringe further off is another one
_LEAST_KEPT = 0.4  # of the look's visibility, for the fringe to count as there
_SAME_CONTRAST = 1.6  # by what factor it may differ, for a fringe to be the one that answered
_STEADY_SNR = 4.0  # a stroke: a brighter lock does not break by itself
_BREAKS = {reports.LOST: Reason.LOST, reports.SLIPPED: Reason.SLIPPED}


@dataclass(eq=False)
class Link:
    number: int
    first: int
    second: int
    sensor: Sensor
    report: Report
    role: Role
    begin_lock: Callable[[float, float, float], None]  # at an OPD, with a contrast and the least that is allowed
    memory: BaselineMemory = field(default_factory=BaselineMemory)

    @property
    def snr(self) -> float:
        return self.sensor.presence.contrast * self.sensor.full_snr

    @property
    def ties(self) -> bool:
        """Whether it holds its two telescopes together."""
        return self.memory.central and self.memory.answered

    def other(self, telescope: int) -> int:
        return self.first + self.second - telescope

    def sign(self, telescope: int) -> int:
        """Of this baseline's OPD, when that telescope's residual grows."""
        return 1 if telescope == self.second else -1

    def hear(self, events: int) -> Reason | None:
        """Returns why a lock that steers has broken, if it did so in the light."""
        sensor, memory = self.sensor, self.memory
        if events & reports.HEALTH:
            self.note_health()
        if sensor.duty == WATCH:
            if events & reports.SLIPPED and sensor.star.resolved:  # its delay may now count from another crest
                memory.warnings.doubt("recentred")
            events &= reports.LOST
        reason = next((reason for bit, reason in _BREAKS.items() if events & bit and sensor.lit), None)
        if reason and memory.central and self.role.dependent < 0 and self.snr > _STEADY_SNR:
            memory.warnings.doubt("lock_lost")
        if reason == Reason.LOST and not sensor.presence.fades:
            memory.answered = False
        if events & reports.DARK:
            sensor.presence.doubt()
        if events & (reports.LOST | reports.DARK | reports.SLIPPED):
            memory.central = False
            if events & reports.LOST or not self.role.steers:
                self.drop()
        elif events & reports.PROVEN:
            memory.central = sensor.locked
        return reason if self.role.steers else None

    def note_health(self) -> None:
        warnings, left_out = self.memory.warnings, self.sensor.left_out
        if left_out and warnings.held.get("bad_channel") != (detail := f"channels {left_out}"):
            warnings.doubt("bad_channel")  # it has steered until now
            warnings.hold("bad_channel", True, detail)
        elif not left_out:
            warnings.hold("bad_channel", False)
        warnings.hold("frozen_picture", self.sensor.freshness.stale)
        if self.sensor.freshness.stale:  # the pictures may come back later than they were
            self.memory.answered = False

    def drop(self) -> None:
        self.sensor.drop_lock()
        self.memory.central = False

    def lock(self, floor: float) -> None:
        """Follow the fringe that its look has found."""
        look, presence = self.sensor.look, self.sensor.presence
        alike = presence.contrast / _SAME_CONTRAST < look.visibility < presence.contrast * _SAME_CONTRAST
        self.memory.answered &= alike or presence.fades
        self.begin_lock(look.opd_nm, look.visibility, floor)

    def look_in_place(self, held_nm: float | None) -> None:
        """Ever deeper, until there is a fringe. Its telescopes hold it at `held_nm`, or None with the loop open."""
        sensor, look = self.sensor, self.sensor.look
        if sensor.locked or look.active:
            return
        # A resolved star or air may put its best fringe anywhere in the packet.
        own_nm = max(
            _MOST_OWN_RAD / sensor.phasors.camera.middle_k, sensor.star.resolved * sensor.matched.templates.packet_nm
        )
        if not look.done:
            look.start(FIRST_VISIBILITY)
        elif look.found and held_nm is None:
            self.lock(0.0)
        elif look.found and held_nm is not None and abs(look.opd_nm - held_nm) < own_nm:
            self.lock(_LEAST_KEPT * look.visibility)
        else:
            deeper = DEEPER * look.least_visibility
            look.start(deeper if deeper > _FAINTEST_VISIBILITY else FIRST_VISIBILITY)


def joined_to(telescope: int, links: Iterable[Link]) -> set[int]:
    pairs, group, size = [{link.first, link.second} for link in links], {telescope}, 0
    while size != len(group):
        size = len(group)
        group = group.union(*(ends for ends in pairs if ends & group))
    return group

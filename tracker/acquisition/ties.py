"""Which baselines hold the telescopes together."""

from collections.abc import Iterable
from dataclasses import dataclass

from tracker.acquisition.reports import Report
from tracker.jit.parts import Part
from tracker.sensing.sensor import Sensor

# Between two telescopes that track, a baseline goes through these stages before it steers.
LOOSE, FOUND, CENTRAL, TIED = range(4)


class Tie(Part):
    """A baseline's place in the array."""

    stage: int
    steers: bool  # its OPD goes into the pistons
    dependent: int  # the telescope that only this baseline holds, or -1
    answered: bool  # its fringe has answered a line, since both telescopes last locked
    failures: int  # probes in a row that it did not answer
    rests_until: int  # the stroke count until which it is not probed again

    def __init__(self) -> None:
        self.dependent = -1


@dataclass(frozen=True, eq=False)
class Link:
    """A baseline, as acquisition sees it."""

    number: int
    first: int
    second: int
    sensor: Sensor
    report: Report
    tie: Tie

    @property
    def ends(self) -> set[int]:
        return {self.first, self.second}

    @property
    def snr(self) -> float:
        return self.sensor.presence.contrast * self.sensor.full_snr

    def other(self, telescope: int) -> int:
        return self.first + self.second - telescope

    def sign(self, telescope: int) -> int:
        """Of this baseline's OPD, when that telescope's residual grows."""
        return 1 if telescope == self.second else -1


def joined_to(telescope: int, links: Iterable[Link]) -> set[int]:
    pairs, group, size = [link.ends for link in links], {telescope}, 0
    while size != len(group):
        size = len(group)
        group = group.union(*(ends for ends in pairs if ends & group))
    return group

"""All that acquisition remembers. Everything else, the states included, is read from the beliefs at each review.

Times are counts of the strokes that have arrived.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from tracker.acquisition.search import FIRST_VISIBILITY, Search
from tracker.acquisition.states import State
from tracker.acquisition.warnings import Warnings


@dataclass
class LastFringe:
    """Where a telescope last held its fringe, or else where it was told to search."""

    position_nm: float | None = None  # None: wherever the line turns out to be
    at: float = -math.inf
    visibility: float = FIRST_VISIBILITY  # that a look must be able to detect


@dataclass
class Probes:
    """What dithering a line has shown."""

    answered: bool = False  # the last probe moved the fringe, and nothing has put that in doubt since
    failures: int = 0  # probes in a row that did not
    reversals: int = 0  # those of them that moved it the wrong way
    at: int = 0  # the last one's end
    first_delay: int = 0  # strokes, as the first one found
    shaken_at: float = -math.inf  # the last oscillation that no probe explained
    relapses: int = 0  # each of which has lowered the gain
    restraints: int = 0  # how often that was needed, with no calm between
    restrained_at: int = 0  # when the gain last changed


@dataclass
class TelescopeMemory:
    state: State = State.OPEN  # as last reported
    since: int = 0
    last: LastFringe = field(default_factory=LastFringe)
    search: Search | None = None  # from the first look until the fringe is proven
    probes: Probes = field(default_factory=Probes)
    waited: int = 0  # strokes of light with no lock
    rejections: int = 0  # candidates in that time
    setbacks: dict[str, int] = field(default_factory=dict)  # why attempts failed: a warning's name, and `waited` then
    warnings: Warnings = field(default_factory=Warnings)


@dataclass
class BaselineMemory:
    central: bool = False  # the fringe in its lock is proven to be there, and to be the central one
    answered: bool = False  # a fringe of its present contrast has answered a line
    failures: int = 0  # probes in a row that it did not answer, while both telescopes tracked
    probed_at: int = 0
    warnings: Warnings = field(default_factory=Warnings)


@dataclass
class Memory:
    telescopes: list[TelescopeMemory]  # that have a line
    baselines: list[BaselineMemory]
    group: list[int] = field(default_factory=list)  # the telescopes that are cophased, or else the reference alone
    references: int = 0  # that were given up since the last lock
    sweeping: bool = False
    reviewed_at: int = 0
    slew_by: int = 0  # a star was named during a lock: if that ends before this, it was the last star's

    def save(self) -> dict[str, Any]:
        return dict(_FORM.dump_python(self))


def restored(saved: Any) -> Memory:
    return _FORM.validate_python(saved)


_FORM = TypeAdapter(Memory)

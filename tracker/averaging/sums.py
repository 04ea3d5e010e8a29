"""What a window accumulates, stroke by stroke, for `average` to finish."""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats
from tracker.jit.parts import Part


class Window(NamedTuple):
    first_stroke: int
    locked: bool  # false if the loop was closed and never tracked
    totals: dict[str, float]  # the scalars of Sums
    electrons: Floats
    missing: Floats
    power: Floats
    power_count: Floats


class Sums(Part):
    strokes: int
    moving: int  # strokes during which a search moved the delay line
    position_nm: float
    flux: float  # the band's level
    flux_squared: float  # less its variance
    noise_scale: float
    electrons: Floats  # [bin, channel]
    missing: Floats  # [bin, channel]: how many strokes had no valid sample
    power: Floats  # [unmeasured and measured, channel]: Σ |z|² less its noise
    power_count: Floats  # likewise: the strokes in those sums
    # Over the strokes whose own OPD was measured.
    measured: int
    opd_nm: float
    opd_squared: float
    opd_variance: float

    def __init__(self, bins: int, channels: int) -> None:
        self.electrons, self.missing = np.zeros((2, bins, channels))
        self.power, self.power_count = np.zeros((2, 2, channels))

    def window(self, first_stroke: int, locked: bool) -> Window:
        totals = {name: getattr(self, name) for name in self.scalars}
        return Window(first_stroke, locked, totals, *(getattr(self, name).copy() for name in self.members))


class Averager(Part):
    """One baseline's window. If any of its strokes is fit for astrometry, only those count."""

    locked: Sums
    unlocked: Sums

    def __init__(self, bins: int, channels: int) -> None:
        self.locked, self.unlocked = Sums(bins, channels), Sums(bins, channels)

    @property
    def empty(self) -> bool:
        return not (self.locked.strokes or self.unlocked.strokes)

    def take(self, first_stroke: int) -> Window:
        locked = self.locked.strokes > 0
        window = (self.locked if locked else self.unlocked).window(first_stroke, locked)
        self.clear()
        return window

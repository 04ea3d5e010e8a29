"""What a window accumulates, stroke by stroke, for `average` to finish."""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Scalars


class Totals(Scalars):
    strokes: int
    moving: int  # strokes during which a search moved the delay line
    position_nm: float
    flux: float  # the band's level
    flux_squared: float  # less its variance
    noise_scale: float
    # Over the strokes whose own OPD was measured.
    measured: int
    opd_nm: float
    opd_squared: float
    opd_variance: float


class Sums(NamedTuple):
    s: Totals
    electrons: Floats  # [bin, channel]
    missing: Floats  # [bin, channel]: how many strokes had no valid sample
    power: Floats  # [unmeasured and measured, channel]: Σ |z|² less its noise
    power_count: Floats  # likewise: the strokes in those sums


class Window(NamedTuple):
    first_stroke: int
    locked: bool  # false if the loop was closed and never tracked
    totals: dict[str, float]
    electrons: Floats
    missing: Floats
    power: Floats
    power_count: Floats


def new_sums(bins: int, channels: int) -> Sums:
    return Sums(Totals.new(), *(np.zeros((rows, channels)) for rows in (bins, bins, 2, 2)))

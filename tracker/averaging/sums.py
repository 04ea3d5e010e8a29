"""What a window accumulates, stroke by stroke, for `average` to finish."""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.jit.parts import Part


class Excerpt(NamedTuple):
    electrons: Floats  # [bin, channel], summed
    strokes: int
    power: float


class Window(NamedTuple):
    first_stroke: int
    locked: bool  # false if the loop was closed and never tracked
    totals: dict[str, float]  # the scalars of Sums
    electrons: Floats
    masked: Floats
    missing: Floats
    power: Floats
    power_count: Floats
    perfect: Floats
    power_moments: Floats
    beams_e: Floats
    distrusted: Floats
    excerpt: Excerpt
    scatter: dict[str, float]  # the scalars of Scatter
    flags: list[str]  # the reasons to doubt it that the loop has seen
    tolerance_nm: float = 1.0
    resolved: bool = False
    baseline: int = 0
    target: str | None = None
    star: Complexes | None = None  # [channel]: the visibility against which its OPDs were measured, if it has phases
    slide_nm: float = 0.0  # of that


class Sums(Part):
    strokes: int
    moving: int  # strokes during which a search moved the delay line
    first_position_nm: float
    last_position_nm: float
    position_steps: float  # squared
    position_nm: float
    position_variance: float
    readings: int  # strokes with metrology
    line_error_nm: float  # the readings less the setpoints
    flux: float  # the band's level
    flux_squared: float
    flux_variance: float
    flux_variance_squared: float
    noise_scale: float
    noise_ratio: float  # as measured, where the scale waits for a clear excess
    electrons: Floats  # [bin, channel]
    masked: Floats  # [bin, channel]: how many strokes had no valid sample
    missing: Floats  # of those, the ones whose other bins could not stand in for it
    power: Floats  # [unmeasured and measured, channel]: Σ |z|² less its noise
    power_count: Floats  # likewise: the strokes in those sums
    distrusted: Floats  # [channel]: the strokes in which it was left out
    hidden_nm: float  # how far off the other strokes' OPDs may have been, summed
    # Where each beam's flux is fitted, over the strokes that are in `power`.
    balanced: bool
    perfect: Floats  # as `power`, for a fringe of full visibility
    power_moments: Floats  # [power², power × perfect and perfect², channel]
    beams_e: Floats  # [first and second, channel]
    unshared_e: float  # the band's light that neither beam explains
    unshared_squared: float
    # Over the strokes whose own OPD was measured.
    measured: int
    opd_nm: float
    opd_squared: float
    opd_cubed: float
    opd_variance: float
    first_opd_nm: float
    last_opd_nm: float
    visibility: float  # along that OPD

    def __init__(self, bins: int, channels: int) -> None:
        self.electrons, self.masked, self.missing = np.zeros((3, bins, channels))
        self.power, self.power_count, self.perfect, self.beams_e = np.zeros((4, 2, channels))
        self.distrusted, self.power_moments = np.zeros(channels), np.zeros((3, channels))

    def shift(self, by_nm: float) -> None:
        """Add to each of the strokes' own OPDs."""
        count, total, squared = self.measured, self.opd_nm, self.opd_squared
        self.opd_cubed += by_nm * (3 * squared + by_nm * (3 * total + by_nm * count))
        self.opd_squared += by_nm * (2 * total + by_nm * count)
        self.opd_nm += by_nm * count
        self.first_opd_nm, self.last_opd_nm = self.first_opd_nm + by_nm, self.last_opd_nm + by_nm

    def window(self, first_stroke: int, locked: bool, excerpt: Excerpt, scatter: "Scatter", flags: list[str]) -> Window:
        totals, noise = ({name: getattr(part, name) for name in part.scalars} for part in (self, scatter))
        arrays = {name: getattr(self, name).copy() for name in self.members}
        return Window(first_stroke, locked, totals, excerpt=excerpt, scatter=noise, flags=flags, **arrays)


class Scatter(Part):
    """The noise of a window's strokes with the loop open.

    Each χ² is against the configured noise, and has its degrees of freedom beside it.
    """

    strokes: int
    power: float  # of the band's phasor: 1 a stroke from that noise alone
    sample_chi_square: float  # of the samples about the fitted fringe
    sample_freedom: float
    common_chi_square: float  # of their sums over the channels, in which a flicker or a wandering bias adds up
    common_freedom: float
    leftover_chi_square: float  # of what no fringe at any OPD could make
    leftover_freedom: float
    scratch: Floats  # [row, channel]

    def __init__(self, channels: int) -> None:
        self.scratch = np.zeros((5, channels))


class Averager(Part):
    """One baseline's window. If any of its strokes is fit for astrometry, only those count."""

    locked: Sums
    unlocked: Sums
    scatter: Scatter
    stroke_power: Floats  # [channel]: the last stroke's |z|², less its noise
    # A search blurs its sums, so the few successive strokes that show the most modulation are kept apart.
    block: Floats  # [bin, channel]
    block_strokes: int
    excerpt: Floats  # the best block
    excerpt_strokes: int
    excerpt_power: float

    def __init__(self, bins: int, channels: int) -> None:
        self.locked, self.unlocked, self.scatter = Sums(bins, channels), Sums(bins, channels), Scatter(channels)
        (self.block, self.excerpt), self.stroke_power = np.zeros((2, bins, channels)), np.zeros(channels)

    @property
    def empty(self) -> bool:
        return not (self.locked.strokes or self.unlocked.strokes)

    def shift(self, by_nm: float) -> None:
        """The sensor has a new zero."""
        self.locked.shift(by_nm)
        self.unlocked.shift(by_nm)

    def take(self, first_stroke: int, flags: list[str]) -> Window:
        locked = self.locked.strokes > 0
        excerpt = Excerpt(self.excerpt.copy(), self.excerpt_strokes, self.excerpt_power)
        window = (self.locked if locked else self.unlocked).window(first_stroke, locked, excerpt, self.scatter, flags)
        self.clear()
        return window

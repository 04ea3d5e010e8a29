"""The part of the path that is known without looking: what is fed forward, and a steady rate that was learned.

The rest of the line's control works net of it.
"""

import math
from collections.abc import Sequence

import numpy as np

from tracker import limits
from tracker.arrays import Floats
from tracker.control.response import TAPS
from tracker.jit.compiler import kernel
from tracker.jit.linear import push
from tracker.jit.parts import Part

_RATE_MEMORY = 64  # strokes: a guide's vibration averages out, and a model's rate changes far more slowly
_SLOW_MEMORY, _FAST_MEMORY = 512, 64  # strokes, of the fringe's own rate
_STEADY_RATIO = 4.0  # of the slow rate over the fast one's wobble: an atmosphere seldom gives it
_CRUISE_MEMORY = 256  # strokes, so that taking up a rate is no jolt to the belief
CRUISE_STROKES = 5000  # for which the rate outlives the fringe: it then errs by under a search's range


class Feed(Part):
    paths_nm: Floats  # [TAPS], newest first: for the strokes that the setpoints serve
    given_nm: float  # the last value that was fed forward; NaN before the first
    owed_nm: float  # what has been extrapolated since
    gap: int  # strokes since then
    rate_nm: float  # a stroke, of the values
    changes: int
    coming_nm: Floats  # [stroke]: the changes from the last value that its source expects
    foreseen: int  # how many of them there are
    cruise_nm: float  # a stroke: the learned rate that is in use
    slow_nm: float
    fast_nm: float
    wobble: float  # the mean square of their difference
    learned: int  # strokes in those
    blind: int  # strokes since the last of them

    def __init__(self) -> None:
        self.paths_nm, self.given_nm = np.zeros(TAPS), math.nan
        self.coming_nm = np.zeros(limits.FORECAST_STROKES)

    def foresee(self, coming_nm: Sequence[float]) -> None:
        self.foreseen = min(len(coming_nm), len(self.coming_nm))
        self.coming_nm[: self.foreseen] = coming_nm[: self.foreseen]

    def forget_rate(self) -> None:
        self.cruise_nm, self.learned = 0.0, 0


@kernel
def advance(feed: Feed, given_nm: float, lost: bool, closed: bool) -> None:
    """Begin a stroke. `given_nm` is NaN if it has no value: a lost one is extrapolated, and any other holds."""
    change_nm = feed.rate_nm * lost
    feed.gap += 1
    if not math.isnan(given_nm):
        if not math.isnan(feed.given_nm):
            change_nm, feed.changes = given_nm - feed.given_nm - feed.owed_nm, feed.changes + 1
            feed.rate_nm += ((given_nm - feed.given_nm) / feed.gap - feed.rate_nm) / min(feed.changes, _RATE_MEMORY)
        feed.given_nm, feed.owed_nm, feed.gap = given_nm, 0.0, 0
    elif lost:
        feed.owed_nm += change_nm
    feed.blind += 1
    if feed.blind > CRUISE_STROKES or not closed:
        feed.cruise_nm, feed.learned = 0.0, 0
    push(feed.paths_nm, feed.paths_nm[0] + (change_nm + feed.cruise_nm) * closed)


@kernel
def is_fed(feed: Feed) -> bool:
    return feed.changes > 0 and feed.gap < _RATE_MEMORY


@kernel
def ahead_nm(feed: Feed, strokes: int) -> float:
    """The known path, that many strokes after the one that the newest setpoint serves."""
    known = min(strokes, feed.foreseen)
    fed_nm = (feed.coming_nm[known - 1] if known else 0.0) + (strokes - known) * feed.rate_nm * is_fed(feed)
    return float(feed.paths_nm[0] + fed_nm + strokes * feed.cruise_nm)


@kernel
def learn_rate(feed: Feed, step_nm: float) -> None:
    """From the tracked disturbance's step, net of the feed."""
    rate_nm, feed.learned, feed.blind = step_nm + feed.cruise_nm, feed.learned + 1, 0
    feed.slow_nm += (rate_nm - feed.slow_nm) / min(feed.learned, _SLOW_MEMORY)
    feed.fast_nm += (rate_nm - feed.fast_nm) / min(feed.learned, _FAST_MEMORY)
    feed.wobble += ((feed.fast_nm - feed.slow_nm) ** 2 - feed.wobble) / min(feed.learned, 2 * _SLOW_MEMORY)
    steady = feed.learned > _SLOW_MEMORY and feed.slow_nm**2 > _STEADY_RATIO**2 * feed.wobble
    change_nm = (feed.slow_nm * steady - feed.cruise_nm) / _CRUISE_MEMORY
    feed.cruise_nm = feed.cruise_nm + change_nm if steady or abs(change_nm) > 1e-9 else 0.0

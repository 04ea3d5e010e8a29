"""A line's own error, which is its reading less where its setpoints put it: hysteresis, creep and following error.

Alpha-beta filters (Benedict and Bordner 1962) follow the error, so that the next setpoints can allow for it. They run
side by side from slow to quick, and the one that has lately forecast best is used. A quick one follows a wander best.
But the part of the error that the setpoints themselves cause is fed back, as when they come late or the line rings. So
a filter is used only while its gain times that part is small, which keeps the loop stable (the small-gain theorem).
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.control.response import TAPS
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp
from tracker.jit.parts import Part

# Each filter's gains. A larger beta would amplify a small error of the line's response until the loop oscillated.
_ALPHAS, _BETAS = (0.03, 0.1, 0.3, 0.7), (0.0005, 0.005, 0.03, 0.1)
_SCORE_MEMORY = 128  # strokes
_MOST_FEEDBACK, _MISFIT_MEMORY = 0.055, 32  # that product; and strokes, so that one late setpoint is enough
_QUIET_NM = 1.0  # setpoints that are smoother than this cause less of the error than the line's own wander does
_BETTER = 0.8  # a quicker filter must leave this much less variance, since it has less margin
_SPREAD_STEP, LEAST_SPREAD_NM = 1.05, 0.03  # of the running tercile, a stroke; and no line is better known than this
SIGMAS_A_SPREAD = 2.32  # for Gaussian noise
_GATE_SPREADS = 4 * SIGMAS_A_SPREAD
_MOST_SHORT = 0.25  # no sound line falls shorter of a move, and a setpoint that is late leaves all of it
_PACE_MEMORY, _JOLT_FADE = 64, 0.8  # strokes; and a stroke, so that a jolt outlasts the line's ringing


class LineError(Part):
    level_nm: float  # by the filter in use
    rate_nm: float  # a stroke
    gain: float  # the share of a small move that the line makes
    levels_nm: Floats  # [filter]
    rates_nm: Floats
    scores: Floats  # the mean square error of each one's forecasts
    forecasts_nm: Floats  # [stroke, filter], in a ring, and net of `short_nm`
    short_nm: float  # what the gain has added to all the levels
    strokes: int
    updated: int  # the last of them with a measurement
    asked_change_nm: float  # from the last move that was asked for to this one
    moved_change_nm: float  # and the same for the reading. A following error is too smooth to show in it
    asked_nm: float
    moved_nm: float
    misfit: float  # the mean square of their difference
    changes: float  # and of the first
    spread_nm: float  # the size that a third of the surprises stay under
    pace_nm: float  # the mean move that was fed forward
    jolt_nm: float  # how far the recent moves have differed from it
    usual_jolt_nm: float

    def __init__(self) -> None:
        self.gain, self.spread_nm = 1.0, LEAST_SPREAD_NM
        self.levels_nm, self.rates_nm, self.scores = np.zeros((3, len(_ALPHAS)))
        self.forecasts_nm = np.zeros((TAPS, len(_ALPHAS)))

    @property
    def noise_nm(self) -> float:
        """Of the readings, at the most."""
        return SIGMAS_A_SPREAD * self.spread_nm


@kernel
def predict(error: LineError, asked_nm: float, fed_nm: float, delay: int) -> None:
    """The line was asked to move that far, of which `fed_nm` was fed forward. The rates take up a steady feed."""
    most_nm = _MOST_SHORT * abs(fed_nm) if error.strokes - error.updated > TAPS else math.inf  # only that lasts
    error.rate_nm = clamp(error.rate_nm, -most_nm, most_nm)
    for f in range(len(_ALPHAS)):
        error.rates_nm[f] = clamp(error.rates_nm[f], -most_nm, most_nm)
        error.forecasts_nm[(error.strokes + delay) % TAPS, f] = (
            error.levels_nm[f] + delay * error.rates_nm[f] - error.short_nm
        )
        error.levels_nm[f] += error.rates_nm[f]
    error.level_nm += error.rate_nm
    error.strokes += 1
    shift(error, (error.gain - 1) * (asked_nm - fed_nm))
    error.pace_nm += (fed_nm - error.pace_nm) / _PACE_MEMORY
    error.usual_jolt_nm += (error.jolt_nm - error.usual_jolt_nm) / _PACE_MEMORY
    error.jolt_nm = max(abs(asked_nm - error.pace_nm), _JOLT_FADE * error.jolt_nm)


@kernel
def shift(error: LineError, by_nm: float) -> None:
    """A change that no filter had to foresee."""
    error.level_nm, error.short_nm = error.level_nm + by_nm, error.short_nm + by_nm
    for f in range(len(_ALPHAS)):
        error.levels_nm[f] += by_nm


@kernel
def gate_nm(error: LineError) -> float:
    """A larger surprise is no ordinary error of the line.

    A move that is larger than usual may leave more. So may any move of a line that falls short: its next may be whole.
    """
    usual_nm = _GATE_SPREADS * error.spread_nm
    larger_nm = min(usual_nm / (error.usual_jolt_nm + TINY), _MOST_SHORT) * error.jolt_nm
    return max(usual_nm, larger_nm) + min(abs(1 - error.gain), _MOST_SHORT) * error.jolt_nm


@kernel
def most_nm(error: LineError) -> float:
    """No sound line that has made its moves gives a larger surprise."""
    return 2 * gate_nm(error) + _MOST_SHORT * error.jolt_nm


@kernel
def update(error: LineError, surprise_nm: float) -> float:
    """Returns what is left of the surprise."""
    measured_nm, best, error.updated = error.level_nm + surprise_nm, 0, error.strokes
    for f in range(len(_ALPHAS)):
        missed_nm = measured_nm - error.short_nm - error.forecasts_nm[error.strokes % TAPS, f]
        error.scores[f] += (missed_nm**2 - error.scores[f]) / _SCORE_MEMORY
        own_nm = measured_nm - error.levels_nm[f]
        error.levels_nm[f] += _ALPHAS[f] * own_nm
        error.rates_nm[f] += _BETAS[f] * own_nm
        stable = _ALPHAS[f] ** 2 * error.misfit <= _MOST_FEEDBACK**2 * (error.changes + _QUIET_NM**2)
        if stable and error.scores[f] + LEAST_SPREAD_NM**2 < _BETTER * error.scores[best]:
            best = f
    error.level_nm, error.rate_nm = error.levels_nm[best], error.rates_nm[best]
    return float(measured_nm - error.level_nm)


@kernel
def note_move(error: LineError, asked_nm: float, moved_nm: float) -> None:
    error.asked_change_nm, error.asked_nm = asked_nm - error.asked_nm, asked_nm
    error.moved_change_nm, error.moved_nm = moved_nm - error.moved_nm, moved_nm
    error.misfit += ((error.moved_change_nm - error.gain * error.asked_change_nm) ** 2 - error.misfit) / _MISFIT_MEMORY
    error.changes += (error.asked_change_nm**2 - error.changes) / _MISFIT_MEMORY


@kernel
def note_spread(error: LineError, surprise_nm: float) -> None:
    """A low quantile, so that late setpoints do not count even if they are half of all."""
    step = _SPREAD_STEP if abs(surprise_nm) > error.spread_nm else 1 / _SPREAD_STEP**2
    error.spread_nm = max(step * error.spread_nm, LEAST_SPREAD_NM)


@kernel
def setpoint_for_nm(error: LineError, position_nm: float, expected_nm: float, delay: float, later: int) -> float:
    """The setpoint that brings the line there, `later` strokes after the next one arrives.

    The setpoints so far put it at `expected_nm`. Beyond the delay, only the slowest filter's rate is trusted.
    """
    level_nm = error.level_nm + delay * error.rate_nm + later * error.rates_nm[0]
    return float(position_nm - level_nm + (position_nm - expected_nm - level_nm) * (1 / error.gain - 1))

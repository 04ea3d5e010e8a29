"""The delay line as the tracker knows it: where it is, and how it follows setpoints."""

import math

import numpy as np

from tracker import limits
from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import accumulate, back_substitute, cholesky_row, clamp, copy, dot
from tracker.jit.parts import Part

TAPS = limits.DELAY_STROKES + 5  # the longest delay, and a lag after it
_MOST_SPREAD = 0.5  # strokes²: sharpening for more would amplify noise
_GLITCH_STROKES = 3  # a leap that lasts longer is believed
_MOST_TRIM_NM = 1000.0
_TRIM_MEMORY = 200  # strokes: far slower than the loop, so that the two do not interact
_FIT_MEMORY, _FIT_EVERY = 2000, 128  # strokes
_LEAST_MOTION = 1e-2  # nm²: rows with less say nothing
_RIDGE = 1e-4  # of the excitation: what the setpoints did not excite keeps its value
_LEAST_EXCITATION = 0.5  # rows' worth, on the newest step
_MOST_LEFT = 0.3  # of a step, at the last tap: a line that leaves more is not following


class Response(Part):
    setpoints: Floats  # [TAPS + 1], newest first
    lag: Floats  # [TAPS]: the share of each past step that the line has yet to make
    delay: float  # the response's mean, in strokes
    spread: float  # its variance
    measured_delay: float  # 0 until metrology has shown it
    position_nm: float  # during this stroke
    moved_nm: float  # since the stroke before
    has_metrology: bool
    glitches: int  # successive readings that were not believed
    trim_nm: float  # metrology less the position that the setpoints imply
    row: Floats  # [TAPS past steps; 1; the distance left]
    rows: int
    covariance: Floats
    factor: Floats

    def __init__(self) -> None:
        self.setpoints, self.lag, self.row = np.zeros(TAPS + 1), np.zeros(TAPS), np.zeros(TAPS + 2)
        self.covariance, self.factor = np.zeros((2, TAPS + 2, TAPS + 2))


@kernel
def assume_response(response: Response, delay: int, lag_strokes: float) -> None:
    """A pure delay, and then a smooth lag of that mean."""
    for j in range(TAPS):
        after = j + 1 - delay
        response.lag[j] = 1.0 if after < 0 else 0.0
        if after >= 0 and lag_strokes > 0:
            response.lag[j] = clamp(0.5 + (lag_strokes - after - 0.5) / (1 + lag_strokes), 0.0, 1.0)
    _summarise(response)


@kernel
def _summarise(response: Response) -> None:
    mean = square = 1.0
    for j in range(TAPS):
        mean += response.lag[j]
        square += (2 * j + 3) * response.lag[j]
    response.delay, response.spread = clamp(mean, 1.0, float(TAPS)), clamp(square - mean**2, 0.0, _MOST_SPREAD)


@kernel
def expected_nm(response: Response) -> float:
    """Where the setpoints so far put the line during the next stroke."""
    setpoints = response.setpoints
    position_nm = setpoints[0] + response.trim_nm
    for j in range(TAPS):
        position_nm -= response.lag[j] * (setpoints[j] - setpoints[j + 1])
    return float(position_nm)


@kernel
def read_metrology(response: Response, reading_nm: float, plausible_nm: float) -> None:
    """Set this stroke's position from metrology, unless that is missing (NaN) or leaps briefly."""
    position_nm, present = expected_nm(response), not math.isnan(reading_nm)
    leap_nm = min(abs(reading_nm - position_nm), abs(reading_nm - response.position_nm))
    leaps = present and response.has_metrology and leap_nm > plausible_nm
    response.glitches = response.glitches + 1 if leaps and response.glitches < _GLITCH_STROKES else 0
    if present and not response.glitches:
        position_nm = reading_nm
    response.moved_nm, response.position_nm = position_nm - response.position_nm, position_nm
    response.has_metrology = present


@kernel
def identify(response: Response) -> None:
    """Fit the line's response to its metrology. Call before this stroke's setpoint is pushed."""
    row, setpoints = response.row, response.setpoints
    if response.moved_nm == 0:  # a line at the end of its travel must not wind the trim up
        return
    for j in range(TAPS):
        row[j] = setpoints[j] - setpoints[j + 1]
    row[TAPS], row[TAPS + 1] = 1.0, setpoints[0] - response.position_nm
    # Each stroke counts alike, so that the slew-limited moves of a search do not dominate.
    motion = dot(row[:TAPS], row) + (row[TAPS + 1] + response.trim_nm) ** 2
    accumulate(response.covariance, row, 1 / (motion + _LEAST_MOTION), 1 - 1 / _FIT_MEMORY)
    trim_nm = response.trim_nm + (response.position_nm - expected_nm(response)) / _TRIM_MEMORY
    response.trim_nm = clamp(trim_nm, -_MOST_TRIM_NM, _MOST_TRIM_NM)
    response.rows += 1
    if response.rows % _FIT_EVERY == 0:
        _fit(response)


@kernel
def _fit(response: Response) -> None:
    factor, covariance, target = response.factor, response.covariance, TAPS + 1
    for i in range(target + 1):
        copy(covariance[i], factor[i, : i + 1])
    excitation = covariance[0, 0]
    ridge = _RIDGE * max(excitation, _RIDGE)
    for j in range(TAPS):
        factor[j, j] += ridge
        factor[target, j] += ridge * response.lag[j]
        factor[target, target] += ridge * response.lag[j] ** 2
    for i in range(target + 1):
        cholesky_row(factor, i)
    unexplained = factor[target, target] ** 2
    back_substitute(factor)
    lag = factor[target, :TAPS]
    follows = abs(lag[TAPS - 1]) < _MOST_LEFT and dot(lag, lag) < 2 * TAPS
    if excitation > _LEAST_EXCITATION and unexplained < 2 * excitation and follows:
        copy(lag, response.lag)
        _summarise(response)
        response.measured_delay = response.delay

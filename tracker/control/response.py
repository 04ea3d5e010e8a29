"""The delay line as the tracker knows it: how it follows setpoints."""

import numpy as np

from tracker import limits
from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import accumulate, back_substitute, cholesky_row, clamp, copy, dot
from tracker.jit.parts import Part

TAPS = limits.DELAY_STROKES + 5  # the longest delay, and a lag after it
_MOST_SPREAD = 0.5  # strokes²: sharpening for more would amplify noise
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
    measured_delay: float  # 0 until metrology or a probe has shown it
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
    position_nm = setpoints[0]
    for j in range(TAPS):
        position_nm -= response.lag[j] * (setpoints[j] - setpoints[j + 1])
    return float(position_nm)


@kernel
def unevenness_nm(response: Response) -> float:
    """The range of the recent steps: how far a delay that is not as assumed can change the line's error in a stroke."""
    setpoints = response.setpoints
    low_nm = high_nm = setpoints[0] - setpoints[1]
    for j in range(1, TAPS):
        low_nm, high_nm = min(low_nm, setpoints[j] - setpoints[j + 1]), max(high_nm, setpoints[j] - setpoints[j + 1])
    return float(high_nm - low_nm)


@kernel
def identify(response: Response, position_nm: float) -> None:
    """Fit the line's response to its metrology. Call before this stroke's setpoint is pushed."""
    row, setpoints = response.row, response.setpoints
    for j in range(TAPS):
        row[j] = setpoints[j] - setpoints[j + 1]
    row[TAPS], row[TAPS + 1] = 1.0, setpoints[0] - position_nm
    # Each stroke counts alike, so that the slew-limited moves of a search do not dominate.
    motion = dot(row[:TAPS], row) + row[TAPS + 1] ** 2
    accumulate(response.covariance, row, 1 / (motion + _LEAST_MOTION), 1 - 1 / _FIT_MEMORY)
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

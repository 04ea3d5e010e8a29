"""The delay line as the tracker knows it: how it follows setpoints."""

import math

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
_LEAST_SHARE = 0.02  # of a step, in one stroke: hysteresis leaves a tail of smaller ones, and that is no delay
_MOST_UNEXPLAINED = 0.1  # of the moves' power: the setpoints answer the line's own wander, which biases a poor fit
_RINGING_SHARE = 0.1  # of a step: if the last taps add more, the line still rings
_MOST_POWER = 2.0  # in the shares' squares: a line with more would ring for too long to be fitted
_LEAST_GAIN = 0.3  # of a step, by the last tap: a line that makes less is not following


class Response(Part):
    setpoints: Floats  # [TAPS + 1], newest first
    lag: Floats  # [TAPS]: the share of each past step that the line has yet to make
    delay: float  # the response's mean, in strokes
    spread: float  # its variance
    onset: int  # the past step with which its motion rises most sharply
    measured_delay: float  # 0 until metrology or a probe has shown it
    row: Floats  # [TAPS past steps; 1; the line's move]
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
    response.onset = delay - 1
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
def through_nm(response: Response, dithers_nm: Floats) -> float:
    """How much of a dither the line should show in this stroke. `dithers_nm` are those that were sent, newest first."""
    total_nm, left = 0.0, 1.0
    for j in range(TAPS):
        total_nm, left = total_nm + (left - response.lag[j]) * dithers_nm[j], response.lag[j]
    return total_nm


@kernel
def unevenness_nm(response: Response) -> float:
    """The range of the recent steps: how far a delay that is not as assumed can change the line's error in a stroke."""
    setpoints = response.setpoints
    low_nm = high_nm = setpoints[0] - setpoints[1]
    for j in range(1, TAPS):
        low_nm, high_nm = min(low_nm, setpoints[j] - setpoints[j + 1]), max(high_nm, setpoints[j] - setpoints[j + 1])
    return float(high_nm - low_nm)


@kernel
def identify(response: Response, moved_nm: float) -> None:
    """Fit the line's response to its metrology. Call before this stroke's setpoint is pushed.

    Moves are fitted, and not positions, so that the line's slow errors play no part.
    """
    row, setpoints = response.row, response.setpoints
    for j in range(TAPS):
        row[j] = setpoints[j] - setpoints[j + 1]
    row[TAPS], row[TAPS + 1] = 1.0, moved_nm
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
        share = (response.lag[j - 1] if j else 1.0) - response.lag[j]
        factor[j, j] += ridge
        factor[target, j] += ridge * share
        factor[target, target] += ridge * share**2
    for i in range(target + 1):
        cholesky_row(factor, i)
    unexplained = factor[target, target] ** 2
    back_substitute(factor)
    shares, total = factor[target, :TAPS], 0.0
    for j in range(TAPS):
        shares[j] = shares[j] if abs(shares[j]) > _LEAST_SHARE else 0.0
    for j in range(TAPS):
        total += shares[j] * _taper(j, _onset(shares))
    follows = total > _LEAST_GAIN and dot(shares, shares) < _MOST_POWER * total**2
    if excitation > _LEAST_EXCITATION and unexplained < _MOST_UNEXPLAINED * covariance[target, target] and follows:
        take_response(response, shares)


@kernel
def take_response(response: Response, shares: Floats) -> None:
    """From the share of a step that is made in each stroke. What they lack of a whole step is the line's own error."""
    onset, total, moment = _onset(shares), 0.0, 0.0
    for j in range(TAPS):
        total, moment = total + shares[j] * _taper(j, onset), moment + (j + 1) * shares[j] * _taper(j, onset)
    whole = 0.0
    for j in range(TAPS):
        whole += shares[j]
    whole = whole if abs(whole - total) < _RINGING_SHARE * total else total
    for j in range(TAPS):
        response.lag[j] = (response.lag[j - 1] if j else 1.0) - shares[j] / whole
    _summarise(response)
    response.onset, response.delay = onset, clamp(moment / total, 1.0, float(TAPS))
    response.measured_delay = response.delay


@kernel
def _onset(shares: Floats) -> int:
    onset, sharpest = 0, shares[0]
    for j in range(1, TAPS):
        if shares[j] - shares[j - 1] > sharpest:
            onset, sharpest = j, shares[j] - shares[j - 1]
    return onset


@kernel
def _taper(tap: int, onset: int) -> float:
    """A Hann window, since the sum and the mean of a response that is cut off while it rings could be anything."""
    return (1 + math.cos(math.pi * max(tap - onset, 0) / TAPS)) / 2

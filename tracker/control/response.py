"""The delay line as the tracker knows it: where it is, and how it follows setpoints."""

import math
from typing import NamedTuple

import numpy as np

from tracker import limits
from tracker.arrays import Floats, Scalars
from tracker.jit.compiler import kernel
from tracker.jit.linear import accumulate, back_substitute, cholesky_row, copy, dot, push

TAPS = limits.DELAY_STROKES + 5
_FIT_EVERY = 128  # strokes
_GLITCH_STROKES = 3
_MOST_TRIM_NM = 1000.0


class LineState(Scalars):
    position_nm: float  # during this stroke
    moved_nm: float  # since the stroke before
    has_metrology: bool
    glitches: int  # successive readings that were not believed
    trim_nm: float  # metrology less the position that the setpoints imply
    delay: float  # the response's mean, in strokes
    spread: float  # its variance
    measured_delay: float  # 0 until metrology has shown it
    rows: int


class Line(NamedTuple):
    s: LineState
    setpoints: Floats  # [TAPS + 1], newest first
    lag: Floats  # [TAPS]: the share of each past step that the line has yet to make
    row: Floats  # [TAPS past steps; 1; the distance left]
    covariance: Floats
    factor: Floats


def new_line() -> Line:
    size = TAPS + 2
    return Line(
        LineState.new(),
        np.zeros(TAPS + 1),
        np.zeros(TAPS),
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros((size, size)),
    )


@kernel
def assume_response(line: Line, delay: int, lag_strokes: float) -> None:
    """A pure delay, and then a smooth lag of that mean."""
    for j in range(TAPS):
        after = j + 1 - delay
        line.lag[j] = 1.0 if after < 0 else 0.0
        if after >= 0 and lag_strokes > 0:
            line.lag[j] = min(max(0.5 + (lag_strokes - after - 0.5) / (1 + lag_strokes), 0.0), 1.0)
    _summarise(line)


@kernel
def _summarise(line: Line) -> None:
    mean = square = 1.0
    for j in range(TAPS):
        mean += line.lag[j]
        square += (2 * j + 3) * line.lag[j]
    line.s.delay = min(max(mean, 1.0), float(TAPS))
    line.s.spread = min(max(square - mean**2, 0.0), 0.5)


@kernel
def expected_nm(line: Line) -> float:
    """Where the setpoints so far put the line during the next stroke."""
    position = line.setpoints[0] + line.s.trim_nm
    for j in range(TAPS):
        position -= line.lag[j] * (line.setpoints[j] - line.setpoints[j + 1])
    return float(position)


@kernel
def locate(line: Line, metrology_nm: float, plausible_nm: float) -> None:
    """Set this stroke's position from metrology, unless that is missing (NaN) or leaps briefly."""
    s, position = line.s, expected_nm(line)
    present = not math.isnan(metrology_nm)
    leaps = (
        present
        and s.has_metrology
        and min(abs(metrology_nm - position), abs(metrology_nm - s.position_nm)) > plausible_nm
    )
    s.glitches = s.glitches + 1 if leaps and s.glitches < _GLITCH_STROKES else 0
    if present and not s.glitches:
        position = metrology_nm
    s.moved_nm, s.position_nm, s.has_metrology = position - s.position_nm, position, present


@kernel
def identify(line: Line) -> None:
    """Fit the line's response to its metrology. Call before this stroke's setpoint is pushed."""
    s, row = line.s, line.row
    if s.moved_nm == 0:  # a line at the end of its travel must not wind the trim up
        return
    for j in range(TAPS):
        row[j] = line.setpoints[j] - line.setpoints[j + 1]
    row[TAPS], row[TAPS + 1] = 1.0, line.setpoints[0] - s.position_nm
    # Each stroke counts alike, so that the slew-limited moves of a search do not dominate.
    accumulate(line.covariance, row, 1 / (dot(row[:TAPS], row) + (row[TAPS + 1] + s.trim_nm) ** 2 + 1e-2), 1 - 1 / 2000)
    s.trim_nm = min(max(s.trim_nm + (s.position_nm - expected_nm(line)) / 200, -_MOST_TRIM_NM), _MOST_TRIM_NM)
    s.rows += 1
    if s.rows % _FIT_EVERY == 0:
        _fit(line)


@kernel
def _fit(line: Line) -> None:
    factor, covariance = line.factor, line.covariance
    for i in range(TAPS + 2):
        copy(covariance[i], factor[i, : i + 1])
    excitation = covariance[0, 0]
    ridge = 1e-4 * excitation + 1e-9
    for j in range(TAPS):  # what the setpoints did not excite keeps its value
        factor[j, j] += ridge
        factor[TAPS + 1, j] += ridge * line.lag[j]
        factor[TAPS + 1, TAPS + 1] += ridge * line.lag[j] ** 2
    for i in range(TAPS + 2):
        cholesky_row(factor, i)
    unexplained = factor[TAPS + 1, TAPS + 1] ** 2
    back_substitute(factor)
    lag = factor[TAPS + 1, :TAPS]
    follows = abs(lag[TAPS - 1]) < 0.3 and dot(lag, lag) < 2 * TAPS
    if excitation > 0.5 and unexplained < 2 * excitation and follows:
        copy(lag, line.lag)
        _summarise(line)
        line.s.measured_delay = line.s.delay


@kernel
def command(line: Line, setpoint_nm: float) -> None:
    push(line.setpoints, setpoint_nm)

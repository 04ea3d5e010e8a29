"""What a sweep's long dwells show before any model is fitted: when the lines move, and so where they were."""

import warnings
from typing import NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats, Integers
from tracker.calibration.sweep_data import LEAST_STROKES, SweepData
from tracker.errors import InputError

LONG_DWELL = 16  # strokes: longer than any delay and settling
LATE_REMEDY = "Free a CPU, or set [realtime] for the daemon"
_LEAST_QUICK = LEAST_STROKES // 2  # strokes: the shortest sweep has this many, even if answers come late
_MOVING_SHARE = 0.03  # of the change that a step makes in the picture: less is the line's last creep
_SURE_SIGMAS = 6.0
_LEAST_GAIN = 0.1  # of metrology to setpoints: under it the reading does not follow
_LEAST_SHARE = 0.04  # of a response's peak: hysteresis leaves a tail of less, and that is no delay
_MOST_TIMING_STEPS = 1000
_ALIKE_SHARE = 0.3  # of a step: a line's own errors part two moves by less, and a late setpoint by all of it


class Metrology(NamedTuple):
    """How one line's reading follows a setpoint that comes in time."""

    gain: float
    delay_strokes: float
    first_lag: int


class _Moves(NamedTuple):
    """How one line's reading follows each long step, whenever its setpoint came."""

    steps_nm: Floats  # [step]
    moved_nm: Floats  # [step, lag]; NaN with no reading
    large: Integers  # the steps that show their timing clearly
    gain: float
    noise: float  # as a share of such a step


class Timing(NamedTuple):
    first_lag: int  # strokes from a setpoint to the first picture that it changes
    settled_lag: int  # and to the first in which the line is still again
    metrology: list[Metrology | None]  # [telescope]; None with no metrology, or no line
    late_share: float = 0.0  # of the steps: those that the metrology shows to have come at another time than usual

    @property
    def follows(self) -> bool:
        """Whether metrology can give the positions."""
        found = [line for line in self.metrology if line]
        return bool(found) and all(abs(line.gain) > _LEAST_GAIN for line in found)


def _earlier(data: SweepData, values: Floats, lag: int) -> Floats:
    """The values of that many strokes before, or else of the last stroke that is there."""
    return np.asarray(values[np.maximum(np.searchsorted(data.times, data.times - lag, "right") - 1, 0)])


def _steps(data: SweepData) -> Flags:
    return np.asarray(np.diff(data.setpoints_nm, axis=0, prepend=data.setpoints_nm[:1]).any(axis=1))


def find_timing(data: SweepData) -> Timing:
    """Raises InputError if the picture does not answer the line.

    The pictures and every line's readings are timed on the same steps, all of which came in time. A mixture would
    give them different lags, and each picture the position of another.
    """
    at = np.flatnonzero(_steps(data))
    at = at[:-1][(np.diff(at) >= LONG_DWELL) & (np.diff(data.times[at]) == np.diff(at))][:_MOST_TIMING_STEPS]
    at = at[data.times[at + LONG_DWELL] - data.times[at] == LONG_DWELL]
    if len(at) < LONG_DWELL:
        raise InputError(
            "the line made too few steps: this is no sweep, control.limit_nm leaves it no room, or most strokes were "
            "lost or answered late"
        )
    lines = [_line_moves(data, line, at) for line in range(data.setpoints_nm.shape[1])]
    prompt, late = _sort_steps([line for line in lines if line and abs(line.gain) > _LEAST_GAIN], len(at))
    metrology = [_metrology(line, prompt) if line else None for line in lines]
    moving = _moving_lags(data, at[prompt] if prompt.any() else at)
    late_share = float(late.sum() / max((late | prompt).sum(), 1))
    timing = Timing(int(moving.min(initial=LONG_DWELL)), int(moving.max(initial=0)), metrology, late_share)
    if len(moving):
        return timing
    if timing.follows:
        raise InputError(
            "there is no fringe within five wavelengths of the line: check the light, and find the fringe first, "
            "with `ctl close` and then `ctl open`"
        )
    if any(metrology):
        raise InputError(
            "the delay line does not move: its metrology ignores the setpoints. Check that the controller runs, "
            f"and that setpoints are not over {LONG_DWELL} strokes late"
        )
    raise InputError(
        "the picture ignores the setpoints: there is no fringe nearby, the delay line does not move, or most setpoints "
        "come late"
    )


def _moving_lags(data: SweepData, at: Integers) -> Integers:
    """The lags after these steps at which the picture changes."""
    scale = 1 / (data.electrons[at[0] : at[-1] + LONG_DWELL : LONG_DWELL].var(axis=0) + 1e-12)
    change = np.array(
        [
            ((data.electrons[at + lag] - data.electrons[at + lag - 1]) ** 2 * scale).mean(axis=(1, 2, 3))
            for lag in range(1, LONG_DWELL + 1)
        ]
    )
    means, errors = change.mean(axis=1), change.std(axis=1) / np.sqrt(len(at))
    excess = means - np.median(means)
    return np.flatnonzero((excess > _SURE_SIGMAS * np.median(errors)) & (excess > _MOVING_SHARE * excess.max())) + 1


def _line_moves(data: SweepData, line: int, at: Integers) -> _Moves | None:
    setpoints, readings = data.setpoints_nm[:, line], data.readings_nm[:, line]
    if np.isfinite(readings).mean() < 0.5 or not np.ptp(setpoints):
        return None
    steps_nm = setpoints[at] - setpoints[at - 1]
    moved_nm = readings[at[:, None] + np.arange(LONG_DWELL + 1)] - readings[at, None]
    large = np.flatnonzero((np.abs(steps_nm) >= np.median(np.abs(steps_nm))) & (steps_nm != 0))
    shares = moved_nm[large] / steps_nm[large, None]
    with warnings.catch_warnings(action="ignore"):  # about lags with no reading
        gain, noise = np.nanmedian(shares[:, -1]), np.nanmedian(np.abs(np.diff(shares)))
    return _Moves(steps_nm, moved_nm, large, float(np.nan_to_num(gain)), float(noise))


def _sort_steps(lines: list[_Moves], count: int) -> tuple[Flags, Flags]:
    """Which steps the lines took in their usual way, and which in another. Small ones show neither.

    The usual step is the one that most others resemble. One serves all the lines: if half of the setpoints come a
    stroke late, each line alone might take either half for usual.
    """
    differ, compared = np.zeros((count, count), bool), np.zeros((count, count))
    for line in lines:
        shares, pairs = line.moved_nm[line.large] / line.steps_nm[line.large, None], np.ix_(line.large, line.large)
        alike = _ALIKE_SHARE * abs(line.gain) + _SURE_SIGMAS * line.noise
        differ[pairs] |= (np.abs(shares[:, None] - shares) > alike).any(axis=2)
        compared[pairs] += np.isfinite(shares).astype(float) @ np.isfinite(shares).T
    usual = np.argmax((~differ * compared).sum(axis=1))
    return ~differ[usual] & (compared[usual] > 0), differ[usual]


def _metrology(line: _Moves, prompt: Flags) -> Metrology:
    if abs(line.gain) <= _LEAST_GAIN:
        return Metrology(line.gain, 0.0, 0)
    steps_nm, moved_nm = line.steps_nm[prompt], line.moved_nm[prompt]
    with np.errstate(invalid="ignore"):  # at lags with no reading
        shares = steps_nm @ np.nan_to_num(moved_nm) / (steps_nm**2 @ np.isfinite(moved_nm))
    response = np.nan_to_num(np.diff(shares, prepend=0.0))
    response *= np.abs(response) > _LEAST_SHARE * np.abs(response).max()
    first = int(np.argmax(np.abs(response) > np.sqrt(_MOVING_SHARE) * np.abs(response).max()))
    gain = float(response.sum()) or line.gain
    return Metrology(gain, float(response @ np.arange(len(response)) / gain), first)


def positions_nm(data: SweepData, timing: Timing) -> tuple[Floats, Flags]:
    """Each line's position during each picture, and the strokes to fit, in which all were still."""
    columns = []
    for line, metrology in enumerate(timing.metrology):
        if metrology and timing.follows:
            columns.append(_earlier(data, data.readings_nm[:, line], timing.first_lag - metrology.first_lag))
        else:
            columns.append(_earlier(data, data.setpoints_nm[:, line], timing.first_lag))
    positions = np.column_stack(columns)
    still = np.isfinite(positions).all(axis=1) & (data.times > LONG_DWELL)
    for lag in range(timing.first_lag, timing.settled_lag):
        still &= ~np.isin(data.times - lag, data.times[_steps(data)])
    still &= (
        _earlier(data, data.times.astype(float), LONG_DWELL // 4) == data.times - LONG_DWELL // 4
    )  # no gap just before
    return positions, still & _quick(data)


def _quick(data: SweepData) -> Flags:
    """Those outside the long dwells, or all if there is little else.

    Long dwells cross the range so slowly that drift can pass for an error of the response, and so spoil its scale.
    """
    steps = _steps(data)
    dwells = np.diff(data.times[steps], prepend=data.times[0] - LONG_DWELL, append=data.times[-1] + 1)
    quick = dwells[np.cumsum(steps)] < LONG_DWELL
    return quick if quick.sum() >= _LEAST_QUICK else np.ones_like(quick)

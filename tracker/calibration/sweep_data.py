"""A sweep's strokes, and what they show before any model is fitted: the loop's timing, and where the fringe is."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats, Integers, Singles
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.model import all_detector_arrays
from tracker.protocol.numbering import strokes_between, was_corrupt
from tracker.protocol.strokes import Stroke

LONG_DWELL = 16  # strokes: longer than any delay and settling
LEAST_STROKES = 1000
_LEAST_QUICK = LEAST_STROKES // 2  # strokes: the shortest sweep has this many, even if answers come late
_SATURATED_SHARE = 1e-3  # of the strokes: fewer are cosmic rays
_MOVING_SHARE = 0.03  # of the change that a step makes in the picture: less is the line's last creep
_SURE_SIGMAS = 6.0
_LEAST_GAIN = 0.1  # of metrology to setpoints: under it the reading does not follow
_LEAST_SHARE = 0.04  # of a response's peak: hysteresis leaves a tail of less, and that is no delay
_MOST_TIMING_STEPS = 1000


@dataclass(frozen=True)
class SweepData:
    """Arrays are [stroke, ...]. A telescope with no delay line has zeros."""

    times: Integers  # in strokes, rising
    electrons: Singles  # [stroke, bin, baseline, channel], in the order of a forward stroke
    setpoints_nm: Floats  # [stroke, telescope]: the answer to that stroke
    readings_nm: Floats  # likewise; NaN with no metrology


class Metrology(NamedTuple):
    """How one line's reading follows its setpoints."""

    gain: float
    delay_strokes: float
    first_lag: int


class Timing(NamedTuple):
    first_lag: int  # strokes from a setpoint to the first picture that it changes
    settled_lag: int  # and to the first in which the line is still again
    metrology: list[Metrology | None]  # [telescope]; None with no metrology, or no line

    @property
    def follows(self) -> bool:
        """Whether metrology can give the positions."""
        found = [line for line in self.metrology if line]
        return bool(found) and all(abs(line.gain) > _LEAST_GAIN for line in found)


def _well_numbered(strokes: Iterable[tuple[Stroke, list[float]]]) -> Iterator[tuple[Stroke, list[float]]]:
    """A stroke whose number is corrupt is left out, like a lost one."""
    before = None
    for answered, following in pairwise(chain(strokes, [None])):
        if answered and not (
            following and before and was_corrupt(before.number, answered[0].number, following[0].number)
        ):
            before = answered[0]
            yield answered


def gather(strokes: Iterable[tuple[Stroke, list[float]]], settings: Settings) -> SweepData:
    """From each stroke and the setpoints that answered it. Raises InputError if they saturate, or are too few."""
    config, (bias, gain, _, saturation) = settings.config, all_detector_arrays(settings)
    good = ~np.isin(np.arange(config.instrument.channel_count), config.instrument.bad_channels)
    times, pictures, setpoints, readings, saturated, last = [0], [], [], [], 0, None
    for stroke, setpoints_nm in _well_numbered(strokes):
        if last is not None:
            gap = strokes_between(last, stroke.number)
            if not 0 <= gap < LEAST_STROKES:
                raise InputError("the camera restarted or stopped during the sweep: sweep again")
            times.append(times[-1] + 1 + gap)
        last, counts = stroke.number, stroke.counts.reshape(config.modulation.bins, len(config.pairs), -1)
        saturated += bool(((counts >= np.minimum(saturation, stroke.full_scale_adu)) & good).any())
        backward = config.modulation.waveform == "triangle" and stroke.number % 2
        pictures.append((((counts[::-1] if backward else counts) - bias) * gain).astype(np.float32))
        setpoints.append(setpoints_nm)
        readings.append(stroke.delay_line_nm)
    if len(pictures) < LEAST_STROKES:
        raise InputError(f"a sweep needs at least {LEAST_STROKES} strokes, and this one has {len(pictures)}")
    if saturated > _SATURATED_SHARE * len(pictures):
        raise InputError(f"the camera saturates in {saturated / len(pictures):.1%} of the strokes: dim the lamp")

    def by_telescope(values: list[list[float]] | list[float]) -> Floats:
        array = np.array(values, float).reshape(len(pictures), -1)
        return np.pad(array, ((0, 0), (config.telescope_count - array.shape[1], 0)))

    electrons = np.empty((len(pictures), *pictures[0].shape), np.float32)
    data = SweepData(np.array(times), electrons, by_telescope(setpoints), by_telescope(readings))
    for row in reversed(range(len(pictures))):  # so that they are never in memory twice
        electrons[row] = pictures.pop()
    return data


def _earlier(data: SweepData, values: Floats, lag: int) -> Floats:
    """The values of that many strokes before, or else of the last stroke that is there."""
    return np.asarray(values[np.maximum(np.searchsorted(data.times, data.times - lag, "right") - 1, 0)])


def _steps(data: SweepData) -> Flags:
    return np.asarray(np.diff(data.setpoints_nm, axis=0, prepend=data.setpoints_nm[:1]).any(axis=1))


def find_timing(data: SweepData) -> Timing:
    """From the long dwells. Raises InputError if the picture does not answer the line."""
    metrology = [_follow(data, line) for line in range(data.setpoints_nm.shape[1])]
    at = np.flatnonzero(_steps(data))
    at = at[:-1][(np.diff(at) >= LONG_DWELL) & (np.diff(data.times[at]) == np.diff(at))][:_MOST_TIMING_STEPS]
    if len(at) < LONG_DWELL:
        raise InputError("the line made too few steps: this is no sweep, or control.limit_nm leaves it no room")
    scale = 1 / (data.electrons[at].var(axis=0) + 1e-12)
    change = np.array(
        [
            ((data.electrons[at + lag] - data.electrons[at + lag - 1]) ** 2 * scale).mean(axis=(1, 2, 3))
            for lag in range(1, LONG_DWELL + 1)
        ]
    )
    means, errors = change.mean(axis=1), change.std(axis=1) / np.sqrt(len(at))
    excess = means - np.median(means)
    moving = np.flatnonzero((excess > _SURE_SIGMAS * np.median(errors)) & (excess > _MOVING_SHARE * excess.max())) + 1
    timing = Timing(int(moving.min(initial=LONG_DWELL)), int(moving.max(initial=0)), metrology)
    if len(moving):
        return timing
    if timing.follows:
        raise InputError(
            "there is no fringe within five wavelengths of the line: check the light, and find the fringe first"
        )
    if any(metrology):
        raise InputError(
            "the delay line does not move: its metrology ignores the setpoints. Check that the controller runs"
        )
    raise InputError("the picture ignores the setpoints: there is no fringe nearby, or the delay line does not move")


def _follow(data: SweepData, line: int) -> Metrology | None:
    setpoints, readings = data.setpoints_nm[:, line], data.readings_nm[:, line]
    known = np.isfinite(readings)
    if known.mean() < 0.5 or not np.ptp(setpoints):
        return None
    # Steps are fitted, and not positions, since a line's slow errors would pass for a long delay.
    past = np.column_stack([_earlier(data, setpoints, lag) for lag in range(LONG_DWELL + 1)])[known]
    response = np.linalg.lstsq(np.diff(past, axis=0), np.diff(readings[known]))[0]
    response *= np.abs(response) > _LEAST_SHARE * np.abs(response).max()
    gain = float(response.sum())
    if abs(gain) <= _LEAST_GAIN:
        return Metrology(gain, 0.0, 0)
    first = int(np.argmax(np.abs(response) > np.sqrt(_MOVING_SHARE) * np.abs(response).max()))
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


def find_packet_nm(electrons: Singles, position_nm: Floats, wavelength_nm: float) -> float:
    """The position at which all the channels swing together. `electrons` is [stroke, bin, channel]."""
    swing = ((electrons - electrons.mean(axis=0)) / (electrons.std(axis=0) + 1e-12)).sum(axis=2)
    power, trials = (swing**2).sum(axis=1), np.linspace(position_nm.min(), position_nm.max(), 200)
    near = (np.exp(-(((position_nm - trial) / wavelength_nm) ** 2)) for trial in trials)
    # The added weight keeps a few strokes at the end of the range from winning by chance.
    return float(trials[np.argmax([weight @ power / (weight.sum() + len(power) / len(trials)) for weight in near])])

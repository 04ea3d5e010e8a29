"""A sweep's strokes, and where among them the fringe is."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from tracker.arrays import Floats, Integers, Singles
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.model import all_detector_arrays
from tracker.protocol.numbering import strokes_between, was_corrupt
from tracker.protocol.strokes import Stroke

LEAST_STROKES = 1000
_SATURATED_SHARE = 1e-3  # of the strokes: fewer are cosmic rays
_LONGEST_GAP = 300_000  # strokes: a stall of half a minute at 10 kHz


@dataclass(frozen=True)
class SweepData:
    """Arrays are [stroke, ...]. A telescope with no delay line has zeros."""

    times: Integers  # in strokes, rising
    electrons: Singles  # [stroke, bin, baseline, channel], in the order of a forward stroke
    setpoints_nm: Floats  # [stroke, telescope]: the answer to that stroke
    readings_nm: Floats  # likewise; NaN with no metrology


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
            if not 0 <= gap < _LONGEST_GAP:
                raise InputError("the camera restarted or stopped during the sweep: sweep again")
            times.append(times[-1] + 1 + gap)
        last, counts = stroke.number, stroke.counts.reshape(config.modulation.bins, len(config.pairs), -1)
        saturated += bool(((counts >= np.minimum(saturation, stroke.full_scale_adu)) & good).any())
        backward = config.modulation.waveform == "triangle" and stroke.number % 2
        pictures.append((((counts[::-1] if backward else counts) - bias) * gain).astype(np.float32))
        setpoints.append(setpoints_nm)
        readings.append(stroke.delay_line_nm)
    if len(pictures) < LEAST_STROKES:
        raise InputError(
            f"a sweep needs at least {LEAST_STROKES} strokes, and this one has {len(pictures)}: raise --strokes"
        )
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


def find_packet_nm(electrons: Singles, position_nm: Floats, wavelength_nm: float) -> float:
    """The position at which all the channels swing together. `electrons` is [stroke, bin, channel]."""
    swing = ((electrons - electrons.mean(axis=0)) / (electrons.std(axis=0) + 1e-12)).sum(axis=2)
    power, trials = (swing**2).sum(axis=1), np.linspace(position_nm.min(), position_nm.max(), 200)
    near = (np.exp(-(((position_nm - trial) / wavelength_nm) ** 2)) for trial in trials)
    # The added weight keeps a few strokes at the end of the range from winning by chance.
    return float(trials[np.argmax([weight @ power / (weight.sum() + len(power) / len(trials)) for weight in near])])

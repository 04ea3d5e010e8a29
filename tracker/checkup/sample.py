"""Listening to the camera for a moment. Nothing here binds a socket or writes a stream, so nothing can move."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tracker.arrays import Floats, Integers
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.model import all_detector_arrays
from tracker.optics.pixels import load_pixel_map
from tracker.protocol.counters import Counters
from tracker.protocol.images import UNUSABLE_ADU, ImageSummer
from tracker.protocol.strokes import Stroke
from tracker.service.listen import Listener

LEAST_STROKES = 40  # that can show the noise
_MOST_SAMPLES = 2**23  # to bound the memory

Heard = tuple[Stroke, float]  # and when it came, in seconds


@dataclass(frozen=True)
class Sample:
    """Arrays are [stroke, ...]. Images are summed, but saturation is that of their pixels."""

    strokes: list[Stroke]
    electrons: Floats  # [stroke, bin, baseline × channel], in a forward stroke's order; NaN where saturated or bad
    heard_s: Floats
    peaks_adu: Floats  # the highest count
    saturated: Integers  # how many counts are at the limit
    counted: int  # and how many a stroke has
    limit_adu: float  # the lowest, or infinity
    counters: Counters


def listen(settings: Settings, seconds: float, timeout_s: float) -> Sample:
    """Raises InputError if not one stroke comes."""
    most = max(_MOST_SAMPLES // int(np.prod(settings.config.shape)), LEAST_STROKES)
    with Listener(settings, raw=True) as listener:

        def heard() -> Iterator[Heard]:
            stroke, began_s = listener.next(timeout_s), time.monotonic()
            for count in range(1, most + 1):
                yield stroke, time.monotonic()
                if count >= LEAST_STROKES and time.monotonic() - began_s > seconds:
                    return
                try:
                    stroke = listener.next(timeout_s)
                except InputError:
                    return

        return take_sample(settings, heard(), listener.counters)


def take_sample(settings: Settings, heard: Iterable[Heard], counters: Counters) -> Sample:
    config, pixels = settings.config, load_pixel_map(settings)
    summer = ImageSummer(pixels, config.shape) if pixels else None
    bias, gain, _, saturation = all_detector_arrays(settings).reshape(4, -1)
    good = np.tile(~np.isin(np.arange(config.shape[-1]), config.instrument.bad_channels), len(config.pairs))
    places, limits_adu = (pixels.places, pixels.saturation_adu) if pixels else (np.flatnonzero(good), saturation[good])
    strokes, pictures, rows = [], [], []
    for stroke, heard_s in heard:
        read = stroke.counts.reshape(len(stroke.counts), -1)[:, places]
        limit_adu = np.minimum(limits_adu, stroke.full_scale_adu)
        rows.append((heard_s, np.nan_to_num(read).max(), np.count_nonzero(read >= limit_adu), limit_adu.min()))
        if summer:
            counts = summer.sum(stroke.counts, stroke.full_scale_adu)
            stroke = stroke._replace(counts=counts, full_scale_adu=UNUSABLE_ADU)
        strokes.append(stroke._replace(counts=np.array(stroke.counts, float)))
        counts = strokes[-1].counts.reshape(config.modulation.bins, -1)
        valid = good & (counts < np.minimum(saturation, stroke.full_scale_adu))
        backward = config.modulation.waveform == "triangle" and stroke.number % 2
        pictures.append(np.where(valid, (counts - bias) * gain, np.nan)[:: -1 if backward else 1])
    times_s, peaks_adu, saturated, lowest_adu = np.array(rows).T
    return Sample(
        strokes, np.array(pictures), times_s, peaks_adu, saturated.astype(int), read.size, lowest_adu.min(), counters
    )

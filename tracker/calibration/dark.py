"""Measuring bias and read noise from strokes taken with the shutter closed."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from tracker.arrays import Array, Floats
from tracker.errors import InputError

_LEAST_SAMPLES = 64


def measure_dark(strokes: Iterable[Array]) -> tuple[Floats, Floats, int]:
    """Each channel's mean and rms in ADU, without cosmic-ray hits, and the number of strokes."""
    remaining = iter(strokes)
    centre = limit = None
    sums: Floats | float = 0.0
    count = 0
    while piece := [np.array(counts, float) for counts in islice(remaining, 256)]:
        values = np.concatenate(piece)
        count += len(piece)
        if centre is None or limit is None:
            if len(values) < _LEAST_SAMPLES:
                break
            low, centre, high = np.percentile(values, [2.5, 50, 97.5], axis=0)
            whole = bool((values == values.round()).all())
            limit = 2 * np.maximum(high - low, whole)  # about eight standard deviations
        kept = np.abs(values - centre) <= limit
        sums = sums + np.array([(kept * (values - centre) ** power).sum(axis=0) for power in range(3)])
    if centre is None or isinstance(sums, float):
        raise InputError(f"a dark needs at least {_LEAST_SAMPLES} samples of each channel")
    number, mean = sums[0], sums[1] / sums[0]
    return centre + mean, np.sqrt(np.maximum(sums[2] - number * mean**2, 0) / (number - 1)), count

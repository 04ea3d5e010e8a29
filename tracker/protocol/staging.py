"""Where a frame's counts land, and are checked."""

import math
from typing import Any

import numpy as np

from tracker import limits
from tracker.arrays import Array, Floats, Singles
from tracker.jit.compiler import entry, kernel
from tracker.jit.parts import Part

_DIRECT_TYPES = tuple(np.dtype(name) for name in ("uint16", "int16", "int32", "float32", "float64"))  # as cameras send
_UINT_16, _INT_16, _INT_32, _FLOAT_32, _FLOAT_64, _OTHER = range(6)


def full_scale(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else math.inf


class Staging(Part):
    """For counts of one type and shape. They are made floats here, since a cast by NumPy is slow from a cold cache."""

    bytes: Array
    # The same memory, as each type that a kernel converts.
    words: Array
    shorts: Array
    longs: Array
    singles: Singles
    doubles: Floats
    direct: int  # which of them it is
    floats: Floats  # empty if the counts are not checked

    def __init__(self, name: str, shape: tuple[int, ...], counts: Floats | None) -> None:
        """They go to `counts`, which is contiguous. Without it they are left as they were sent, and unchecked."""
        dtype, size = np.dtype(name), math.prod(shape)
        memory, self.kind = np.zeros(size * dtype.itemsize // 8 + 1), (name, shape[0])
        self.words, self.shorts, self.longs, self.singles, self.doubles = (memory.view(t) for t in _DIRECT_TYPES)
        self.bytes = memory.view(np.uint8)[: size * dtype.itemsize]
        self.floats = np.zeros(0) if counts is None else counts.reshape(size)
        self.direct = _DIRECT_TYPES.index(dtype) if dtype in _DIRECT_TYPES else _OTHER
        self.as_sent, self.full_scale = self.bytes.view(dtype).reshape(shape), full_scale(dtype)
        self.counts = self.as_sent if counts is None else counts
        self.needs_cast = counts is not None and self.direct == _OTHER


@entry
def take_counts(staging: Staging, data: bytes | Array, start: int) -> bool:
    """Returns whether they are plausible. That is still to be seen if they need a cast."""
    source = data[start:]
    for n in range(len(staging.bytes)):
        staging.bytes[n] = source[n]
    if staging.direct == _UINT_16:
        return _convert(staging.words, staging.floats)
    if staging.direct == _INT_16:
        return _convert(staging.shorts, staging.floats)
    if staging.direct == _INT_32:
        return _convert(staging.longs, staging.floats)
    if staging.direct == _FLOAT_32:
        return _convert(staging.singles, staging.floats)
    return staging.direct == _OTHER or _convert(staging.doubles, staging.floats)


@kernel
def _convert(counts: Array, floats: Floats) -> bool:
    for n in range(len(floats)):
        floats[n] = counts[n]
    return plausible(floats)


@entry
def plausible(counts: Floats) -> bool:
    """Whether every count is a number that a camera could have read."""
    bad = 0
    for n in range(len(counts)):
        bad += not limits.LOWEST_ADU <= counts[n] <= limits.HIGHEST_ADU
    return bad == 0

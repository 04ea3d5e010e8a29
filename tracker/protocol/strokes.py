"""Strokes as the core takes them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tracker.arrays import Array, Floats


class Stroke(NamedTuple):
    number: int
    counts: Array  # [bin, channel] or [bin, baseline, channel], in ADU
    delay_line_nm: Any = math.nan  # for an array, a list with one value a telescope
    full_scale_adu: float = math.inf
    t_ns: int = 0
    feedforward_nm: Any = math.nan  # likewise
    coming_nm: Sequence[Sequence[float]] = ()  # [line][stroke]: how the feed-forward will go on, from there


class Strokes(NamedTuple):
    """Many stored strokes, in C-contiguous arrays."""

    numbers: Array  # int64
    counts: Floats  # [stroke, ...], in ADU
    delay_line_nm: Floats  # [stroke], or [stroke, telescope]
    full_scale_adu: float

    def at(self, row: int) -> Stroke:
        return Stroke(int(self.numbers[row]), self.counts[row], self.delay_line_nm[row].tolist(), self.full_scale_adu)

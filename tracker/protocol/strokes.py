"""Strokes as the core takes them."""

import math
from typing import NamedTuple

from tracker.arrays import Array, Floats


class Stroke(NamedTuple):
    number: int
    counts: Array  # [bin, channel], in ADU
    delay_line_nm: float = math.nan
    full_scale_adu: float = math.inf
    t_ns: int = 0


class Strokes(NamedTuple):
    """Many stored strokes, in C-contiguous arrays."""

    numbers: Array  # int64
    counts: Floats  # [stroke, bin, channel], in ADU
    delay_line_nm: Floats
    full_scale_adu: float

    def at(self, row: int) -> Stroke:
        return Stroke(int(self.numbers[row]), self.counts[row], float(self.delay_line_nm[row]), self.full_scale_adu)

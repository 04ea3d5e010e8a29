"""Strokes as the core takes them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tracker.arrays import Array, Floats

_NARROWEST_COUNTER = 16  # bits
_MOST_LOST_IN_A_WRAP = 64  # strokes: a step back from further away is a restart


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


def strokes_between(last: int, number: int) -> int:
    """How many strokes were lost between two, allowing for a counter that wraps. Negative for a restart.

    >>> strokes_between(7, 10), strokes_between(2**16 - 1, 0), strokes_between(2**32 - 2, 1), strokes_between(255, 0)
    (2, 0, 2, -256)
    """
    across = 2 ** max(last.bit_length(), _NARROWEST_COUNTER) + number - last - 1
    return across if number < last and across <= _MOST_LOST_IN_A_WRAP else number - last - 1

"""Strokes as the core takes them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tracker.arrays import Array, Floats

_NARROWEST_COUNTER = 16  # bits
_LONG_GAP = 64  # strokes: a number that is further out of sequence is no ordinary loss, and no wrap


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

    A GigE camera's counter has no 0.

    >>> strokes_between(2**16 - 1, 1)
    0
    """
    across = 2 ** max(last.bit_length(), _NARROWEST_COUNTER) + number - last - 1
    if number >= last or across > _LONG_GAP:
        return number - last - 1
    return 0 if number == across == 1 else across


def follows(last: int, number: int) -> bool:
    """Whether a number comes soon after the last one."""
    return 0 <= strokes_between(last, number) < _LONG_GAP


def was_corrupt(before: int, last: int, number: int) -> bool:
    """Whether the middle one of three numbers was wrong, since the third goes on from the first.

    >>> was_corrupt(7, 3_000_000_000, 9), was_corrupt(7, 12, 9), was_corrupt(7, 500, 501), was_corrupt(7, 0, 1)
    (True, True, False, False)
    """
    if strokes_between(before, last) == 0 or not follows(before, number):
        return False
    return strokes_between(before, number) <= 1 or not follows(last, number)

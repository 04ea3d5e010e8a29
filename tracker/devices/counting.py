"""Giving each of a camera's images its place in the strokes, through wraps and losses."""

from collections import deque
from itertools import accumulate
from statistics import fmean, median_low

_MOST_MISS = 0.25  # of the shortest interval: a gap that is further from a whole number of images was a pause
_MOST_ROUNDING = _MOST_MISS / 4  # of an interval: two are compared, and each has two ends that may be rounded
_INTERVALS = 256  # kept for each bin, since a long gap can be counted only with a precise one


class ImageCounter:
    """A camera's numbers show most losses, and its clock shows those that a driver hides.

    The interval after each bin is learned by itself, since bins may be unequal, and a sawtooth needs time to fly back.

    >>> counter = ImageCounter(parts=4, first=0, modulus=65_535)
    >>> [counter.place(number, None) for number in (65_533, 65_534, 1, 2)]
    [0, 1, 3, 4]
    """

    def __init__(self, parts: int, first: int, modulus: int | None) -> None:
        """A stroke has that many images, and the `first` to come gets that place."""
        self._parts, self._modulus, self._place = parts, modulus, first - 1
        self._number: int | None = None
        self._ticks: int | None = None
        self._intervals = [deque[int](maxlen=_INTERVALS) for _ in range(parts)]

    def place(self, number: int | None, ticks: int | None, rounding: float = 0.0) -> int:
        """Counted from the first bin of stroke 0. Raises ValueError if the camera has begun to count again."""
        steps = self._steps_to(number)
        if rounding and any(rounding > _MOST_ROUNDING * own[-1] for own in self._intervals if own):
            ticks = None
        if ticks is not None and self._ticks is not None and ticks > self._ticks:
            elapsed, own = ticks - self._ticks, self._intervals[self._place % self._parts]
            timed = self._steps_in(elapsed)
            if steps == 1 and (timed == 1 or not own or elapsed < own[-1]):  # a loss only lengthens an interval
                own.append(elapsed)
            steps = max(steps, timed)
        self._place, self._ticks = self._place + steps, ticks
        return self._place

    def _steps_to(self, number: int | None) -> int:
        last, modulus = self._number, self._modulus
        if number is None or last is None:
            self._number = number if last is None else last + 1
            return 1
        steps, self._number = (number - last) % modulus if modulus else number - last, number
        if steps <= 0 or (modulus and number < last and steps > modulus // 2):
            raise ValueError(f"its counter went from {last} to {number}")
        return steps

    def _steps_in(self, elapsed: int) -> int:
        """0 if that cannot be told."""
        if not all(self._intervals):
            return 0
        start, near = self._place % self._parts, _MOST_MISS * min(own[-1] for own in self._intervals)
        if abs(elapsed - self._intervals[start][-1]) < near:
            return 1
        usual = [_usual(own) for own in self._intervals[start:] + self._intervals[:start]]
        strokes, rest = divmod(elapsed, sum(usual))
        miss, steps = min((abs(end - rest), steps) for steps, end in enumerate(accumulate(usual, initial=0.0)))
        return int(strokes) * self._parts + steps if miss < _MOST_MISS * min(usual) else 0


def _usual(intervals: deque[int]) -> float:
    middle = median_low(intervals)
    return fmean(interval for interval in intervals if abs(interval - middle) <= _MOST_MISS * middle)

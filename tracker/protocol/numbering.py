"""Following a camera's counter through losses, wraps, restarts and corrupt numbers."""

from dataclasses import dataclass
from typing import NamedTuple

_NARROWEST_COUNTER = 16  # bits
_LONG_GAP = 64  # strokes: a number that is further out of sequence is no ordinary loss, and no wrap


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


class Leap(NamedTuple):
    """From a number that is believed to the next one."""

    origin: int
    number: int
    corrupt: bool = False  # a stroke with a wrong number came between them

    @property
    def lost(self) -> int:
        """Negative for a restart."""
        gap = strokes_between(self.origin, self.number)
        return max(gap - 1, 0) if self.corrupt else gap

    @property
    def is_far(self) -> bool:
        return not follows(self.origin, self.number)

    @property
    def wrapped(self) -> int:
        """By how much the counter fell back, if it only wrapped.

        >>> Leap(65_535, 2).wrapped, Leap(65_535, 1).wrapped, Leap(700, 2).wrapped, Leap(7, 10).wrapped
        (65536, 65535, 0, 0)
        """
        return self.origin + 1 + strokes_between(self.origin, self.number) - self.number


@dataclass
class Numbering:
    """A number out of sequence may be corrupt, and only the next one can tell.

    While `before` is None, a caller in a hurry may set `last` to the number after it, and skip `take`.
    """

    last: int | None = None
    before: int | None = None  # the number before the last, while the last is in doubt

    def take(self, number: int) -> tuple[Leap | None, Leap]:
        """Returns the leap in doubt, if this number bears it out; and the leap to this number."""
        before, last = self.before, number - 1 if self.last is None else self.last
        if before is not None and was_corrupt(before, last, number):
            self.before, self.last = None, number
            return None, Leap(before, number, corrupt=True)
        self.before, self.last = last if strokes_between(last, number) else None, number
        return None if before is None else Leap(before, last), Leap(last, number)

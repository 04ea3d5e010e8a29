"""Which strokes belong to neither star, because a name was given before or after its slew.

A slew shows as a break in the lock. Each break is put down to the nearest name, if that is near enough. A name that
was given during a break is right. For any other, the strokes between it and its breaks may be of either star.
"""

from collections import deque
from typing import NamedTuple

from tracker.acquisition.array import SLEW_STROKES

HORIZON_STROKES = 3 * SLEW_STROKES  # to a stroke's name, from there to its break, and on to a name that is nearer
_BREAK_STROKES = 16  # with no lock: a shorter loss is a slip or a flicker, and no telescope has moved


class _Name(NamedTuple):
    at: int  # the first stroke that has it
    is_new: bool  # and not the same star again, or the start of a recording


def _distance(name: _Name, gap: range) -> int:
    return max(gap.start - name.at, name.at - gap.stop, 0)


class Naming:
    """Tell it of each stroke in turn. `doubts` is right for a stroke once it has been told of a horizon more."""

    def __init__(self) -> None:
        self._last, self._decided = _Name(0, False), False
        self._breaks: deque[range] = deque()  # those that no name before the last is nearer to
        self._lost_at: int | None = None  # the start of the present run with no lock
        self._spans: deque[range] = deque()

    def begin(self, index: int) -> None:
        """The strokes do not go on from the last ones."""
        if self._lost_at is not None:
            self._breaks.append(range(self._lost_at, index))
        self._decide(list(self._breaks))
        self._breaks.clear()
        self._last, self._decided, self._lost_at = _Name(index, False), False, None

    def name(self, index: int, is_new: bool) -> None:
        if index == self._last.at:  # no stroke has had the last name, as at the start of a recording
            return
        following = _Name(index, is_new)
        own = [gap for gap in self._breaks if _distance(self._last, gap) <= _distance(following, gap)]
        self._decide(own)
        self._breaks = deque(gap for gap in self._breaks if gap not in own)
        self._last, self._decided = following, False

    def note(self, index: int, held: bool | None, interrupted: bool) -> None:
        """`held` is None if it is not known. `interrupted` says that many strokes are missing before this one."""
        if interrupted:
            self._breaks.append(range(index, index))
        if held is False and self._lost_at is None:
            self._lost_at = index
        elif held and self._lost_at is not None:
            if index - self._lost_at >= _BREAK_STROKES:
                self._breaks.append(range(self._lost_at, index))
            self._lost_at = None
        if not self._decided and index - self._last.at >= 2 * SLEW_STROKES:
            self._decide([*self._breaks, *[range(self._lost_at or 0, index)] * (self._lost_at is not None)])
        while self._decided and self._breaks and index - self._breaks[0].stop > SLEW_STROKES:
            self._breaks.popleft()

    def _decide(self, breaks: list[range]) -> None:
        name, near = self._last, [gap for gap in breaks if _distance(self._last, gap) <= SLEW_STROKES]
        if name.is_new and not self._decided and all(_distance(name, gap) for gap in near):
            ends = [name.at, *(gap.start if gap.start > name.at else gap.stop for gap in near)]
            self._spans.append(range(min(ends), max(ends)))
        self._decided = True

    def doubts(self, index: int) -> bool:
        """Ask in order."""
        while self._spans and self._spans[0].stop <= index:
            self._spans.popleft()
        return bool(self._spans) and index in self._spans[0]

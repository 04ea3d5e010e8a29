"""Matching a delay line's readings to strokes, by time."""

import math
from collections import deque

_KEPT = 100_000  # readings: a backlog of frames must still find its own
_FRESH_NS = 10**9  # of a reading that may say where the line starts


class Readings:
    """Those of one line.

    A stroke's is the mean of those that were taken during it. An older one is not held: the core knows better where
    the setpoints have taken the line since.

    >>> readings = Readings()
    >>> for t_ns, reading_nm in (950, 1.0), (1200, 2.0), (1700, 4.0), (2100, 9.0):
    ...     readings.add(t_ns, reading_nm)
    >>> [readings.during(start_ns, start_ns + 1000) for start_ns in (1000, 2000, 3000)]
    [3.0, 9.0, nan]
    """

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, float]] = deque(maxlen=_KEPT)
        self.last: tuple[int, float] | None = None  # the newest, and when it was taken
        self.unmatched = 0  # strokes since one had a reading
        self._begun = False

    def add(self, t_ns: int, reading_nm: float) -> None:
        waiting = self._waiting
        while waiting and waiting[-1][0] > t_ns:  # a wrong time must not hold up the rest
            waiting.pop()
        self.last = t_ns, reading_nm
        waiting.append(self.last)

    def during(self, start_ns: int, end_ns: int) -> float:
        """NaN if there is none. The very first stroke takes any recent one, since the setpoints start from it."""
        waiting, total_nm, count = self._waiting, 0.0, 0
        while waiting and waiting[0][0] <= end_ns:
            t_ns, reading_nm = waiting.popleft()
            if t_ns > start_ns:
                total_nm, count = total_nm + reading_nm, count + 1
        if not (count or self._begun) and self.last and abs(end_ns - self.last[0]) < _FRESH_NS:
            total_nm, count = self.last[1], 1
        self._begun, self.unmatched = True, 0 if count else self.unmatched + 1
        return total_nm / count if count else math.nan

"""Where a stage may be, from what it was sent and what it has said. No I/O, and all in the controller's unit.

A controller may refuse any move without a word, and any one reply may be stray. So the stage may be anywhere in the
span that holds the last two readings and every command in force since the earlier one. A move must be within one step
of all of that span. If the span is wider than a step, the readings contradict the commands, and nothing may be sent.
"""

import math
from typing import NamedTuple

from tracker.devices.stages import Reading

WITNESSES = 2  # readings that the span holds
_WIDEST_STEPS = 1.05  # a stage that stands a whole step from its command still has noise in its reading
_NEAR_STEPS = 0.5  # from its command: a stage that is no further is keeping up
_REST_STEPS, _REST_READINGS, _REST_NS = 0.25, 3, 10**8  # so many readings, for so long, so close, show where it stands
_MOST_MISSES = 3  # fresh starts in a row that sent it elsewhere: its readings are then in other units than its commands


class Span(NamedTuple):
    low: float = math.inf
    high: float = -math.inf

    @property
    def width(self) -> float:
        return max(self.high - self.low, 0.0)

    def including(self, *positions: float) -> "Span":
        return Span(min(self.low, *positions), max(self.high, *positions))

    def nearest(self, position: float) -> float:
        return min(max(position, self.low), self.high)


class Whereabouts:
    """
    >>> place = Whereabouts(step=2.0)
    >>> for t_ns in 0, 10**8, 2 * 10**8:
    ...     place.note_reading(Reading(50.0), t_ns)
    >>> place.note_move(51.5)
    >>> place.reach
    Span(low=49.5, high=52.0)
    """

    def __init__(self, step: float) -> None:
        self._step = step
        self.sent: float | None = None  # the command that may be in force
        self._older = self._newer = Span()  # each holds one reading, and the commands from then until the next
        self._is_located = False
        self._last: Reading | None = None
        self._lags = False  # the last measurement was far from the command
        self._misses = 0
        self._begin_rest()

    def _begin_rest(self, now_ns: int = 0) -> None:
        self._rest, self._rest_readings, self._rest_ns = Span(), 0, now_ns

    @property
    def _span(self) -> Span:
        return Span(min(self._older.low, self._newer.low), max(self._older.high, self._newer.high))

    @property
    def reach(self) -> Span | None:
        """The positions that may be sent, or None if the stage's own cannot be trusted."""
        span = self._span
        if not self._is_located or span.width > _WIDEST_STEPS * self._step:
            return None
        return Span(span.high - self._step, span.low + self._step)

    def is_near(self, position: float) -> bool:
        return self.sent is None or abs(position - self.sent) <= _NEAR_STEPS * self._step

    def lose(self) -> None:
        """After an alarm or an outage it may be anywhere."""
        self._is_located = False
        self._begin_rest()

    def assume(self, start: float) -> None:
        """For a stage that cannot be asked: it began at `start`, and has moved only as it was told."""
        if self.sent is None:
            self.note_move(start)
        self._is_located = True

    def note_move(self, position: float) -> None:
        """Call it before the move is sent, since one that fails may still have been made."""
        self.sent = position
        self._newer = self._newer.including(position)

    def note_answer(self, accepted: bool | None) -> None:
        """From a controller that cannot say where it is: whether it took the last move, or None for no news."""
        if accepted is False:
            self._newer = self._span
        self._older = self._newer
        if accepted and self.sent is not None:
            self._newer = Span().including(self.sent)

    def heeds(self, reading: Reading) -> bool:
        """That a command was accepted says nothing of a stage that was last seen far from its command."""
        return reading.measured or not self._lags

    def note_reading(self, reading: Reading, now_ns: int) -> None:
        position = reading.position
        self._older = self._newer
        if reading.t_ns is None or reading != self._last:  # the same measurement again is no news
            self._newer = Span().including(position, position if self.sent is None else self.sent)
            self._lags = reading.measured and not self.is_near(position)
        self._last = reading
        if self._is_at_rest(position, now_ns):
            self._locate(now_ns)
        elif self.sent is not None and self.is_near(position):
            self._misses = 0

    def _is_at_rest(self, position: float, now_ns: int) -> bool:
        if not self._rest_readings or self._rest.including(position).width > _REST_STEPS * self._step:
            self._begin_rest(now_ns)
            if self._misses == _MOST_MISSES:  # nothing has been sent since, so someone else has moved it
                self._misses = 0
        self._rest = self._rest.including(position)
        self._rest_readings += 1
        return self._rest_readings >= _REST_READINGS and abs(now_ns - self._rest_ns) >= _REST_NS

    def _locate(self, now_ns: int) -> None:
        """A stage that rests far from its command is no longer following that, so it starts afresh from there."""
        self._is_located = True
        if self.reach:
            if self.sent is not None:  # it has rested within a step of a command
                self._misses = 0
            return
        self._misses = min(self._misses + 1, _MOST_MISSES)
        if self._misses < _MOST_MISSES:
            self.sent, self._lags = None, False
            self._older = self._newer = self._rest
            self._begin_rest(now_ns)

"""Sharing a controller's time between moves and readings. No I/O."""

import math
from collections import deque
from statistics import median

_KEPT = 9  # times of each kind: enough that one stall of this computer does not count
_QUEUED_MOVES = 2  # that may wait in a controller, since some jitter always looks like a queue
_GROWTH = 1.5  # of a burst that left no queue


class Pace:
    """Moves go in bursts, with a reading after each.

    If a stroke has time for a move and a reading, every stroke gets both. Otherwise the bursts grow until readings take
    only their share of the time. A reading that comes late shows that moves are queueing in the controller, where they
    grow old, and then the bursts shrink.
    """

    def __init__(self, period_ns: float, share: float) -> None:
        """Moves are due every `period_ns`."""
        self._period_ns, self._share = period_ns, share
        self._move_times = deque([0], _KEPT)
        self._read_times: deque[int] = deque(maxlen=_KEPT)
        self._idle_times: deque[int] = deque(maxlen=_KEPT)  # of readings with no move before them
        self._burst, self._moves = 1.0, 0  # the moves that may go before the next reading, and those that have
        self.read_ns = 0.0  # that a reading usually takes
        self.queue_ns = 0.0  # that the last burst's moves waited in the controller, on average
        self.has_room = False  # for a reading in every stroke

    @property
    def owes_reading(self) -> bool:
        return self._moves >= int(self._burst)

    def note_move(self, took_ns: int) -> None:
        self._move_times.append(took_ns)
        self._moves += 1

    def note_reading(self, took_ns: int) -> None:
        moves, self._moves = self._moves, 0
        move_ns = median(self._move_times)
        self._read_times.append(took_ns)
        self.read_ns = median(self._read_times)
        self.has_room = move_ns + self.read_ns < self._period_ns
        if not moves:
            self._idle_times.append(took_ns)
            return
        # A serial adapter holds replies for a time that varies, so the longer times count, but for the longest.
        idle_ns = sorted(self._idle_times or [0])[-2:][0]
        waited_ns = max(took_ns - idle_ns, 0)
        self.queue_ns = waited_ns * (moves + 1) / (2 * moves)  # since a queue grows through its burst
        interval_ns = max(move_ns, self._period_ns)
        allowed_ns = max(idle_ns, _QUEUED_MOVES * interval_ns)
        if waited_ns > allowed_ns:
            self._burst = max(moves * allowed_ns / waited_ns, 1.0)
        else:
            longest = math.ceil(self.read_ns * (1 / self._share - 1) / interval_ns)
            self._burst = max(min(max(self._burst, _GROWTH * moves + 1), longest), 1.0)

"""The thread that speaks to one controller: it moves its axes when their setpoints are due, and reads them back."""

import math
import threading
import time
from collections.abc import Callable

from tracker.devices.axis import Axis, believed_ns
from tracker.devices.kinds import Unfit, keep_open
from tracker.devices.stages import Stage
from tracker.logs import log

_LONGEST_WAIT_S = 0.1
_IDLE_PERIODS = 1.25  # between readings while it is not moved: more than one, so that the next move is not held up
_SILENT_NS, _SILENT_READ_NS = 1e9, 5e7  # with no move for so long, the tracker has stopped and needs few readings


class Controller:
    def __init__(self, open_stage: Callable[[], Stage], publish: Callable[[int, int, float], None]) -> None:
        """`publish` takes a line, a time and a reading in nm."""
        self.axes: list[Axis] = []
        self.news = threading.Condition()  # held while the axes' setpoints change
        self._open, self._publish, self._worked = open_stage, publish, False
        self._read_ns: dict[int, int] = {}  # the time of each line's last reading

    def run(self, stop: threading.Event) -> None:
        name = " and ".join(axis.name for axis in self.axes)
        keep_open(name, self._open, lambda stage: self._use(stage, stop), stop, lambda: self._worked)

    def _use(self, stage: Stage, stop: threading.Event) -> None:
        for axis in self.axes:
            self._locate(stage, axis)
        self._worked, period_ns = True, self.axes[0].period_ns
        rest_ns = max(1e9 / (axis.keys.rate_hz or math.inf) for axis in self.axes)
        last_ns = 0  # of a move or a reading
        moved_ns = read_ns = 0.0  # when the last move began, and when the next reading is due
        owed = False  # a reading, for the last move. It also keeps a slow controller's queue empty
        while not stop.is_set():
            with self.news:
                now_ns, move_ns = time.time_ns(), max(min(axis.next_ns for axis in self.axes), moved_ns + rest_ns)
                if now_ns < min(move_ns, read_ns):
                    self.news.wait(min((min(move_ns, read_ns) - now_ns) / 1e9, _LONGEST_WAIT_S))
                    if now_ns < last_ns:  # the clock has been set back
                        moved_ns = read_ns = 0.0
                    continue
            if owed or now_ns < move_ns:
                for axis in self.axes:
                    self._read(stage, axis)
                silent_ns = _SILENT_READ_NS * (now_ns - moved_ns > _SILENT_NS)
                owed, read_ns = False, now_ns + max(_IDLE_PERIODS * period_ns, rest_ns, silent_ns)
            else:
                began_ns = max([self._move(stage, axis) for axis in self.axes])
                # A reading in the middle of the stroke is nearest to its mean, and is over before the next move.
                owed, moved_ns, read_ns = True, now_ns, began_ns + period_ns / 2
            last_ns = now_ns

    def _locate(self, stage: Stage, axis: Axis) -> None:
        """The first move is a step from where it stands."""
        if (position := self._read(stage, axis)) is not None:
            axis.position = position
        if axis.position is None:
            raise Unfit(f"{axis.name} cannot be asked where it is, so its first move could be a jump: set drive.start")
        log.info(
            "%s stands at %.9g, which is a setpoint of %.0f nm", axis.name, axis.position, axis.path_nm(axis.position)
        )

    def _move(self, stage: Stage, axis: Axis) -> int:
        """Returns when the stroke that it serves began, or 0 if no move was due."""
        with self.news:
            due = axis.take(time.time_ns())
        if due:
            stage.move(axis.keys.axis, position := axis.target(due.setpoint_nm))
            axis.note_move(position, due, time.time_ns())
        return due.t_ns if due else 0

    def _read(self, stage: Stage, axis: Axis) -> float | None:
        asked_ns = time.time_ns()
        if (reading := stage.read(axis.keys.axis)) is None:
            return None
        if not math.isfinite(reading.position):
            raise ValueError(f"its position is {reading.position}")
        now_ns = time.time_ns()
        t_ns = (asked_ns + now_ns) // 2 if reading.t_ns is None else believed_ns(reading.t_ns, now_ns)
        if reading.measured and t_ns != self._read_ns.get(axis.line):
            self._read_ns[axis.line] = t_ns
            self._publish(axis.line, t_ns, axis.path_nm(reading.position))
        return reading.position

"""The thread that speaks to one controller: it moves its axes when their setpoints are due, and reads them back."""

import logging
import math
import threading
import time
from collections.abc import Callable

from tracker.devices.axis import Axis
from tracker.devices.kinds import Unfit, keep_open
from tracker.devices.pace import Pace
from tracker.devices.stages import Stage, Unsure
from tracker.logs import Throttled

_LONGEST_WAIT_S = 0.1
_IDLE_PERIODS = 1.25  # between readings while it is not moved: more than one, so that the next move is not held up
_SILENT_NS, _SILENT_READ_NS = 1e9, 5e7  # with no move for so long, the tracker has stopped and needs few readings
_PAUSE_NS, _PAUSE_READINGS = 2e7, 3  # between readings that make no sense, so that a late reply comes and is dropped
_DISOBEYS = "disobeys"  # one kind of trouble, though its positions keep changing
_INQUIRY_NS = 5e8  # between questions for errors
# Of a controller that cannot keep up, readings may take this share of the time: as metrology, or only as a check.
_METROLOGY_SHARE, _CHECK_SHARE = 0.1, 0.04


class Controller:
    def __init__(self, open_stage: Callable[[], Stage], publish: Callable[[int, int, float], None] | None) -> None:
        """`publish` takes a line, a time and a reading in nm."""
        self.axes: list[Axis] = []
        self.news = threading.Condition()  # held while the axes' setpoints change
        self._open, self._publish, self._worked = open_stage, publish, False
        self._log = Throttled(burst=5, period_s=60)
        self._troubles: dict[str, str | None] = {}  # the kind that was last logged, by axis
        self._inquired_ns = 0

    def run(self, stop: threading.Event) -> None:
        name = " and ".join(axis.name for axis in self.axes)
        keep_open(name, self._open, lambda stage: self._use(stage, stop), stop, lambda: self._worked)

    def _use(self, stage: Stage, stop: threading.Event) -> None:
        axes = self.axes
        rest_ns = max(1e9 / (axis.keys.rate_hz or math.inf) for axis in axes)
        period_ns = max(axes[0].period_ns, rest_ns)
        for axis in axes:
            axis.lose()
        self._check(stage)  # the first includes connecting, so it says nothing of the pace
        self._worked = True
        pace = Pace(period_ns, _METROLOGY_SHARE if self._publish else _CHECK_SHARE)
        last_ns = 0  # of a move or a reading
        moved_ns = read_ns = 0.0  # when the last move began, and when a reading is due if no move is
        while not stop.is_set():
            with self.news:
                now_ns = time.time_ns()
                due_ns = min(axis.next_ns for axis in axes)
                move_ns = max(due_ns, moved_ns + rest_ns)
                if now_ns < min(move_ns, read_ns):
                    self.news.wait(min((min(move_ns, read_ns) - now_ns) / 1e9, _LONGEST_WAIT_S))
                    if now_ns < last_ns:  # the clock has been set back
                        moved_ns = read_ns = 0.0
                    continue
                must_read = now_ns < move_ns or pace.owes_reading or any(axis.wants_reading(now_ns) for axis in axes)
            if must_read:
                pace.note_reading(self._check(stage))
                self._inquire(stage)
                silent_ns = _SILENT_READ_NS * (now_ns - moved_ns > _SILENT_NS)
                is_lost = not all(axis.whereabouts.reach for axis in axes)
                pause_ns = is_lost * max(_PAUSE_NS, _PAUSE_READINGS * pace.read_ns)
                read_ns = now_ns + max(_IDLE_PERIODS * period_ns, silent_ns, pause_ns)
            elif sum(self._move(stage, axis, pace) for axis in axes):
                pace.note_move(time.time_ns() - now_ns)
                moved_ns = now_ns
                if pace.has_room:
                    # A reading in the middle of the stroke is nearest to its mean, and is over before the next move.
                    read_ns = due_ns + min(axes[0].period_ns / 2, period_ns - pace.read_ns)
                else:
                    read_ns = time.time_ns() + _IDLE_PERIODS * period_ns
            last_ns = now_ns

    def _move(self, stage: Stage, axis: Axis, pace: Pace) -> bool:
        """Returns whether there was a move to make."""
        with self.news:
            position = axis.take(time.time_ns())
        if position is None:
            return False
        stage.move(axis.keys.axis, position)
        with self.news:
            axis.note_arrival(time.time_ns() + round(pace.queue_ns))
        return True

    def _check(self, stage: Stage) -> int:
        """Learn where each axis is. Returns how long that took."""
        began_ns = time.monotonic_ns()
        for axis in self.axes:
            was_lost, sent = not axis.whereabouts.reach, axis.whereabouts.sent
            try:
                self._read(stage, axis)
            except Unsure as doubt:
                axis.lose(str(doubt))
                self._tell(axis, doubt.level)
                continue
            self._tell(axis, logging.WARNING)
            if was_lost and (reach := axis.whereabouts.reach):
                self._tell_position(axis, (reach.low + reach.high) / 2, sent)
        return time.monotonic_ns() - began_ns

    def _read(self, stage: Stage, axis: Axis) -> None:
        asked_ns = time.time_ns()
        reading = stage.read(axis.keys.axis)
        if reading is None:
            self._assume(axis)
            axis.note_answer(_error(stage, axis))
        elif not math.isfinite(reading.position):
            raise Unsure(f"its position is {reading.position}")
        elif (t_ns := axis.note_reading(reading, asked_ns, time.time_ns())) and self._publish:
            self._publish(axis.line, t_ns, axis.path_nm(reading.position))

    def _assume(self, axis: Axis) -> None:
        """For a stage that cannot be asked."""
        if axis.keys.start is not None:
            axis.whereabouts.assume(axis.keys.start)
        elif not self._worked:
            raise Unfit(f"{axis.name} cannot be asked where it is, so its first move could be a jump: set drive.start")
        elif not axis.whereabouts.reach:
            raise Unsure("its controller no longer knows where it is")
        axis.doubt = None

    def _inquire(self, stage: Stage) -> None:
        if abs(time.time_ns() - self._inquired_ns) > _INQUIRY_NS:
            self._inquired_ns = time.time_ns()
            for axis in self.axes:
                if axis.has_moved:
                    axis.note_error(_error(stage, axis))

    def _tell_position(self, axis: Axis, position: float, sent: float | None) -> None:
        text = f"{axis.name} stands at {position:.9g}, which is a setpoint of {axis.path_nm(position):.0f} nm"
        if sent is not None and axis.whereabouts.sent is None:
            self._log.log(logging.WARNING, f"{axis.name} strays", f"{text}, though it was sent to {sent:.9g}")
        else:
            self._log.log(logging.INFO, f"{axis.name} stands", text)

    def _tell(self, axis: Axis, level: int) -> None:
        """Log a change in its trouble."""
        trouble = axis.trouble(time.time_ns())
        kind = axis.doubt or (_DISOBEYS if trouble else None)
        before, self._troubles[axis.name] = self._troubles.get(axis.name), kind
        if trouble and kind != before:
            self._log.log(level, axis.name, f"{axis.name} {trouble}")
        elif before == _DISOBEYS and not trouble:
            self._log.log(logging.INFO, axis.name, f"{axis.name} follows again")


def _error(stage: Stage, axis: Axis) -> str | None:
    """Not every kind of controller has errors to tell."""
    ask: Callable[[str], str | None] | None = getattr(stage, "error", None)
    return ask(axis.keys.axis) if ask else None

"""One delay line as its drive sees it: when each setpoint is due, and the move that it allows. No I/O."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from tracker.config.schema import Config
from tracker.devices.obedience import Obedience
from tracker.devices.stages import Reading, StageKeys
from tracker.devices.whereabouts import WITNESSES, Span, Whereabouts

_STEPS_AT_ONCE = 4  # of the tracker's own, so that a line that has missed some of a search's can catch up
_SAME_CLOCK_NS = 10**9  # a time that is further from ours is another clock's, or long past
_LEAD_GAIN = 0.01  # of each move's lateness: the lead settles in some hundreds, and one stall hardly shifts it
_MOST_LATE_STROKES = 1.0  # on average, before the report is a warning
_LEAST_TRAVEL_NM = 200.0  # of path: a stage that ignores more cannot hold a fringe, and a readback may round off less


class Due(NamedTuple):
    t_ns: int  # when its stroke begins
    setpoint_nm: float
    is_forecast: bool


def believed_ns(t_ns: int | None, now_ns: int) -> int:
    """A time that another program gave, if it can be on our clock, and otherwise now."""
    return t_ns if t_ns is not None and 0 <= now_ns - t_ns < _SAME_CLOCK_NS else now_ns


class Axis:
    def __init__(self, name: str, line: int, keys: StageKeys, config: Config) -> None:
        self.name, self.line, self.keys = name, line, keys
        self.period_ns, self._delay_strokes = 1e9 / config.modulation.stroke_hz, config.control.delay_strokes
        self._scale_nm = keys.sign * keys.passes * keys.unit_nm  # of path, for each unit of the controller
        self._zero = sum(keys.range) / 2 if keys.zero is None else keys.zero
        step_nm = keys.max_step_nm or _STEPS_AT_ONCE * config.control.max_step_nm
        self._step = step_nm / abs(self._scale_nm)
        self.whereabouts = Whereabouts(self._step)
        self.obedience = Obedience(_LEAST_TRAVEL_NM / abs(self._scale_nm))
        self.doubt: str | None = None  # why its controller cannot give its position
        self.has_moved = False  # since its controller was last asked for errors
        self._schedule: deque[Due] = deque()
        self._checks = 0  # since the last move
        self._last_read: Reading | None = None  # on this connection
        self._published: Reading | None = None
        self._waiting = self._waiting_ns = 0  # the setpoints that the next move serves, and the sum of their times
        self._serving = 0, 0  # the same, for the move that is on its way
        self._lead_ns = 0.0  # by which a move is sent early, so that it arrives as its stroke begins
        self._begin_report()

    def _begin_report(self) -> None:
        self._moves = self._limited = self._served = 0
        self._late_ns = 0.0

    def path_nm(self, position: float) -> float:
        return (position - self._zero) * self._scale_nm

    def add(self, ended_ns: int, setpoints_nm: Sequence[float]) -> None:
        """The answer to the stroke that ended then, and its forecast. They replace any older forecast."""
        schedule, first_ns = self._schedule, ended_ns + (self._delay_strokes - 1) * self.period_ns
        while schedule and schedule[-1].t_ns >= first_ns - schedule[-1].is_forecast * self.period_ns / 2:
            schedule.pop()
        while len(schedule) > 1 and schedule[1].t_ns <= ended_ns:  # while the controller is busy or away
            self._pop()
        schedule.extend(Due(int(first_ns + n * self.period_ns), nm, n > 0) for n, nm in enumerate(setpoints_nm))

    def _pop(self) -> Due:
        due = self._schedule.popleft()
        self._waiting += 1
        self._waiting_ns += due.t_ns
        return due

    @property
    def next_ns(self) -> float:
        """When the next setpoint should be sent."""
        return self._send_ns(self._schedule[0]) if self._schedule else math.inf

    def _send_ns(self, due: Due) -> float:
        """A forecast gets no lead, since the answer that replaces it may be on its way."""
        return due.t_ns if due.is_forecast else due.t_ns - self._lead_ns

    def wants_reading(self, now_ns: int) -> bool:
        """Whether another reading might let the move that is due go further."""
        if self._checks >= WITNESSES or self.next_ns > now_ns:
            return False
        due = [due for due in self._schedule if self._send_ns(due) <= now_ns][-1]
        wanted, reach = self._wanted(due.setpoint_nm), self.whereabouts.reach
        return reach is None or reach.nearest(wanted) != wanted

    def _wanted(self, setpoint_nm: float) -> float:
        return self._zero + setpoint_nm / self._scale_nm

    def take(self, now_ns: int) -> float | None:
        """The position to send now, if any, for the newest setpoint whose time has come and is not long past.

        It is within the range and the stage's reach. From outside the range, that is a step toward it.
        """
        due, reach = None, self.whereabouts.reach
        while self.next_ns <= now_ns:
            due = self._pop()
        if due is None:
            return None
        self._serving = self._waiting, self._waiting_ns
        self._waiting = self._waiting_ns = 0
        if reach is None or now_ns - due.t_ns >= _SAME_CLOCK_NS:
            return None
        wanted = self._wanted(due.setpoint_nm)
        allowed = Span(*self.keys.range)
        position = reach.nearest(allowed.nearest(wanted))
        if self.whereabouts.sent is not None:  # no reading may draw it out of the range
            position = allowed.including(self.whereabouts.sent).nearest(position)
        self._limited += not math.isclose(position, wanted, abs_tol=1e-6 * self._step)
        self.whereabouts.note_move(position)
        self._checks = 0
        return position

    def note_arrival(self, t_ns: int) -> None:
        """The controller has the move by then. Each setpoint that was dropped for it has waited too."""
        self.has_moved = True
        self._moves += 1
        setpoints, due_ns = self._serving
        self._served += setpoints
        late_ns = setpoints * t_ns - due_ns
        self._late_ns += late_ns
        leads_ns = Span(0.0, (self._delay_strokes - 1) * self.period_ns)  # with more, it would be due before it is made
        self._lead_ns = leads_ns.nearest(self._lead_ns + _LEAD_GAIN * late_ns / setpoints)

    def lose(self, doubt: str | None = None) -> None:
        """At a connection, or when its controller says that its position is not to be trusted."""
        self.whereabouts.lose()
        self.doubt, self.has_moved, self._last_read = doubt, False, None
        self._checks += 1

    def note_answer(self, error: str | None) -> None:
        """From a controller that cannot say where the stage is: its error since it was last asked, if any."""
        self.whereabouts.note_answer(False if error else self.has_moved or None)
        self._checks += 1
        self.note_error(error)

    def note_error(self, error: str | None) -> None:
        if self.has_moved:
            self.obedience.note_error(error)
        self.has_moved = False

    def note_reading(self, reading: Reading, asked_ns: int, now_ns: int) -> int | None:
        """Returns when it was measured, if it is a new measurement that can be trusted."""
        whereabouts, before = self.whereabouts, self._last_read
        self.doubt, self._last_read = None, reading
        self._checks += 1
        if not whereabouts.heeds(reading):
            return None
        self.obedience.note_reading(reading.position, whereabouts.sent, whereabouts.is_near(reading.position), now_ns)
        whereabouts.note_reading(reading, now_ns)
        if not (reading.measured and whereabouts.reach):
            return None
        if reading.t_ns is None:
            return (asked_ns + now_ns) // 2
        t_ns = believed_ns(reading.t_ns, now_ns)
        # By another clock, only a stamp that has changed since we last asked is known to be recent.
        is_recent = t_ns == reading.t_ns or before not in (None, reading)
        if reading == self._published or not is_recent:
            return None
        self._published = reading
        return t_ns

    def trouble(self, now_ns: int) -> str | None:
        """As the rest of a sentence about it."""
        if self.doubt:
            return f"stands still, since {self.doubt}"
        complaint = self.obedience.complaint(now_ns)
        return complaint and f"does not follow: {complaint}"

    def report(self, seconds: float, now_ns: int) -> tuple[str, bool]:
        """On the moves since the last report, and whether they are as they should be."""
        moves, limited, served, late_ns = self._moves, self._limited, self._served, self._late_ns
        self._begin_report()
        trouble = self.trouble(now_ns)
        if not moves:
            return f"{self.name} {trouble or 'had no setpoints, and stands still'}", not trouble
        late_strokes = late_ns / served / self.period_ns
        text = (
            f"{self.name} made {moves / seconds:.1f} moves a second, for {moves / served:.0%} of its setpoints, and "
            f"{limited / moves:.1%} were limited. Its delay is {self._delay_strokes + late_strokes:.2f} strokes, and "
            f"control.delay_strokes is {self._delay_strokes}"
        )
        return text + f". It {trouble}" * bool(trouble), not trouble and late_strokes <= _MOST_LATE_STROKES

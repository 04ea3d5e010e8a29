"""One delay line as its drive sees it: when each setpoint is due, and the move that it allows. No I/O."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from tracker.config.schema import Config
from tracker.devices.stages import StageKeys

_STEPS_AT_ONCE = 4  # of the tracker's own, so that a line that has missed some of a search's can catch up
_SAME_CLOCK_NS = 10**9  # a time that is further from ours is another clock's, or long past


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
        self._most_step = (keys.max_step_nm or _STEPS_AT_ONCE * config.control.max_step_nm) / abs(self._scale_nm)
        self._schedule: deque[Due] = deque()
        self.position = keys.start  # the last that was sent, or that was read at a connection
        self.moves = self.limited = 0
        self._late_ns = 0

    def path_nm(self, position: float) -> float:
        return (position - self._zero) * self._scale_nm

    def add(self, ended_ns: int, setpoints_nm: Sequence[float]) -> None:
        """The answer to the stroke that ended then, and its forecast. They replace any older forecast."""
        schedule, first_ns = self._schedule, ended_ns + (self._delay_strokes - 1) * self.period_ns
        while schedule and schedule[-1].t_ns >= first_ns - schedule[-1].is_forecast * self.period_ns / 2:
            schedule.pop()
        while len(schedule) > 1 and schedule[1].t_ns <= ended_ns:  # while the controller is away
            schedule.popleft()
        schedule.extend(Due(int(first_ns + n * self.period_ns), nm, n > 0) for n, nm in enumerate(setpoints_nm))

    @property
    def next_ns(self) -> float:
        return self._schedule[0].t_ns if self._schedule else math.inf

    def take(self, now_ns: int) -> Due | None:
        """The newest setpoint whose time has come. Older ones are dropped, and so is one that is long past."""
        due = None
        while self.next_ns <= now_ns:
            due = self._schedule.popleft()
        return due if due and now_ns - due.t_ns < _SAME_CLOCK_NS else None

    def target(self, setpoint_nm: float) -> float:
        """Within the range, and one step from the last position. From outside the range, that is a step toward it."""
        assert self.position is not None
        wanted, (low, high) = self._zero + setpoint_nm / self._scale_nm, self.keys.range
        target = min(max(min(max(wanted, low), high), self.position - self._most_step), self.position + self._most_step)
        self.limited += not math.isclose(target, wanted, abs_tol=1e-6 * self._most_step)
        return target

    def note_move(self, position: float, due: Due, now_ns: int) -> None:
        self.position, self.moves, self._late_ns = position, self.moves + 1, self._late_ns + now_ns - due.t_ns

    def report(self, seconds: float) -> str:
        """On the moves since the last report."""
        moves, limited, late_ns = self.moves, self.limited, self._late_ns
        self.moves = self.limited = self._late_ns = 0
        if not moves:
            return f"{self.name} had no setpoints, and stands still"
        delay = self._delay_strokes + late_ns / moves / self.period_ns
        return (
            f"{self.name} made {moves / seconds:.1f} moves a second, of which {limited / moves:.1%} were limited. "
            f"Its delay is {delay:.2f} strokes, and control.delay_strokes is {self._delay_strokes}"
        )

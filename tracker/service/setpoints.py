"""Writing each answer to `endpoints.setpoints`."""

import logging

import numpy as np

from tracker.arrays import Array, Floats, Integers
from tracker.core.machine import Exchange, Machine
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.jit.compiler import bind, entry
from tracker.jit.handles import handle
from tracker.jit.parts import Part
from tracker.jit.system import fence
from tracker.logs import Throttled, log
from tracker.streams.header import CURRENT, KEYWORD_BYTES, TIME_AT, Layout, stream_path
from tracker.streams.setpoints import keywords
from tracker.streams.writer import VALUE_AT, Writer

_LAST_NS = 2**63 - 1  # that a kernel can hold


class Outlet(Part):
    """Views of the stream."""

    flag: Array  # of one byte
    count: Integers
    time: Integers  # seconds and nanoseconds
    plan_nm: Floats  # [1 + forecast, line]
    integers: Integers  # [keyword, word], from the value on
    floats: Floats  # the same memory

    def __init__(self, shape: tuple[int, int], keyword_count: int, writer: Writer | None = None) -> None:
        """What the writer's stream has no place for goes to memory that nobody reads. With no writer, all does."""
        layout = Layout(shape, "<f8", 0, CURRENT, CURRENT.pixels, keyword_count, 1, 0)
        memory = np.zeros(layout.file_bytes, np.uint8)
        values = _keyword_values(memory, layout)
        if writer:
            memory, layout = np.frombuffer(writer.bytes, np.uint8), writer.layout
            values = _keyword_values(memory, layout) if writer.has_keywords else values
        self.flag = memory[layout.dialect.flag :][:1]
        self.count = memory[layout.dialect.counters :][:8].view(np.int64)
        self.time = memory[TIME_AT:][:16].view(np.int64)
        self.plan_nm = memory[layout.pixels_at : layout.keywords_at].view(float).reshape(shape)
        self.integers, self.floats = values.view(np.int64), values.view(float)


def _keyword_values(memory: Array, layout: Layout) -> Array:
    """[keyword, byte], from its value on."""
    return memory[layout.keywords_at + VALUE_AT : layout.semaphores_at + VALUE_AT].reshape(-1, KEYWORD_BYTES)


@entry
def write_answer(outlet: Outlet, machine: Machine, exchange: Exchange, t_ns: int) -> None:
    rows, lines = outlet.plan_nm.shape
    first = len(machine.lines) - lines  # one baseline has a telescope with no line, and reports the baseline's OPD
    measures = exchange.measured if first else exchange.residuals
    outlet.flag[0] = 1
    fence()
    outlet.integers[0, 0] = machine.stroke
    for n in range(lines):
        outlet.plan_nm[0, n], outlet.integers[1 + n, 0] = exchange.setpoints_nm[first + n], exchange.states[first + n]
        for row in range(1, rows):
            outlet.plan_nm[row, n] = machine.lines[first + n].forecast_nm[row - 1]
        for measure in range(len(measures)):
            outlet.floats[1 + (1 + measure) * lines + n, 0] = measures[measure, n]
    outlet.time[0], outlet.time[1] = divmod(t_ns, 1_000_000_000)
    fence()
    outlet.count[0] += 1
    fence()
    outlet.flag[0] = 0


def blank_outlet(tracker: Tracker) -> Outlet:
    """One that nobody reads."""
    return Outlet(_shape(tracker), len(keywords(tracker.config.line_names)))


def _shape(tracker: Tracker) -> tuple[int, int]:
    return 1 + tracker.config.control.forecast_strokes, len(tracker.lines)


class SetpointStream:
    def __init__(self, tracker: Tracker) -> None:
        """Raises InputError if the stream cannot be made."""
        self._tracker, self._log = tracker, Throttled(period_s=60)
        self._writer: Writer | None = None
        self._make()
        self._write = bind(write_answer, self.outlet, *tracker.handles, 0)

    def _make(self) -> None:
        tracker, endpoints = self._tracker, self._tracker.config.endpoints
        shape = self._shape = _shape(tracker)
        self._writer, self.outlet = None, handle(blank_outlet(tracker))
        # A reader that does not wait for the first answer must not be sent to 0.
        held = np.tile([line.servo.setpoint_nm for line in tracker.lines], shape[0]).tobytes()
        path, words = stream_path(str(endpoints.setpoints)), keywords(tracker.config.line_names)
        self._writer = Writer(path, shape, "<f8", 0, words, held, endpoints.setpoints_dao)
        self.outlet = handle(Outlet(shape, len(words), self._writer))
        if not self._writer.has_keywords:
            log.info("%s was made with no room for our %d keywords, so it gets only the setpoints", path, len(words))

    def write(self, t_ns: int) -> None:
        """The tracker's last answer. Then call `post`."""
        machine, exchange = self._tracker.handles
        self._write(self.outlet, machine, exchange, t_ns if t_ns <= _LAST_NS else 0)

    def post(self) -> None:
        if self._writer:
            self._writer.post()

    def attend(self) -> None:
        """Make the stream again for another length of forecast, or if someone has removed it."""
        if self._writer and self._shape == _shape(self._tracker) and not self._writer.is_lost():
            return
        if self._writer:
            self._writer.close()
        try:
            self._make()
        except InputError as error:
            self._log.log(logging.ERROR, "stream", f"{error}. Setpoints go only to endpoints.corrections meanwhile")

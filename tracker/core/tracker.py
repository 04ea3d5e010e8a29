"""The tracker itself: strokes in, corrections out. No sockets, clocks, threads or files."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tracker.acquisition.states import NAMES, Reason, State
from tracker.acquisition.supervisor import Change, Supervisor
from tracker.arrays import Array
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.core import stroke as kernels
from tracker.core.machine import Machine, memory, new_machine
from tracker.core.stroke import Strokes
from tracker.errors import InputError
from tracker.jit.compiler import bind, layout_version, was_compiled
from tracker.jit.handles import handle
from tracker.optics.model import Model
from tracker.protocol import wire

_LAST_STROKE = 2**63 - 1
# What stays true when the optics change: it describes the delay line and the disturbance.
_MECHANICAL = ("s", "predictor", "line", "guard", "servo")


class Stroke(NamedTuple):
    number: int
    counts: Array  # [bin, channel], in ADU
    delay_line_nm: float = math.nan
    full_scale_adu: float = math.inf
    t_ns: int = 0


class Answer(NamedTuple):
    """The OPD and its sigma are NaN with no fringe."""

    state: str
    setpoint_nm: float
    opd_nm: float
    opd_sigma_nm: float
    snr: float


class Tracker:
    """Call `step`, or else `answer` and then `absorb`, once a stroke. Then collect `windows` and `changes`."""

    def __init__(self, config: Config, model: Model, start_nm: float = 0.0) -> None:
        self.windows: list[Window] = []
        self._next: int | None = None  # the stroke that is due
        self._first = 0  # of the window
        self._adopt(model)
        self._apply(config)
        servo = self.machine.servo
        servo.setpoint_nm = servo.target_nm = min(max(start_nm, -servo.limit_nm), servo.limit_nm)
        self.machine.line.setpoints[:] = servo.setpoint_nm
        self.supervisor.start(config.control.closed)
        if was_compiled(kernels.answer):  # it takes seconds now, and all that time again in another process
            self.bind_follow_on()

    def _adopt(self, model: Model) -> None:
        self.model, self.machine = model, new_machine(model)
        self._memory = memory(self.machine)
        self._sums_memory = [view for name, view in self._memory.items() if name.startswith(("sums.", "other_sums."))]
        self._counts = self.machine.counts
        shared = self._handle = handle(self.machine)
        self._answer = bind(kernels.answer, shared, 0, 0, 0.0, 0.0, True)
        self._absorb = bind(kernels.absorb, shared)
        self._assume_delay = bind(kernels.assume_delay, shared, 0)
        begin_lock = bind(kernels.begin_lock, shared, 0.0, 0.0, 0.0)
        self.supervisor = Supervisor(self.machine, lambda *values: begin_lock(shared, *values))

    def _apply(self, config: Config) -> None:
        self.config, machine, control = config, self.machine, config.control
        servo = machine.servo
        if servo.delay_strokes != control.delay_strokes:
            self._assume_delay(self._handle, control.delay_strokes)
        servo.limit_nm, servo.max_step_nm, servo.delay_strokes = (
            control.limit_nm,
            control.max_step_nm,
            control.delay_strokes,
        )
        servo.target_nm = min(max(servo.target_nm, -servo.limit_nm), servo.limit_nm)
        servo.predictive = control.kind == "predictive"
        servo.gain, machine.predictor.s.top_gain = control.gain, min(control.gain, 1.0)
        machine.filter.s.threshold = math.log(len(machine.look.power) / config.search.false_alarm)
        self.supervisor.range_nm = config.search.range_nm

    def step(self, stroke: Stroke, publish: bool = True) -> Answer:
        """With `publish` false the stroke is learned from, and the setpoint stays."""
        answer = Answer(*self.answer(stroke, publish))
        self.absorb()
        return answer

    def answer(self, stroke: Stroke, publish: bool = True) -> tuple[str, float, float, float, float]:
        """Only what the correction needs, as the fields of `Answer`."""
        number, counts, delay_line_nm, full_scale_adu, _ = stroke
        skipped = 0 if number == self._next else self._jump(number)
        self._next = number + 1
        self._counts[...] = counts
        events, setpoint, opd, sigma, snr = self._answer(
            self._handle, number, skipped, delay_line_nm, full_scale_adu, publish
        )
        if events:
            self.supervisor.handle(events)
        return NAMES[self.supervisor.state], setpoint, opd, sigma, snr

    def absorb(self) -> None:
        if events := self._absorb(self._handle):
            self._conclude(events)

    def _conclude(self, events: int) -> None:
        self.supervisor.handle(events)
        if events & kernels.WINDOW:
            self.flush()

    def run(self, strokes: Strokes) -> None:
        """As `step` for each stroke, and for the most part without Python or its lock."""
        follow_on, shared, row = self.bind_follow_on(), handle(strokes), 0
        while row < len(strokes.numbers):
            self.step(stroke_at(strokes, row))
            row, events, absorbed = follow_on(self._handle, shared, row)
            self._next = int(strokes.numbers[row]) + 1
            self._conclude(events)
            if not absorbed:
                self.absorb()
            row += 1

    def bind_follow_on(self) -> Callable[[Machine, Strokes, int], tuple[int, int, bool]]:
        example = Strokes(np.zeros(1, np.int64), np.zeros((1, 1, 1)), np.zeros(1), 0.0)
        return bind(kernels.follow_on, self._handle, handle(example), 0)

    def _jump(self, number: int) -> int:
        """Deal with a first stroke, a gap or a restarted camera. Returns how many strokes to coast over."""
        if self._next is None:
            self._begin_window(number)
            return 0
        gap = number - self._next
        if gap < 0 or number > self.machine.s.window_end:
            self.flush()
            self._begin_window(number)
        if 0 < gap < kernels.COAST_STROKES:
            return gap
        self.machine.line.setpoints[:] = self.machine.servo.setpoint_nm
        self.supervisor.lose(Reason.INTERRUPTED)
        return 0

    def _begin_window(self, first: int) -> None:
        self._first = first
        self.machine.s.window_end = min(first + self.config.average.strokes - 1, _LAST_STROKE)

    def flush(self) -> None:
        """End the averaging window here. If it saw any tracking, only those strokes count."""
        locked = bool(self.machine.sums.s.strokes)
        sums = self.machine.sums if locked else self.machine.other_sums
        if sums.s.strokes:
            record: Any = sums.s
            totals = dict(zip(record.dtype.names, record.item(), strict=True))
            self.windows.append(Window(self._first, locked, totals, *(array.copy() for array in sums[1:])))
        for view in self._sums_memory:
            view[:] = bytes(len(view))
        self._begin_window(self._next or 0)

    def status(self) -> dict[str, Any]:
        machine = self.machine
        servo, line = machine.servo, machine.line.s
        return {
            "state": NAMES[self.supervisor.state],
            "stroke": None if self._next is None else self._next - 1,
            "setpoint_nm": float(servo.setpoint_nm),
            "offset_nm": float(servo.offset_nm),
            "controller": "predictive" if servo.predictive and machine.predictor.s.mix > 0.5 else "integrator",
            "measured_delay_strokes": float(line.measured_delay) or None,
            "noise_scale": float(machine.light.s.noise_scale),
        }

    def totals(self) -> tuple[int, int, int, int]:
        """Saturated samples, cosmic-ray samples, metrology glitches and limited setpoints, so far."""
        s = self.machine.s
        return int(s.saturated), int(s.hits), int(s.glitches), int(s.limited)

    def take_changes(self) -> list[Change]:
        changes, self.supervisor.changes = self.supervisor.changes, []
        return changes

    def take_windows(self) -> list[Window]:
        windows, self.windows = self.windows, []
        return windows

    def take_samples(self) -> Array:
        samples = self.machine.samples[: self.machine.s.sampled].copy()
        self.machine.s.sampled = 0
        return samples

    def take_group_delay(self) -> Array:
        """The filter's summed power at each trial OPD since the last call, and then the number of terms."""
        display = self.machine.look.display.copy()
        self.machine.look.display[:] = 0
        return display

    def command(self, name: str, value_nm: float | None = None) -> None:
        """`open`, `close`, `search` or `offset`. A refusal raises InputError and changes nothing."""
        servo = self.machine.servo
        if name == "open":
            self.supervisor.open()
        elif name == "close":
            self.supervisor.close()
        elif name == "search":
            if value_nm is not None and not abs(value_nm) <= servo.limit_nm:
                raise InputError(f"from_nm must be within control.limit_nm, ±{servo.limit_nm:g}")
            self.supervisor.begin_search(Reason.COMMANDED, value_nm)
        elif name == "offset" and value_nm is not None:
            if not abs(value_nm) <= (most := _most_offset_nm(self.model)):
                raise InputError(f"offset_nm must be within ±{most:.0f}, where these channels still see the fringe")
            servo.offset_nm = value_nm
        else:
            raise InputError(f"unknown command {name!r}")

    def configure(self, config: Config, model: Model | None = None) -> None:
        """Change settings between two strokes, and with a model the optics too."""
        servo = self.machine.servo
        if abs(servo.setpoint_nm) > config.control.limit_nm:
            raise InputError(f"control.limit_nm must cover the present setpoint, {servo.setpoint_nm:.0f} nm")
        if model and abs(servo.offset_nm) > _most_offset_nm(model):
            raise InputError("these optics cannot hold the present offset: set it to 0 first")
        if model or config.average != self.config.average:
            self.flush()
        if model:
            self._replace_model(model)
        self._apply(config)
        if not (self.machine.sums.s.strokes or self.machine.other_sums.s.strokes):
            self._begin_window(self._next or 0)

    def _replace_model(self, model: Model) -> None:
        before, supervisor, same_camera = (
            self._memory,
            self.supervisor,
            model.camera.envelope.shape[2:] == self._counts.shape,
        )
        old_share = self.model.camera.share
        self._adopt(model)
        same_light = same_camera and bool(np.array_equal(old_share > 0, model.camera.share > 0))
        kept = (
            (*_MECHANICAL, "lock", "look.s", "light.s", "phasors.s", "light" * same_light)
            if same_camera
            else _MECHANICAL
        )
        for name, view in self._memory.items():
            if any(name == part or name.startswith(f"{part}.") for part in kept):
                view[:] = before[name]
        self.machine.phasors.s.stale, self.machine.s.sampled = True, 0
        self.machine.look.s.strokes = self.machine.look.s.block = 0
        self.supervisor.restore(supervisor.snapshot())
        self.supervisor.changes = supervisor.changes
        if not same_camera:
            self.machine.s.was_lit = False
            if self.supervisor.state == State.OPEN:
                self.supervisor.lose(Reason.INTERRUPTED)
            else:
                self.supervisor.begin_search(Reason.INTERRUPTED, None)

    def snapshot(self) -> dict[str, Any]:
        """All that changes from stroke to stroke, in types that msgpack can hold."""
        return {
            "layout": layout_version(),
            "setpoint_nm": float(self.machine.servo.setpoint_nm),
            "logic": wire.pack({"next": self._next, "first": self._first, **self.supervisor.snapshot()}),
            "memory": {name: bytes(view) for name, view in self._memory.items()},
        }

    def restore(self, saved: dict[str, Any]) -> bool:
        """Continue from a snapshot. False, with nothing changed, if other kernels made it."""
        sizes = {name: len(view) for name, view in self._memory.items()}
        if saved["layout"] != layout_version() or {name: len(data) for name, data in saved["memory"].items()} != sizes:
            return False
        for name, view in self._memory.items():
            view[:] = saved["memory"][name]
        logic = wire.unpack(saved["logic"]) or {}
        self._next, self._first = logic["next"], logic["first"]
        self.supervisor.restore(logic)
        return True


def stroke_at(strokes: Strokes, row: int) -> Stroke:
    numbers, counts, positions_nm, full_scale_adu = strokes
    return Stroke(int(numbers[row]), counts[row], float(positions_nm[row]), full_scale_adu)


def _most_offset_nm(model: Model) -> float:
    return model.templates.reach_nm / 2

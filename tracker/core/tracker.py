"""The tracker itself: strokes in, corrections out. No sockets, clocks, threads or files."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from tracker.acquisition.reports import COAST_STROKES
from tracker.acquisition.states import NAMES, Reason
from tracker.acquisition.supervisor import Change, Supervisor
from tracker.acquisition.sweep import Plan, Sweep
from tracker.acquisition.warnings import LINE_FAULTS
from tracker.arrays import Array, Floats
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.control.line import Line
from tracker.core import stroke as kernels
from tracker.core.machine import Baseline, Exchange, Machine
from tracker.errors import InputError
from tracker.jit.compiler import bind, call, layout_version, was_compiled
from tracker.jit.handles import handle
from tracker.optics.model import Model
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke, Strokes, strokes_between

_LAST_STROKE = 2**63 - 1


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
        self.sweep: Sweep | None = None
        self._fed = False  # whether anything has ever been fed forward
        self.line = Line(min(max(start_nm, -config.control.limit_nm), config.control.limit_nm))
        self._wire(model)
        self.supervisor = Supervisor(self.line, self.baseline.sensor, self._begin_lock)
        self._apply(config)
        self.supervisor.start(config.control.closed)
        self.line.compile_orders()
        if was_compiled(kernels.answer):  # it takes seconds now, and all that time again in another process
            self.bind_follow_on()

    def _wire(self, model: Model) -> None:
        bins, channels = model.camera.exposure.shape
        self.model, self.baseline = model, Baseline(0, 1, model)
        self.machine = Machine([self.baseline], [Line(fixed=True), self.line])
        self._exchange = Exchange(bins, 1, channels, 2)
        self._counts, self._readings_nm = self._exchange.counts[:, 0], self._exchange.readings_nm
        self._handles = handle(self.machine), handle(self._exchange)
        self._answer = bind(kernels.answer, *self._handles, 0, 0, 0.0, True)
        self._absorb = bind(kernels.absorb, *self._handles)
        bind(kernels.begin_lock, self._handles[0], handle(self.baseline), 0.0, 0.0, 0.0)  # not at the first fringe

    def _begin_lock(self, opd_nm: float, contrast: float, floor: float) -> None:
        call(kernels.begin_lock, self.machine, self.baseline, opd_nm, contrast, floor)

    def _apply(self, config: Config) -> None:
        self.config = config
        self.line.configure(config.control)
        coherence_strokes = config.feedforward.coherence_strokes if self._fed else 0
        self.baseline.sensor.configure(config.search.false_alarm, coherence_strokes)
        self.line.expect_coherence(coherence_strokes or 1)
        self.forecasts_nm = [self.line.forecast_nm[: config.control.forecast_strokes]]  # of the last answer
        self.supervisor.range_nm = config.search.range_nm

    def step(self, stroke: Stroke, publish: bool = True) -> Answer:
        """With `publish` false the stroke is learned from, and the setpoint stays."""
        answer = Answer(*self.answer(stroke, publish))
        self.absorb()
        return answer

    def answer(self, stroke: Stroke, publish: bool = True) -> tuple[str, float, float, float, float]:
        """Only what the correction needs, as the fields of `Answer`."""
        number, self._counts[...], self._readings_nm[1], full_scale_adu, _, fed_nm, coming_nm = stroke
        if fed_nm == fed_nm or self._fed:
            self._feed(fed_nm, coming_nm)
        skipped = 0 if number == self._next else self._jump(number)
        self._next = number + 1
        if self.sweep and publish and not self.sweep.advance([self.line]):
            self._end_sweep(Reason.SWEPT)
        reported, setpoint, opd, sigma, snr = self._answer(*self._handles, number, skipped, full_scale_adu, publish)
        if reported:
            self._act()
        return NAMES[self.supervisor.state], setpoint, opd, sigma, snr

    def _feed(self, fed_nm: float, coming_nm: Sequence[Sequence[float]]) -> None:
        self.line.feed.foresee(coming_nm[0] if coming_nm and not self.sweep else ())
        self._exchange.feeds_nm[1] = math.nan if self.sweep else fed_nm
        if not self._fed:
            self._fed = True
            self._apply(self.config)

    def absorb(self) -> None:
        self._exchange.state = self.supervisor.state
        if self._absorb(*self._handles):
            self._conclude()

    def _act(self) -> None:
        self.supervisor.stroke, self.supervisor.warnings.now = self.machine.stroke, self.line.strokes
        events = self.baseline.report.take(), self.line.take_events()
        if not self.sweep:
            self.supervisor.handle(*events)

    def _end_sweep(self, reason: Reason) -> None:
        if self.sweep:
            self.sweep, self.supervisor.stroke = None, self.machine.stroke
            self.supervisor.open(reason)

    def _conclude(self) -> None:
        self._act()
        if self.machine.stroke >= self.machine.window_end:
            self.flush()

    def run(self, strokes: Strokes) -> None:
        """As `step` for each stroke, and for the most part without Python or its lock."""
        follow_on, shared, row = self.bind_follow_on(), handle(strokes), 0
        while row < len(strokes.numbers):
            self.step(strokes.at(row))
            row, absorbed = follow_on(*self._handles, shared, row)
            self._next = int(strokes.numbers[row]) + 1
            if absorbed:
                self._conclude()
            else:
                self._act()
                self.absorb()
            row += 1

    def bind_follow_on(self) -> Callable[[Machine, Exchange, Strokes, int], tuple[int, bool]]:
        example = Strokes(np.zeros(1, np.int64), np.zeros((1, 1, 1)), np.zeros(1), 0.0)
        return bind(kernels.follow_on, *self._handles, handle(example), 0)

    def _jump(self, number: int) -> int:
        """Deal with a first stroke, a gap or a restarted camera. Returns how many strokes to coast over."""
        if self._next is None:
            self._begin_window(number)
            return 0
        gap = strokes_between(self._next - 1, number)
        if gap >= 0 and number < self._next:  # the counter has wrapped
            self.machine.window_end -= self._next + gap - number
        if gap < 0 or number > self.machine.window_end:
            self.flush()
            self._begin_window(number)
        if 0 <= gap < COAST_STROKES:
            return gap
        self.line.skip_long_gap()
        self.supervisor.stroke = self.machine.stroke
        if not self.sweep:
            self.supervisor.lose(Reason.INTERRUPTED)
        return 0

    def _begin_window(self, first: int) -> None:
        self._first = first
        self.machine.window_end = min(first + self.config.average.strokes - 1, _LAST_STROKE)

    def flush(self) -> None:
        """End the averaging window here."""
        if not self.baseline.averager.empty:
            self.supervisor.prover.end_window()
            flags = self.supervisor.warnings.take_flags()
            window, config = self.baseline.averager.take(self._first, flags), self.config
            self.windows.append(
                window._replace(tolerance_nm=config.average.tolerance_nm, resolved=bool(config.source.resolved))
            )
        self.supervisor.prover.relax()
        self._begin_window(self._next or 0)

    def status(self) -> dict[str, Any]:
        servo = self.line.servo
        return {
            "state": NAMES[self.supervisor.state],
            "stroke": None if self._next is None else self._next - 1,
            "setpoint_nm": servo.setpoint_nm,
            "offset_nm": servo.offset_nm,
            "controller": "predictive" if servo.predictive and self.line.predictor.mix > 0.5 else "integrator",
            "measured_delay_strokes": self.line.response.measured_delay or None,
            "sweep_homes_nm": self.sweep and [self.sweep.homes_nm[0] + self.line.fed_nm],
            "noise_scale": self.baseline.sensor.light.noise_scale,
        }

    def warnings(self) -> dict[str, str]:
        """Each name, with its detail."""
        self.supervisor.warnings.now = self.line.strokes
        return self.supervisor.warnings.active()

    def line_doubts(self) -> list[str]:
        """The present window's flags that only a closed loop can see, for a recording to keep."""
        return [flag for flag in self.supervisor.warnings.touched if flag in LINE_FAULTS]

    def doubt(self, flag: str) -> None:
        self.supervisor.warnings.doubt(flag)

    def totals(self) -> tuple[int, int, int, int]:
        """Saturated samples, cosmic-ray samples, metrology glitches and limited setpoints, so far."""
        return self.baseline.saturated, self.baseline.hits, self.line.glitches, self.line.limited

    def take_changes(self) -> list[Change]:
        changes, self.supervisor.changes = self.supervisor.changes, []
        return changes

    def take_windows(self) -> list[Window]:
        windows, self.windows = self.windows, []
        return windows

    def take_samples(self) -> Array:
        samples = self._exchange.samples[: self._exchange.sampled].copy()
        self._exchange.sampled = 0
        return samples

    def take_group_delay(self) -> Floats | None:
        """The filter's mean power at each trial OPD since the last call."""
        return self.baseline.sensor.look.take_shown()

    def command(self, name: str, value_nm: float | None = None, plan: dict[str, Any] | None = None) -> None:
        """`open`, `close`, `search`, `offset`, or `sweep` with a plan or else to go home.

        A refusal raises InputError, and changes nothing.
        """
        limit_nm, self.supervisor.stroke = self.config.control.limit_nm, self.machine.stroke
        if name == "sweep":
            self._sweep(Plan(**plan) if plan else None)
        elif self.sweep and name != "open":
            raise InputError("a sweep is running: wait for it, or end it with `open`")
        elif name == "open":
            self._end_sweep(Reason.OPENED)
            self.supervisor.open()
        elif name == "close":
            self.supervisor.close()
        elif name == "search":
            if value_nm is not None and not abs(value_nm) <= limit_nm:
                raise InputError(f"from_nm must be within control.limit_nm, ±{limit_nm:g}")
            self.supervisor.begin_search(Reason.COMMANDED, None if value_nm is None else value_nm - self.line.fed_nm)
        elif name == "offset" and value_nm is not None:
            if not abs(value_nm) <= (most := _most_offset_nm(self.model)):
                raise InputError(f"offset_nm must be within ±{most:.0f}, where these channels still see the fringe")
            self.line.hold_offset(value_nm)
        else:
            raise InputError(f"unknown command {name!r}")

    def _sweep(self, plan: Plan | None) -> None:
        if plan and len(plan.centres_nm) != 1:
            raise InputError("centres_nm must have one value for each delay line")
        if plan and self._next is None:
            raise InputError("no stroke has come yet, so the line's position is not known")
        if plan and self.sweep:
            self.sweep.plan, self.sweep.done = plan, 0
        elif plan:
            self.supervisor.stand_aside()
            self.sweep = Sweep(plan, [self.line.servo.steady_nm])
            self.line.forget_rate()
        elif self.sweep:
            self.sweep.stop()

    def configure(self, config: Config, model: Model | None = None) -> None:
        """Change settings between two strokes, and with a model the optics too."""
        servo = self.line.servo
        if abs(servo.setpoint_nm) > config.control.limit_nm:
            raise InputError(f"control.limit_nm must cover the present setpoint, {servo.setpoint_nm:.0f} nm")
        if model and self.sweep:
            raise InputError("a sweep is running: wait for it, or end it with `open`")
        if model and abs(servo.offset_nm) > _most_offset_nm(model):
            raise InputError("these optics cannot hold the present offset: set it to 0 first")
        if model or config.average != self.config.average:
            self.flush()
        if model:
            self._replace_model(model)
        self._apply(config)
        if self.baseline.averager.empty:
            self._begin_window(self._next or 0)

    def _replace_model(self, model: Model) -> None:
        """The line, and all that it has learned, stays."""
        machine, old = self.machine, self.baseline
        self._wire(model)
        self.machine.copy_scalars(machine)
        self.baseline.copy_scalars(old)
        if same_camera := self.baseline.sensor.inherit(old.sensor):
            self.baseline.report.copy_scalars(old.report)
        self.supervisor.stroke = machine.stroke
        self.supervisor.change_sensor(self.baseline.sensor, same_camera)

    def snapshot(self) -> dict[str, Any]:
        """All that changes from stroke to stroke, in types that msgpack can hold."""
        return {
            "layout": layout_version(),
            "setpoint_nm": self.line.servo.setpoint_nm,
            "logic": wire.pack(
                {
                    "next": self._next,
                    "first": self._first,
                    "fed": self._fed,
                    "sweep": self.sweep and asdict(self.sweep),
                    **self.supervisor.save(),
                }
            ),
            "memory": self.machine.save(),
        }

    def restore(self, saved: dict[str, Any]) -> bool:
        """Continue from a snapshot. False, with nothing changed, if other kernels made it."""
        if saved["layout"] != layout_version() or not self.machine.matches(saved["memory"]):
            return False
        self.machine.restore(saved["memory"])
        logic = wire.unpack(saved["logic"]) or {}
        self._next, self._first = logic["next"], logic["first"]
        self._fed = logic["fed"]
        self.supervisor.restore(logic)
        self.sweep = logic["sweep"] and Sweep(**logic["sweep"] | {"plan": Plan(**logic["sweep"]["plan"])})
        return True


def _most_offset_nm(model: Model) -> float:
    return model.templates.reach_nm / 2

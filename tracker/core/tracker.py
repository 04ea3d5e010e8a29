"""The tracker itself: strokes in, corrections out. No sockets, clocks, threads or files."""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from typing import Any, NamedTuple

import msgpack
import numpy as np

from tracker.acquisition.array import Acquisition, Change
from tracker.acquisition.baseline import Link
from tracker.acquisition.reports import Role
from tracker.acquisition.states import NAMES, State, overall
from tracker.acquisition.sweep import Plan, Sweep
from tracker.arrays import Array, Floats
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.control.line import Line
from tracker.core import outputs
from tracker.core import stroke as kernels
from tracker.core.commands import Commands, most_offset_nm
from tracker.core.machine import Baseline, Exchange, Machine
from tracker.core.measuring import take_windows
from tracker.core.notes import Notes
from tracker.core.stars import Stars
from tracker.core.windows import Pauses, begin_window, window_goes_on
from tracker.errors import InputError
from tracker.estimation.belief import Belief
from tracker.estimation.learner import Learner
from tracker.estimation.pistons import Pistons
from tracker.jit.cache import layout_version, library_versions
from tracker.jit.compiler import bind, call, compile_together
from tracker.jit.handles import handle
from tracker.optics.model import Model
from tracker.protocol import wire
from tracker.protocol.correction_layout import CorrectionLayout
from tracker.protocol.numbering import Leap, Numbering
from tracker.protocol.strokes import Stroke, Strokes
from tracker.sensing.beams import Beams

Result = tuple[bool, float, float, float, float]  # of the kernel `answer`


class Answer(NamedTuple):
    """The OPD and its sigma are NaN with no fringe. For an array, use `Tracker.correction`."""

    state: str
    setpoint_nm: float
    opd_nm: float
    opd_sigma_nm: float
    snr: float


def _is_as_expected(line: Line) -> bool:
    return not line.tracking or not (line.outlier or math.isnan(line.residual_nm))


class Tracker:
    """Call `step`, or else `answer` and then `absorb`, once a stroke. Then collect `windows` and `changes`."""

    def __init__(self, config: Config, models: Sequence[Model], starts_nm: Sequence[float] = ()) -> None:
        """There is a model for each baseline, and a start for each delay line."""
        self.config, limit_nm = config, config.control.limit_nm
        self.windows: list[Window] = []  # one for each baseline in turn
        self.notes: Notes | None = None  # for a recording, if the caller sets it
        self._pauses = Pauses(config)
        self._weak = weakref.proxy(self)  # for callbacks: a cycle would keep each past pointing's tracker in memory
        self._numbering = Numbering()
        self._pack = msgpack.Packer().pack
        self._fed = False  # whether anything has ever been fed forward
        starts = zip(config.moving_telescopes, starts_nm or [0.0] * len(config.moving_telescopes), strict=True)
        self.lines = [Line(min(max(start, -limit_nm), limit_nm), seed=n + 1) for n, (_, start) in enumerate(starts)]
        lines = [Line(fixed=True)] * (not config.is_array) + self.lines
        self.beliefs = [Belief(None if line.fixed else Learner(stagger=t)) for t, line in enumerate(lines)]
        links = self._wire(models, lines, Pistons(config.pairs, len(lines)), [Role() for _ in models])
        learners = [belief.model.learner for belief in self.beliefs]
        self.acquisition = Acquisition(lines, learners, links, partial(Tracker._begin_following, self._weak))
        self.telescopes, self._commands = self.acquisition.telescopes, Commands(self.acquisition)
        self._stars = Stars(self.machine, models, self.acquisition)
        self._apply(config)
        self.acquisition.start(config.control.closed)
        self._note_states()
        self.lines[0].compile_orders()

    def _wire(self, models: Sequence[Model], lines: list[Line], pistons: Pistons, roles: list[Role]) -> list[Link]:
        (bins, channels), pairs = models[0].camera.exposure.shape, self.config.pairs
        self.models = models
        self.baselines = [Baseline(*pair, model, role) for pair, model, role in zip(pairs, models, roles, strict=True)]
        self.machine = Machine(self.baselines, lines, self.beliefs, pistons, Beams(models[0].photometry))
        self.exchange = exchange = Exchange(bins, len(pairs), channels, len(lines))
        self.inbox = exchange.counts if self.config.is_array else exchange.counts[:, 0]  # counts here need no copy
        self._moving = slice(None) if self.config.is_array else 1
        self._readings_nm: Any = exchange.readings_nm if self.config.is_array else exchange.readings_nm.data  # quicker
        self.handles = handle(self.machine), handle(exchange)
        machine, answering = self.handles[0], (*self.handles, 0, 0, 0.0, True)
        compile_together(  # all now, and none at the first fringe
            (kernels.answer, *answering),
            (kernels.absorb, *self.handles),
            (kernels.begin_lock, machine, 0, 0.0, 0.0, 0.0),
            (kernels.begin_following, machine, 0),
            (kernels.shift_zero, machine, 0, 0.0),
            (kernels.shift_path, machine, 0, 0.0),
        )
        self._answer, self._absorb = bind(kernels.answer, *answering), bind(kernels.absorb, *self.handles)
        return [
            Link(n, b.first, b.second, b.sensor, b.report, b.role, partial(Tracker._begin_lock, self._weak, n))
            for n, b in enumerate(self.baselines)
        ]

    def _begin_lock(self, baseline: int, opd_nm: float, contrast: float, floor: float) -> None:
        call(kernels.begin_lock, self.machine, baseline, opd_nm, contrast, floor)

    def _begin_following(self, telescope: int) -> None:
        call(kernels.begin_following, self.machine, telescope)

    def _apply(self, config: Config) -> None:
        self.config = config
        coherence_strokes = config.feedforward.coherence_strokes if self._fed else 0
        for baseline in self.baselines:
            baseline.sensor.configure(config, self._fed)
        for telescope in self.telescopes:
            telescope.line.configure(config.control)
            telescope.line.scale.sampled = config.is_metrology_sampled
            self.beliefs[telescope.number].model.configure(config.control.gain, coherence_strokes)
            telescope.range_nm = config.search.range_nm
        self.acquisition.modulated = config.modulation.kind != "static"
        self.forecasts_nm = [line.forecast_nm[: config.control.forecast_strokes] for line in self.lines]
        self._layout = CorrectionLayout(self.forecasts_nm[0])

    @property
    def sweep(self) -> Sweep | None:
        return self._commands.sweep

    @property
    def states(self) -> list[State]:
        """Of each telescope that has a line."""
        return [telescope.memory.state for telescope in self.telescopes]

    def step(self, stroke: Stroke, publish: bool = True) -> Answer:
        """With `publish` false the stroke is learned from, and the setpoint stays."""
        answer = Answer(*self.answer(stroke, publish))
        self.absorb()
        return answer

    def is_routine(self, number: int) -> bool:
        """Whether the kernel alone can answer that stroke, if it has no metrology and feeds nothing forward."""
        return number - 1 == self._numbering.last and self._numbering.before is None and not (self._fed or self.sweep)

    def answer(self, stroke: Stroke, publish: bool = True, result: Result | None = None) -> wire.AnswerFields:
        """Only what the correction needs, as the fields of `Answer`. For a routine stroke, the kernel may have run."""
        number, counts, self._readings_nm[self._moving], full_scale_adu, t_ns, fed_nm, coming_nm = stroke
        if counts is not self.inbox:
            self.inbox[...] = counts
        if fed_nm == fed_nm or self._fed:
            self._feed(fed_nm, coming_nm)
        if self._pauses.precede(t_ns) and not self.machine.endless:
            self.flush()
            begin_window(self.machine, self.config, number)
        numbering = self._numbering
        skipped = 0 if number - 1 == numbering.last and numbering.before is None else self._jump(number)
        numbering.last = number
        if self._commands.sweep and publish:
            self._stamp()
            self._commands.advance_sweep()
            self._note_states()
        machine, exchange = self.handles
        result = result or self._answer(machine, exchange, number, skipped, full_scale_adu, publish)
        reported, setpoint, opd, sigma, snr = result
        if reported:
            self._act()
        if numbering.before is not None and self.machine.doubted and not all(map(_is_as_expected, self.lines)):
            self._interrupt()
        return self.state, setpoint, opd, sigma, snr

    def correction(self, number: int, t_ns: int, answer: wire.AnswerFields) -> bytes:
        """The message for the last answer."""
        if self._moving == 1:
            return self._layout.pack(number, t_ns, answer)
        message = outputs.array_correction(number, t_ns, self.state, self.config, self.exchange, self.forecasts_nm)
        return self._pack(message)

    def _feed(self, fed_nm: Any, coming_nm: Sequence[Sequence[float]]) -> None:
        self.exchange.feeds_nm[self._moving] = math.nan if self.sweep else fed_nm
        if coming_nm or self.config.feedforward.corrections:
            for index, line in enumerate(self.lines):
                line.feed.foresee(coming_nm[index] if index < len(coming_nm) and not self.sweep else ())
        if not self._fed:
            self._fed = True
            self._apply(self.config)

    def absorb(self) -> None:
        if self._absorb(*self.handles):
            self._conclude()

    def _stamp(self) -> None:
        self.acquisition.stroke = self.machine.stroke

    def _act(self) -> None:
        self._stamp()
        self.acquisition.review()
        self._note_states()

    def _note_states(self) -> None:
        states, self.machine.next_review = self.states, self.acquisition.next_review
        self.exchange.states[-len(states) :], self.state = states, NAMES[overall(states)]

    def _conclude(self) -> None:
        self._act()
        self._stars.review()
        self._note_states()
        if self.notes:
            self.notes.note_stars(self.baselines)
        if self.machine.stroke >= self.machine.window_end and not self.machine.doubted:
            self.flush()

    def run(self, strokes: Strokes) -> None:
        """As `step` for each stroke, and for the most part without Python or its lock."""
        count, row = len(strokes.numbers), 0
        if not count:
            return
        lengths_nm = np.ascontiguousarray(
            np.broadcast_to(strokes.delay_line_nm.reshape(count, -1), (count, len(self.lines)))
        )
        rows = strokes._replace(counts=strokes.counts.reshape(count, -1), delay_line_nm=lengths_nm.copy())
        follow_on, shared = self.bind_follow_on(), handle(rows)
        while row < count:
            self.step(strokes.at(row))
            row, absorbed = follow_on(*self.handles, shared, row)
            self._numbering.last = int(strokes.numbers[row])
            if absorbed:
                self._conclude()
            else:
                self._act()
                self.absorb()
            row += 1

    def bind_follow_on(self) -> Callable[[Machine, Exchange, Strokes, int], tuple[int, bool]]:
        example = Strokes(np.zeros(1, np.int64), np.zeros((1, 1)), np.zeros((1, 1)), 0.0)
        return bind(kernels.follow_on, *self.handles, handle(example), 0)

    def _jump(self, number: int) -> int:
        """Deal with a first stroke, a gap or a restarted camera. Returns how many strokes to coast over."""
        numbering, machine = self._numbering, self.machine
        if numbering.last is None:
            begin_window(machine, self.config, number)
        borne_out, leap = numbering.take(number)
        for line in self.lines:
            line.miss_strokes()
        if borne_out and machine.doubted:
            machine.doubted = False
            self._interrupt(self._go_on(borne_out))
        if self.state == NAMES[State.OPEN]:  # there is no lock to keep
            numbering.before = None
        # A corrupt number must not cost the lock. But a line that follows forecasts may have gone far in a true gap.
        machine.doubted = leap.is_far and numbering.before is not None and not self.config.control.forecast_strokes
        if not leap.is_far:
            return self._go_on(leap)
        if not machine.doubted:
            for line in self.lines:
                line.skip_long_gap()
            self._interrupt(self._go_on(leap))
        return 0

    def _go_on(self, leap: Leap) -> int:
        """Keep the window in step with the counter. Returns how many strokes were lost."""
        if not window_goes_on(self.machine, self.config, leap):
            self.flush()
            begin_window(self.machine, self.config, leap.number)
        return leap.lost

    def _interrupt(self, gap: int = 0) -> None:
        self._stamp()
        self.acquisition.interrupt(gap if gap >= 0 else math.inf)
        self._note_states()

    @property
    def _due(self) -> int:
        return 0 if self._numbering.last is None else self._numbering.last + 1

    def flush(self) -> None:
        """End the averaging window here."""
        if not self.baselines[0].averager.empty:
            flags = self.acquisition.take_flags(self.config.average.tolerance_nm * self.config.average.strokes)
            windows = take_windows(self.baselines, self.config, self.machine.window_start, flags)
            self.windows += windows
            if self.notes:
                self.notes.note_window(windows)
        begin_window(self.machine, self.config, self._due)

    def status(self) -> dict[str, Any]:
        homes_nm = self._commands.sweep_homes_nm()
        return {"state": self.state, "stroke": self._numbering.last, "sweep_homes_nm": homes_nm} | outputs.status(
            self.config, self.acquisition
        )

    def warnings(self) -> dict[str, str]:
        """Each name, with its detail."""
        return outputs.warnings(self.config, self.acquisition)

    def doubt(self, flag: str, line: int = 0) -> None:
        self.telescopes[line].memory.warnings.doubt(flag)

    def totals(self) -> tuple[int, int, int, int]:
        """Saturated samples, cosmic-ray samples, metrology glitches and limited setpoints, so far."""
        return (
            sum(baseline.saturated for baseline in self.baselines),
            sum(baseline.hits for baseline in self.baselines),
            sum(line.glitches for line in self.lines),
            sum(line.limited for line in self.lines),
        )

    def take_changes(self) -> list[Change]:
        changes, self.acquisition.changes = self.acquisition.changes, []
        return changes

    def take_windows(self) -> list[Window]:
        windows, self.windows = self.windows, []
        return windows

    def take_samples(self) -> Array:
        """[stroke, baseline]"""
        samples = self.exchange.samples[: self.exchange.sampled].copy()
        self.exchange.sampled = 0
        return samples

    def take_group_delays(self) -> list[Floats | None]:
        """For each baseline, the filter's mean power at each trial OPD since the last call."""
        return [baseline.sensor.look.take_shown() for baseline in self.baselines]

    def command(
        self, name: str, value_nm: float | None = None, plan: dict[str, Any] | None = None, telescope: str | None = None
    ) -> None:
        """`open`, `close`, `search`, `offset`, or `sweep` with a plan or else to go home.

        A refusal raises InputError, and changes nothing.
        """
        chosen = self._commands.choose(self.config, name, value_nm, telescope)
        self._stamp()
        if name == "sweep":
            self._commands.plan_sweep(Plan(**plan) if plan else None, located=self._numbering.last is not None)
        else:
            self._commands.order(chosen, name, value_nm, self.models)
        self._note_states()

    def configure(self, config: Config, models: Sequence[Model] | None = None, new_target: bool = False) -> None:
        """Change settings between two strokes, with models the optics too, and with `new_target` the star."""
        furthest_nm = max((line.servo.setpoint_nm for line in self.lines), key=abs)
        if abs(furthest_nm) > config.control.limit_nm:
            raise InputError(f"control.limit_nm must cover the present setpoint, {furthest_nm:.0f} nm")
        if config.array != self.config.array:
            raise InputError("[array] differs from the running one, and needs a restart")
        if models:
            self._commands.refuse_while_sweeping()
        if models and max(abs(line.servo.offset_nm) for line in self.lines) > most_offset_nm(models):
            raise InputError("these optics cannot hold the present offset: set it to 0 first")
        if models or new_target or config.average != self.config.average:
            self.flush()
        if models:
            self._replace_models(models)
            self._pauses = Pauses(config)
        self._apply(config)
        if new_target:
            self._stamp()
            self._stars.change()
            self._note_states()
        if self.baselines[0].averager.empty:
            begin_window(self.machine, config, self._due)

    def _replace_models(self, models: Sequence[Model]) -> None:
        """The lines, and all that they have learned, stay."""
        machine, olds, same_camera = self.machine, self.baselines, True
        links = self._wire(models, machine.lines, machine.pistons, [old.role for old in olds])
        self.machine.copy_scalars(machine)
        for baseline, old in zip(self.baselines, olds, strict=True):
            baseline.copy_scalars(old)
            baseline.belief.restore(old.belief.save())
            if same_camera := baseline.sensor.inherit(old.sensor):
                baseline.report.copy_scalars(old.report)
        self._stamp()
        self.acquisition.change_links(links, same_camera)
        self._stars = Stars(self.machine, models, self.acquisition)
        self._note_states()

    def snapshot(self) -> dict[str, Any]:
        """All that changes from stroke to stroke, in types that msgpack can hold."""
        logic = {"numbering": astuple(self._numbering), "fed": self._fed}
        return {
            "layout": layout_version(),
            "libraries": library_versions(),
            "setpoint_nm": self.lines[-1].servo.setpoint_nm,
            "setpoints_nm": [line.servo.setpoint_nm for line in self.lines],
            "logic": wire.pack(logic | self._commands.save() | {"acquisition": self.acquisition.memory.save()}),
            "memory": self.machine.save(),
        }

    def restore(self, saved: dict[str, Any]) -> bool:
        """Continue from a snapshot. False, with nothing changed, if other kernels or libraries made it."""
        same_code = (saved["layout"], saved.get("libraries")) == (layout_version(), library_versions())
        if not same_code or not self.machine.matches(saved["memory"]):
            return False
        self.machine.restore(saved["memory"])
        logic = wire.unpack(saved["logic"]) or {}
        self._numbering, self._fed = Numbering(*logic["numbering"]), logic["fed"]
        self.acquisition.restore(logic["acquisition"])
        self._commands.restore(logic)
        self._note_states()
        return True

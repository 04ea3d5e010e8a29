"""The core and the simulator in one process, taking turns, so that the machine's timing plays no part."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sim_camera.bench.bounds import flux_for_snr
from sim_camera.light import Light
from sim_camera.processes import Sections, merged
from sim_camera.scene import Scene
from sim_camera.testbed import Exposure, Testbed
from tracker.acquisition.inspector import Inspector, Panel
from tracker.acquisition.states import NAMES
from tracker.arrays import Array, Flags, Floats
from tracker.calibration.sweep import Taken
from tracker.config.settings import from_dict
from tracker.core.tracker import Tracker
from tracker.optics.model import build_models
from tracker.protocol.images import UNUSABLE_ADU, ImageSummer
from tracker.protocol.staging import full_scale
from tracker.protocol.strokes import Stroke, Strokes

OFF_FRINGE_NM = 300.0  # half a wavelength


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def as_stroke(exposure: Exposure, full_scale_adu: float = math.inf) -> Stroke:
    reading_nm, fed_nm = (
        math.nan if value is None else value for value in (exposure.delay_line_nm, exposure.feedforward_nm)
    )
    return Stroke(exposure.stroke, exposure.counts, reading_nm, full_scale_adu, 0, fed_nm)


class Lockstep:
    """The core and the simulator, in place of a daemon and a camera."""

    def __init__(self, tracker: Tracker, testbed: Testbed) -> None:
        self.tracker, self.testbed, pixels = tracker, testbed, tracker.models[0].pixels
        self._summer = pixels and ImageSummer(pixels, tracker.config.shape)
        self._scale = full_scale(np.dtype(testbed.scene.dtype))

    def stroke_of(self, exposure: Exposure) -> Stroke:
        if not self._summer:
            return as_stroke(exposure, self._scale)
        return as_stroke(exposure._replace(counts=self._summer.sum(exposure.counts, self._scale).copy()), UNUSABLE_ADU)

    @property
    def setpoints_nm(self) -> list[float]:
        return list(self.tracker.exchange.setpoints_nm[-len(self.tracker.lines) :].tolist())

    def obey(self, number: int) -> None:
        self.testbed.obey(number, self.setpoints_nm, [forecast.tolist() for forecast in self.tracker.forecasts_nm])

    def order(self, **plan: Any) -> list[float]:
        """Begin or change a sweep."""
        if not self.testbed.stroke:  # so that it knows where the lines are
            next(self.take(1))
        self.tracker.command("sweep", plan=plan)
        return list(self.tracker.status()["sweep_homes_nm"])

    def take(self, count: int) -> Iterator[Taken]:
        for _ in range(count):
            self.tracker.step(stroke := self.stroke_of(self.testbed.expose()))
            self.obey(stroke.number)
            yield stroke, self.setpoints_nm


@dataclass
class Run:
    """Arrays are [stroke]. For an array of telescopes, the lengths and `states` have a further axis."""

    tracker: Tracker
    external_nm: Floats
    opd_nm: Floats  # the true residual
    setpoint_nm: Floats
    state: Array
    states: Array  # [stroke, line]
    number: Array  # as the camera counts
    warned: set[str]  # by the loop, at any time

    @property
    def tracking(self) -> Flags:
        return np.asarray(self.state == "tracking")

    @property
    def central(self) -> Flags:
        return np.asarray(
            self.tracking & (np.abs(self.opd_nm).reshape(len(self.state), -1).max(axis=1) < OFF_FRINGE_NM)
        )

    @cached_property
    def _inspected(self) -> list[tuple[list[dict[str, Any]], dict[str, str]]]:
        panel = Panel(self.tracker.config)
        return [(panel.finish(self.tracker.models, window), panel.warnings) for window in self.tracker.windows]

    def averages(self) -> list[dict[str, Any]]:
        return [messages[0] for messages, _ in self._inspected]

    def closures(self) -> list[dict[str, Any]]:
        return [closure for (_, *closures), _ in self._inspected for closure in closures]

    def warnings(self) -> dict[str, str]:
        """Those that a daemon's status would hold at the end."""
        return (self._inspected[-1][1] if self._inspected else {}) | self.tracker.warnings()

    def ever_warned(self) -> set[str]:
        return self.warned.union(*(warnings for _, warnings in self._inspected))


class Bench:
    """One instrument, on which many runs can be made."""

    def __init__(self, *configs: Sections) -> None:
        self._sections = merged(*configs)
        self.settings = from_dict(self._sections)
        self.models, self.light = build_models(self.settings), Light(self.settings)
        self.model = self.models[0]

    def flux(self, snr: float, visibility: float = 0.9) -> float:
        return flux_for_snr(self.light, snr, visibility, float(np.mean(self.settings.config.detector.read_noise_e)))

    def tracker(self, changes: Sections | None = None) -> Tracker:
        """`changes` must leave the optics as they are."""
        return Tracker(from_dict(merged(self._sections, changes or {})).config, self.models)

    def run(
        self,
        strokes: int,
        changes: Sections | None = None,
        *,
        locked_for: int = 0,
        alter: Callable[[Exposure, Tracker], Exposure | None] | None = None,
        late: Callable[[int], bool] | None = None,
        **scene: Any,
    ) -> Run:
        """Close the loop on a scene. It ends early after `locked_for` strokes of tracking.

        `alter` sees each exposure first, and loses it by returning None. `late` says which answers never arrive.
        """
        tracker = self.tracker(changes)
        settings = from_dict(merged(self._sections, changes or {}))
        testbed = Testbed(settings, Scene(**scene), self.light)
        rows: list[tuple[Any, ...]] = []
        setpoints_nm, state, locked, is_array = [0.0] * len(tracker.lines), "holding", 0, settings.config.is_array
        warned: set[str] = set()
        pair = Lockstep(tracker, testbed)
        for _ in range(strokes):
            truth = testbed.expose()
            exposure = alter(truth, tracker) if alter else truth
            if exposure and not exposure.lost:
                state, setpoints_nm = tracker.step(pair.stroke_of(exposure)).state, pair.setpoints_nm
                if not (late and late(len(rows))):
                    pair.obey(truth.stroke)
            own = [NAMES[each] for each in tracker.states]
            state = "" if truth.lost else state  # no correction says anything
            setpoint_nm = setpoints_nm if is_array else setpoints_nm[0]
            rows.append((truth.external_nm, truth.opd_nm, setpoint_nm, state, own, truth.stroke))
            warned.update(tracker.warnings() if len(rows) % 50 == 0 else ())
            locked += state == "tracking"
            if locked_for and locked >= locked_for:
                break
        external_nm, opd_nm, setpoints, overall, states, numbers = map(np.array, zip(*rows, strict=True))
        return Run(tracker, external_nm, opd_nm, setpoints, overall, states, numbers, warned)

    def reduce(self, cube: Iterable[Array], window: int) -> list[dict[str, Any]]:
        """Averages with the loop open."""
        tracker = self.tracker({"control": {"closed": False}, "average": {"strokes": window}})
        averages, inspector = [], Inspector()
        for number, counts in enumerate(cube):
            tracker.step(Stroke(number, counts))
            if tracker.windows:
                averages.append(inspector.finish(self.model, tracker.windows.pop()))
        return averages

    def reduce_pieces(self, pieces: Iterable[Array], window: int) -> list[dict[str, Any]]:
        """The same, from many strokes at a time."""
        tracker, inspector = self.tracker({"control": {"closed": False}, "average": {"strokes": window}}), Inspector()
        averages, first = [], 0
        for counts in pieces:
            numbers, first = first + np.arange(len(counts)), first + len(counts)
            tracker.run(Strokes(numbers, np.ascontiguousarray(counts, float), np.full(len(counts), np.nan), math.inf))
            averages += [inspector.finish(self.model, window) for window in tracker.take_windows()]
        return averages

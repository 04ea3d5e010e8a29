"""A camera that times the answers, for a tracker or a relay in another process."""

import math
import time
from itertools import islice
from typing import Any, NamedTuple, Self, cast

import numpy as np

from sim_camera.bench.links import PATIENCE_S, SocketLink, StreamLink, sleep_until
from sim_camera.bench.lockstep import Bench
from sim_camera.delay_line import DelayLine
from sim_camera.disturbance import disturbance
from sim_camera.processes import Sections, Stage
from sim_camera.scene import LAB, Scene
from sim_camera.seeds import seeded
from tracker.arrays import Array, Floats
from tracker.config.schema import Config
from tracker.errors import InputError

DETECTOR: Sections = {"detector": {"bias_adu": 200, "gain_e_per_adu": 0.25}}


_STEP_NM, _REACH_NM = 2.0, 3000.0  # of the table of pictures
_NOISES = 1009  # more than the tracker remembers
_NOISES_APART = 31  # between baselines
_PATH_STROKES = 20_000


class Streamed(NamedTuple):
    strokes: int
    in_time: int  # those that were answered before the next was sent
    rate_hz: float  # of messages


class Pictures:
    """A closed loop under LAB at SNR 10, made beforehand, so that the camera takes little of the measured CPU."""

    def __init__(self, sections: Sections = DETECTOR) -> None:
        self.sections = sections
        bench, rng, detector = Bench(sections), seeded(0), DETECTOR["detector"]
        flux_e, gain = bench.flux(10), detector["gain_e_per_adu"]
        means = np.array([bench.light.mean(opd, flux_e, 0.9) for opd in np.arange(-_REACH_NM, _REACH_NM + 1, _STEP_NM)])
        self._means = (means / gain + detector["bias_adu"] + 0.5).astype(np.float32)  # a cast rounds down
        self._sigmas = (np.sqrt(means + 1) / gain).astype(np.float32)
        self._noises = rng.standard_normal((_NOISES, *means.shape[1:]), np.float32)
        path = list(islice(disturbance(Scene(modes=LAB), bench.settings, rng), _PATH_STROKES))
        self._path_nm, self.config = path + path[-2:0:-1], bench.settings.config
        self._ends = np.transpose(self.config.pairs)

    def counts(self, stroke: int, position_nm: float) -> Array:
        opd_nm = self._path_nm[stroke % len(self._path_nm)] - position_nm
        row = min(max(round((opd_nm + _REACH_NM) / _STEP_NM), 0), len(self._means) - 1)
        return np.asarray(self._means[row] + self._sigmas[row] * self._noises[stroke % _NOISES], "<i2")

    def array_counts(self, stroke: int, positions_nm: list[float]) -> Array:
        """Each telescope has another stretch of the same path."""
        apart = len(self._path_nm) // len(positions_nm) // 2
        paths_nm = [self._path_nm[(stroke + t * apart) % len(self._path_nm)] for t in range(len(positions_nm))]
        first_nm, second_nm = np.subtract(paths_nm, positions_nm)[self._ends]
        rows = np.rint((second_nm - first_nm + _REACH_NM) / _STEP_NM).astype(int)
        noises = self._noises.take(stroke + _NOISES_APART * np.arange(len(rows)), axis=0, mode="wrap")
        means, sigmas = (table.take(rows, axis=0, mode="clip") for table in (self._means, self._sigmas))
        return np.asarray(means + sigmas * noises, "<i2").swapaxes(0, 1)


class Driver:
    """Its delay line follows the corrections, since a fringe that ignores them is never tracked."""

    def __init__(self, stage: Stage, pictures: Pictures, posts: bool = True) -> None:
        self._pictures, self.stroke = pictures, 0
        self._lines = [DelayLine(Scene(), Config(), seeded(0)) for _ in pictures.config.moving_telescopes]
        in_memory = "setpoints" in stage.endpoints
        self._link = StreamLink(stage.endpoints, pictures.config, posts) if in_memory else SocketLink(stage.endpoints)

    def connect(self) -> None:
        """Returns at the first correction."""
        self._link.await_subscriber()
        for _ in range(100):
            self._link.send(self._frame())
            if self._link.wait(0.05):
                return
        raise InputError("the process under test did not answer")

    def _frame(self) -> Any:
        exposure = self._expose()
        return self._link.pack(self.stroke, 0, *exposure)

    def _expose(self) -> tuple[Array, float | list[float]]:
        self.stroke += 1
        if len(self._lines) > 1:
            positions_nm = [line.advance(self.stroke) for line in self._lines]
            return self._pictures.array_counts(self.stroke, positions_nm), positions_nm
        position_nm = self._lines[0].advance(self.stroke)
        return self._pictures.counts(self.stroke, position_nm), position_nm

    def _obey(self) -> int:
        """Returns the stroke that was answered."""
        stroke, setpoints_nm = self._link.answer()
        for line, setpoint_nm in zip(self._lines, setpoints_nm, strict=False):
            line.command(stroke, setpoint_nm)
        return stroke

    @property
    def state(self) -> str:
        return self._link.state()

    def round_trips(self, count: int, rate_hz: float = 1000.0) -> Floats:
        """[stroke, round trip and lateness] in µs. Lateness counts from when the frame was due."""
        link = self._link
        while link.wait(0):
            pass
        times, clock = np.empty((count, 2)), time.perf_counter
        start_s = clock()
        for index in range(count):
            due_s = start_s + (index + 1) / rate_hz
            sent_s, answered_s = link.round_trip(self._frame(), due_s)
            if math.isnan(answered_s):
                raise InputError(f"the process under test did not answer stroke {self.stroke} within {PATIENCE_S} s")
            times[index] = answered_s - sent_s, answered_s - due_s
            self._obey()
        return 1e6 * times

    def stream(self, seconds: float, stroke_hz: float, by_bin: bool = False) -> Streamed:
        """Send on schedule without waiting for answers. A camera that falls behind catches up at once."""
        link, strokes, sent, in_time, start_s = self._link, int(seconds * stroke_hz), 0, 0, time.perf_counter()
        for _ in range(strokes):
            counts, position_nm = self._expose()
            parts = np.split(counts, len(counts)) if by_bin else [counts]
            for first, part in enumerate(parts):
                sent, frame = sent + 1, link.pack(self.stroke, first, part, position_nm)
                sleep_until(start_s + sent / len(parts) / stroke_hz)
                answered = first == 0 and link.wait(0)
                link.send(cast(Any, frame))
                while answered:
                    in_time += self._obey() == self.stroke - 1
                    answered = link.wait(0) if link.queues else False
        return Streamed(strokes, in_time, sent / (time.perf_counter() - start_s))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close()

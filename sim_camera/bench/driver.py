"""A camera that times the answers, for a tracker or a relay in another process."""

import time
from itertools import islice
from typing import Self

import numpy as np
import zmq

from sim_camera.bench.lockstep import Bench
from sim_camera.delay_line import DelayLine
from sim_camera.disturbance import disturbance
from sim_camera.processes import Sections, Stage
from sim_camera.publisher import pack_frame
from sim_camera.scene import LAB, Scene
from tracker.arrays import Array, Floats
from tracker.config.schema import Config
from tracker.errors import InputError
from tracker.protocol import wire

DETECTOR: Sections = {"detector": {"bias_adu": 200, "gain_e_per_adu": 0.25}}


_STEP_NM, _REACH_NM = 2.0, 3000.0  # of the table of pictures
_NOISES = 1009  # more than the tracker remembers
_NOISES_APART = 31  # between baselines
_PATH_STROKES = 20_000


class Pictures:
    """A closed loop under LAB at SNR 10, made beforehand, so that the camera takes little of the measured CPU."""

    def __init__(self, sections: Sections = DETECTOR) -> None:
        self.sections = sections
        bench, rng, detector = Bench(sections), np.random.default_rng(0), DETECTOR["detector"]
        flux_e, gain = bench.flux(10), detector["gain_e_per_adu"]
        means = np.array([bench.light.mean(opd, flux_e, 0.9) for opd in np.arange(-_REACH_NM, _REACH_NM + 1, _STEP_NM)])
        self._means = np.rint(means / gain + detector["bias_adu"]).astype("<i2")
        self._noises = np.rint(rng.normal(0, np.sqrt(flux_e + 1) / gain, (_NOISES, *means.shape[1:]))).astype("<i2")
        path = list(islice(disturbance(Scene(modes=LAB), bench.settings, rng), _PATH_STROKES))
        self._path_nm, self.config = path + path[-2:0:-1], bench.settings.config
        self._ends = np.transpose(self.config.pairs)

    def counts(self, stroke: int, position_nm: float) -> Array:
        opd_nm = self._path_nm[stroke % len(self._path_nm)] - position_nm
        row = min(max(round((opd_nm + _REACH_NM) / _STEP_NM), 0), len(self._means) - 1)
        return np.asarray(self._means[row] + self._noises[stroke % _NOISES])

    def array_counts(self, stroke: int, positions_nm: list[float]) -> Array:
        """Each telescope has another stretch of the same path."""
        apart = len(self._path_nm) // len(positions_nm) // 2
        paths_nm = [self._path_nm[(stroke + t * apart) % len(self._path_nm)] for t in range(len(positions_nm))]
        first_nm, second_nm = np.subtract(paths_nm, positions_nm)[self._ends]
        rows = np.rint((second_nm - first_nm + _REACH_NM) / _STEP_NM).astype(int)
        noises = self._noises.take(stroke + _NOISES_APART * np.arange(len(rows)), axis=0, mode="wrap")
        return np.asarray(self._means.take(rows, axis=0, mode="clip") + noises).swapaxes(0, 1)


class Driver:
    """Its delay line follows the corrections, since a fringe that ignores them is never tracked."""

    def __init__(self, stage: Stage, pictures: Pictures) -> None:
        self._pictures, self.stroke = pictures, 0
        self._lines = [
            DelayLine(Scene(), Config(), np.random.default_rng(0)) for _ in pictures.config.moving_telescopes
        ]
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._frames, self._corrections = self._context.socket(zmq.XPUB), self._context.socket(zmq.SUB)
        self._frames.sndhwm = self._corrections.rcvhwm = 100_000
        self._corrections.reconnect_ivl, self._corrections.rcvtimeo = 10, 5000
        self._frames.bind(stage.endpoints["frames"])
        self._corrections.subscribe(b"")
        self._corrections.connect(stage.endpoints["corrections"])
        self.last: bytes = b""

    def connect(self) -> None:
        """Returns at the first correction."""
        if not self._frames.poll(300_000):
            raise InputError("the process under test did not subscribe")
        for _ in range(100):
            self._frames.send(self._frame())
            if self._corrections.poll(50):
                self._corrections.recv()
                return
        raise InputError("the process under test did not answer")

    def _frame(self) -> bytes:
        exposure = self._expose()
        return pack_frame(self.stroke, 0, *exposure)

    def _expose(self) -> tuple[Array, float | list[float]]:
        self.stroke += 1
        if len(self._lines) > 1:
            positions_nm = [line.advance(self.stroke) for line in self._lines]
            return self._pictures.array_counts(self.stroke, positions_nm), positions_nm
        position_nm = self._lines[0].advance(self.stroke)
        return self._pictures.counts(self.stroke, position_nm), position_nm

    def _obey(self, correction: bytes) -> None:
        message, self.last = wire.unpack(correction) or {}, correction
        for line, setpoint_nm in zip(self._lines, wire.by_line(message)[0], strict=True):
            line.command(message["stroke"], setpoint_nm)

    @property
    def state(self) -> str:
        return str((wire.unpack(self.last) or {}).get("state"))

    def round_trips(self, count: int, rate_hz: float = 1000.0) -> Floats:
        """[stroke, round trip and lateness] in µs. Lateness counts from when the frame was due."""
        while self._corrections.poll(0):
            self._corrections.recv()
        times, clock = np.empty((count, 2)), time.perf_counter
        start_s = clock()
        for index in range(count):
            frame, due_s = self._frame(), start_s + (index + 1) / rate_hz
            if (early_s := due_s - clock()) > 0:
                time.sleep(early_s)
            sent_s = clock()
            self._frames.send(frame)
            try:
                self.last = self._corrections.recv()
            except zmq.Again:
                raise InputError(f"the process under test did not answer stroke {self.stroke} within 5 s") from None
            answered_s = clock()
            times[index] = answered_s - sent_s, answered_s - due_s
            self._obey(self.last)
        return 1e6 * times

    def stream(self, seconds: float, stroke_hz: float, by_bin: bool) -> tuple[int, float]:
        """Send on schedule without waiting for answers. Returns the strokes sent, and messages a second."""
        strokes, sent, start_s = int(seconds * stroke_hz), 0, time.perf_counter()
        for _ in range(strokes):
            counts, position_nm = self._expose()
            parts = np.split(counts, len(counts)) if by_bin else [counts]
            for first, part in enumerate(parts):
                sent += 1
                if (early_s := start_s + sent / len(parts) / stroke_hz - time.perf_counter()) > 0:
                    time.sleep(early_s)
                self._frames.send(pack_frame(self.stroke, first, part, position_nm))
            while self._corrections.get(zmq.EVENTS):
                self._obey(self._corrections.recv())
        return strokes, sent / (time.perf_counter() - start_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0)

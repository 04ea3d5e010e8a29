"""A camera that times the answers, for a tracker or a relay in another process."""

import time
from itertools import cycle
from typing import Self

import numpy as np
import zmq

from sim_camera.bench.lockstep import Bench
from sim_camera.processes import Sections, Stage
from sim_camera.publisher import pack_frame
from sim_camera.scene import LAB
from sim_camera.testbed import Exposure
from tracker.arrays import Array, Floats
from tracker.errors import InputError
from tracker.protocol import wire

DETECTOR: Sections = {"detector": {"bias_adu": 200, "gain_e_per_adu": 0.25}}


def tracking_strokes(count: int = 4000) -> list[tuple[Array, float | None]]:
    """Counts and metrology from a closed loop under LAB, forward and then back, so that they repeat with no step."""
    bench, taken = Bench(DETECTOR), []

    def keep(exposure: Exposure, _tracker: object) -> Exposure:
        taken.append((exposure.counts, exposure.delay_line_nm))
        return exposure

    bench.run(1000 + count, alter=keep, flux_e=bench.flux(10), modes=LAB, dtype="<u2")
    return taken[1000:] + taken[:1000:-1]


class Driver:
    """Frames are made beforehand, so that the camera takes little of the CPU that is being measured."""

    def __init__(self, stage: Stage, strokes: list[tuple[Array, float | None]]) -> None:
        self._strokes, self.stroke = cycle(strokes), 0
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
        self.stroke += 1
        return pack_frame(self.stroke, 0, *next(self._strokes))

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
        return 1e6 * times

    def stream(self, seconds: float, stroke_hz: float, by_bin: bool) -> tuple[int, float]:
        """Send on schedule without waiting for answers. Returns the strokes sent, and messages a second."""
        strokes, sent, start_s = int(seconds * stroke_hz), 0, time.perf_counter()
        for _ in range(strokes):
            self.stroke += 1
            counts, position_nm = next(self._strokes)
            parts = np.split(counts, len(counts)) if by_bin else [counts]
            for first, part in enumerate(parts):
                sent += 1
                if (early_s := start_s + sent / len(parts) / stroke_hz - time.perf_counter()) > 0:
                    time.sleep(early_s)
                self._frames.send(pack_frame(self.stroke, first, part, position_nm))
            if self.stroke % 256 == 0:
                while self._corrections.get(zmq.EVENTS):
                    self._corrections.recv()
        return strokes, sent / (time.perf_counter() - start_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0)

"""The timing camera's two ways to the process under test. Each does as little as it can between frame and answer."""

import math
import mmap
import os
import struct
import time
from typing import Any

import zmq

from sim_camera.publisher import pack_frame
from tracker.arrays import Array
from tracker.config.schema import Config
from tracker.errors import InputError
from tracker.protocol import wire
from tracker.streams.header import CURRENT, KEYWORD_BYTES, read_layout, stream_path
from tracker.streams.setpoints import STATES
from tracker.streams.writer import VALUE_AT, Writer

PATIENCE_S = 5
_START_S = 300.0  # a first start compiles the kernels
_SLICES = 4096

Frame = tuple[int, bytes, bytes]  # for a stream: the stroke, the pixels, and any readings


def sleep_until(due_s: float) -> None:
    if (early_s := due_s - time.perf_counter()) > 0:
        time.sleep(early_s)


class SocketLink:
    queues = True  # older answers wait to be read
    pack = staticmethod(pack_frame)

    def __init__(self, endpoints: dict[str, str]) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._frames, self._corrections = self._context.socket(zmq.XPUB), self._context.socket(zmq.SUB)
        self._frames.sndhwm = self._corrections.rcvhwm = 100_000
        self._corrections.reconnect_ivl, self._corrections.rcvtimeo = 10, 1000 * PATIENCE_S
        self._frames.bind(endpoints["frames"])
        self._corrections.subscribe(b"")
        self._corrections.connect(endpoints["corrections"])
        self.send, self._last = self._frames.send, b""

    def await_subscriber(self) -> None:
        if not self._frames.poll(int(1000 * _START_S)):
            raise InputError("the process under test did not subscribe")

    def round_trip(self, frame: bytes, due_s: float) -> tuple[float, float]:
        """When the frame was sent, and when it was answered. That is NaN if it never was."""
        sleep_until(due_s)
        sent_s = time.perf_counter()
        self.send(frame)
        try:
            self._last = self._corrections.recv()
        except zmq.Again:
            return sent_s, math.nan
        return sent_s, time.perf_counter()

    def wait(self, timeout_s: float) -> bool:
        """For an answer."""
        socket = self._corrections
        if came := bool(socket.poll(int(1000 * timeout_s)) if timeout_s else socket.get(zmq.EVENTS)):
            self._last = socket.recv()
        return came

    def answer(self) -> tuple[int, list[float]]:
        message = wire.unpack(self._last) or {}
        return message["stroke"], wire.by_line(message)[0]

    def state(self) -> str:
        return str((wire.unpack(self._last) or {}).get("state"))

    def close(self) -> None:
        self._context.destroy(linger=0)


class StreamLink:
    """It spins for each answer, as a real-time controller does."""

    queues = False

    def __init__(self, endpoints: dict[str, str], config: Config, posts: bool) -> None:
        """It `posts` semaphores only for a reader that sleeps."""
        self._posts = posts
        (*rows, channels), self._lines = config.shape, len(config.moving_telescopes)
        shape = rows[0] * len(config.pairs), channels
        self._frames = Writer(stream_path(endpoints["frames"]), shape, "<i2", _SLICES)
        metrology = endpoints.get("metrology")
        self._readings = Writer(stream_path(metrology), (1, self._lines), "<f8", _SLICES) if metrology else None
        self._path, self._count = stream_path(endpoints["setpoints"]), 0
        self._answer: tuple[int, list[float]] = (0, [])

    def await_subscriber(self) -> None:
        deadline_s = time.monotonic() + _START_S
        while not (self._frames.has_reader() and self._path.exists()):
            if time.monotonic() > deadline_s:
                raise InputError("the process under test did not open the stream")
            time.sleep(0.01)
        with self._path.open("rb") as file:
            self._memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        layout = read_layout(bytes(self._memory), len(self._memory), self._path)
        self._counter = self._memory[CURRENT.counters :][:8].cast("q")
        self._setpoints: Any = self._memory[layout.pixels_at :][: 8 * self._lines].cast("d")
        self._values = self._memory[layout.keywords_at + VALUE_AT : layout.semaphores_at].cast("q")[
            :: KEYWORD_BYTES // 8
        ]

    def round_trip(self, frame: Frame, due_s: float) -> tuple[float, float]:
        """When the camera began to copy the image, and when its answer was seen. That is NaN if it never was."""
        end, counter, count, clock = self._frames.end, self._counter, self._count, time.perf_counter
        sleep_until(due_s)
        place, pixels = self._begin(frame), frame[1]
        sent_s = answered_s = clock()
        place[:] = pixels
        end()
        if self._posts:
            self._frames.post()
        while counter[0] == count and answered_s < sent_s + PATIENCE_S:
            if self._posts:  # the reader may have been woken on this CPU
                os.sched_yield()
            answered_s = clock()
        answered_s = clock()
        return sent_s, answered_s if self.wait(0) else math.nan

    def pack(self, stroke: int, first: int, counts: Array, position_nm: float | list[float]) -> Frame:
        positions_nm = position_nm if isinstance(position_nm, list) else [position_nm]
        return stroke, counts.tobytes(), struct.pack(f"<{self._lines}d", *positions_nm) if self._readings else b""

    def send(self, frame: Frame) -> None:
        self._begin(frame)[:] = frame[1]
        self._frames.end()
        if self._posts:
            self._frames.post()

    def _begin(self, frame: Frame) -> memoryview:
        (stroke, _, readings), t_ns = frame, time.time_ns()
        if self._readings:
            self._readings.write(readings, t_ns)
        return self._frames.begin(t_ns, stroke)

    def wait(self, timeout_s: float) -> bool:
        counter, count, clock = self._counter, self._count, time.perf_counter
        deadline_s = clock() + timeout_s
        while counter[0] == count:
            if clock() >= deadline_s:
                return False
        self._count, self._answer = counter[0], (self._values[0], self._setpoints.tolist())
        return True

    def answer(self) -> tuple[int, list[float]]:
        return self._answer

    def state(self) -> str:
        states = {STATES[state] for state in self._values[1 : 1 + self._lines]}
        return min(states - {"tracking"}, default="tracking")

    def close(self) -> None:
        for writer in (self._frames, self._readings):
            if writer:
                writer.close()

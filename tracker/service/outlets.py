"""Sending frames and readings, for the programs at the daemon's other end."""

import threading
import time

import numpy as np
import zmq

from tracker.arrays import Array
from tracker.protocol import wire
from tracker.service.sockets import Sockets
from tracker.streams.header import is_stream, stream_path
from tracker.streams.writer import Writer

_QUEUE = 20_000  # messages
_CHECK_S = 0.5
_RING_BYTES, _RING_SLICES = 16 * 2**20, 4096  # at most: a reader may stall for four seconds at 1 kHz


class Ring:
    """A stream with an image in each slice. It is made again if it no longer fits them, or someone removes it."""

    def __init__(self, endpoint: str) -> None:
        self._path, self._kind = stream_path(endpoint), ((0,), "")
        self.writer: Writer | None = None
        self._check_s = 0.0

    def prepare(self, counts: Array) -> Writer:
        if self.writer and (now_s := time.monotonic()) > self._check_s:
            self._check_s = now_s + _CHECK_S
            if self.writer.is_lost():
                self.close()
        if self.writer is None or self._kind != (counts.shape, counts.dtype.str):
            self.close()
            shape, slices = (counts.size // counts.shape[-1], counts.shape[-1]), _RING_BYTES // counts.nbytes
            self.writer = Writer(self._path, shape, counts.dtype.newbyteorder("<").str, min(slices, _RING_SLICES))
            self._kind = counts.shape, counts.dtype.str
        return self.writer

    def send(self, number: int | None, counts: Array, t_ns: int) -> None:
        """`number` counts these images, lost ones too. None is the next."""
        writer = self.prepare(counts)
        writer.write(counts.astype(writer.layout.dtype, copy=False).tobytes(), t_ns, number)

    def close(self) -> None:
        if self.writer:
            self.writer.close()
        self.writer = None


class FrameOutlet:
    """Whole strokes, to `endpoints.frames`."""

    def __init__(self, sockets: Sockets, endpoint: str) -> None:
        self._ring = Ring(endpoint) if is_stream(endpoint) else None
        self._socket = None if self._ring else sockets.bind(zmq.PUB, endpoint, _QUEUE)

    def send(self, stroke: int, counts: Array, t_ns: int) -> None:
        if self._ring:
            self._ring.send(stroke, counts, t_ns)
        elif self._socket:
            frame = {"v": wire.VERSION, "stroke": stroke, "t_ns": t_ns, "dtype": counts.dtype.str}
            self._socket.send(wire.pack(frame | {"shape": counts.shape, "counts": counts.tobytes()}))

    def close(self) -> None:
        if self._ring:
            self._ring.close()


class ReadingOutlet:
    """The lines' positions, to `endpoints.metrology`. Any thread may send."""

    def __init__(self, sockets: Sockets, endpoint: str, lines: int) -> None:
        self._lock, self._ring = threading.Lock(), Ring(endpoint) if is_stream(endpoint) else None
        self._socket = None if self._ring else sockets.bind(zmq.PUB, endpoint, _QUEUE)
        if self._ring:
            self._ring.prepare(np.zeros(lines))

    def send(self, t_ns: int, readings_nm: list[float]) -> None:
        """A line that was not read then has NaN."""
        with self._lock:
            if self._ring:
                self._ring.send(None, np.array(readings_nm, float), t_ns)
            elif self._socket:
                lengths_nm = wire.lengths(readings_nm if len(readings_nm) > 1 else readings_nm[0])
                self._socket.send(wire.pack({"v": wire.VERSION, "t_ns": t_ns, "delay_line_nm": lengths_nm}))

    def close(self) -> None:
        if self._ring:
            self._ring.close()

"""Sending frames and readings, for the programs at the daemon's other end."""

import struct
import threading

import zmq

from tracker.arrays import Array
from tracker.protocol import wire
from tracker.service.sockets import Sockets
from tracker.streams.header import is_stream, stream_path
from tracker.streams.writer import Writer

_QUEUE = 20_000  # messages
_RING_BYTES, _RING_SLICES = 16 * 2**20, 1024  # at most: a reader that stalls for a second at 1 kHz loses nothing


class FrameRing:
    """A ring with one stroke, or one bin, in each slice. It is made again whenever it no longer fits."""

    def __init__(self, endpoint: str) -> None:
        self._path, self._kind = stream_path(endpoint), ((0,), "")
        self.writer: Writer | None = None

    def prepare(self, counts: Array) -> Writer:
        if self.writer is None or self._kind != (counts.shape, counts.dtype.str):
            self.close()
            shape, slices = (counts.size // counts.shape[-1], counts.shape[-1]), _RING_BYTES // counts.nbytes
            self.writer = Writer(self._path, shape, counts.dtype.newbyteorder("<").str, min(slices, _RING_SLICES))
            self._kind = counts.shape, counts.dtype.str
        return self.writer

    def send(self, number: int, counts: Array, t_ns: int) -> None:
        """`number` counts these images, lost ones too."""
        writer = self.prepare(counts)
        writer.write(counts.astype(writer.layout.dtype, copy=False).tobytes(), t_ns, number)

    def close(self) -> None:
        if self.writer:
            self.writer.close()
        self.writer = None


class FrameOutlet:
    """Whole strokes, to `endpoints.frames`."""

    def __init__(self, sockets: Sockets, endpoint: str) -> None:
        self._ring = FrameRing(endpoint) if is_stream(endpoint) else None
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
        self._lock, self._pack = threading.Lock(), struct.Struct(f"<{lines}d").pack
        self._writer = Writer(stream_path(endpoint), (1, lines), "<f8", _RING_SLICES) if is_stream(endpoint) else None
        self._socket = None if self._writer else sockets.bind(zmq.PUB, endpoint, _QUEUE)

    def send(self, t_ns: int, readings_nm: list[float]) -> None:
        """A line that was not read then has NaN."""
        with self._lock:
            if self._writer:
                self._writer.write(self._pack(*readings_nm), t_ns)
            elif self._socket:
                lengths_nm = wire.lengths(readings_nm if len(readings_nm) > 1 else readings_nm[0])
                self._socket.send(wire.pack({"v": wire.VERSION, "t_ns": t_ns, "delay_line_nm": lengths_nm}))

    def close(self) -> None:
        if self._writer:
            self._writer.close()

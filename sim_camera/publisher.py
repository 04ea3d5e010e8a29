"""Sending strokes as frames, on a schedule."""

import logging
import time
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np
import zmq

from sim_camera.scene import Scene
from tracker.arrays import Array
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import Throttled
from tracker.service.outlets import ReadingOutlet, Ring
from tracker.service.sockets import Sockets
from tracker.streams.header import is_stream

_QUEUE = 20_000
_BEHIND_S = 0.02
_GIVE_UP_S = 0.25  # further behind than this, the schedule starts again


def open_sockets(settings: Settings, scene: Scene) -> Sockets:
    if scene.secret_key and scene.clients:
        return Sockets(settings.path(scene.secret_key), settings.path(scene.clients))
    return Sockets()


def pack_frame(
    stroke: int, first_bin: int, counts: Array, delay_line_nm: Any, feedforward_nm: Any = None, t_ns: int | None = None
) -> bytes:
    frame = {
        "v": 1,
        "stroke": stroke,
        "bin": first_bin,
        "t_ns": time.time_ns() if t_ns is None else t_ns,
        "dtype": counts.dtype.str,
        "shape": counts.shape,
        "counts": counts.tobytes(),
    }
    if delay_line_nm is not None:
        frame["delay_line_nm"] = delay_line_nm
    if feedforward_nm is not None:
        frame["feedforward_nm"] = feedforward_nm
    return msgpack.packb(frame)


class Publisher:
    """A stream carries only counts. With `endpoints.metrology`, the readings go there and not in the frames."""

    def __init__(self, sockets: Sockets, config: Config, stroke_hz: float, by_bin: bool) -> None:
        self.clock_error_ns = 0
        frames, metrology, lines = config.endpoints.frames, config.endpoints.metrology, len(config.moving_telescopes)
        self._ring = Ring(frames) if is_stream(frames) else None
        self._socket = None if self._ring else sockets.bind(zmq.XPUB, frames, _QUEUE)
        self._readings = ReadingOutlet(sockets, metrology, lines) if metrology else None
        self._offset = config.endpoints.frame_offset
        self._period_s, self._by_bin = 1 / stroke_hz, by_bin
        self._start_s: float | None = None  # of the coming stroke
        self._log = Throttled()
        self.strokes = self.behind = 0

    def wait_for_subscriber(self, timeout_s: float, example: Callable[[], Array]) -> None:
        """A stream must be made before anyone can join it, and takes its shape from an example of the counts."""
        deadline_s = time.monotonic() + timeout_s
        writer = self._ring.prepare(example()[: 1 if self._by_bin else None]) if self._ring else None
        while not (self._socket.poll(0) if self._socket else writer and writer.has_reader()):
            if time.monotonic() > deadline_s:
                raise InputError(
                    f"no tracker subscribed within {timeout_s:g} s: start `fringe-tracker run` with the same --config"
                )
            time.sleep(0.01)
        time.sleep(0.3)  # for the tracker's own subscribers to join

    def send(self, stroke: int, counts: Array, delay_line_nm: Any, feedforward_nm: Any = None) -> None:
        """Each frame leaves when its exposure would have ended."""
        start_s = time.monotonic() if self._start_s is None else self._start_s
        rows = 1 if self._by_bin else len(counts)
        for first in range(0, len(counts), rows):
            early_s = start_s + self._period_s * (first + rows) / len(counts) - time.monotonic()
            if early_s > 0:
                time.sleep(early_s)
            part, parts, t_ns = counts[first : first + rows], len(counts) // rows, time.time_ns() + self.clock_error_ns
            if self._readings and delay_line_nm is not None and first + rows == len(counts):
                self._readings.send(t_ns - round(5e8 * self._period_s), np.ravel(delay_line_nm).tolist())
            if self._ring:
                self._ring.send(stroke * parts + first + self._offset % parts, part, t_ns)
            elif self._socket:
                own_nm = None if self._readings else delay_line_nm
                self._socket.send(pack_frame(stroke, first, part, own_nm, feedforward_nm, t_ns))
        self.strokes += 1
        self._start_s = start_s + self._period_s
        if -early_s > max(_BEHIND_S, self._period_s):
            self.behind += 1
            self._log.log(
                logging.WARNING, "behind", f"falling behind: {-1000 * early_s:.0f} ms late at stroke {stroke}"
            )
            if -early_s > _GIVE_UP_S:
                self._start_s = None

    def skip(self) -> None:
        """A lost frame takes its time too."""
        self.strokes, self._start_s = self.strokes + 1, (self._start_s or time.monotonic()) + self._period_s
        time.sleep(max(self._start_s - time.monotonic(), 0.0))

    def close(self) -> None:
        if self._socket:
            self._socket.close(linger=1000)
        for outlet in (self._ring, self._readings):
            if outlet:
                outlet.close()

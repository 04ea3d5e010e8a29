"""Sending strokes as frames, on a schedule."""

import logging
import time
from typing import Any

import msgpack
import zmq

from sim_camera.scene import Scene
from tracker.arrays import Array
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import Throttled
from tracker.service.sockets import Sockets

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
    def __init__(self, sockets: Sockets, endpoint: str, stroke_hz: float, by_bin: bool) -> None:
        self.socket = sockets.bind(zmq.XPUB, endpoint, _QUEUE)
        self._period_s, self._by_bin = 1 / stroke_hz, by_bin
        self._start_s: float | None = None  # of the coming stroke
        self._log = Throttled()
        self.strokes = self.behind = 0

    def wait_for_subscriber(self, timeout_s: float) -> None:
        if not self.socket.poll(int(1000 * timeout_s)):
            raise InputError(
                f"no tracker subscribed within {timeout_s:g} s: start `fringe-tracker run` with the same --config"
            )
        time.sleep(0.3)  # for the tracker's own subscribers to join

    def send(self, stroke: int, counts: Array, delay_line_nm: Any, feedforward_nm: Any = None) -> None:
        """Each frame leaves when its exposure would have ended."""
        start_s = time.monotonic() if self._start_s is None else self._start_s
        rows = 1 if self._by_bin else len(counts)
        for first in range(0, len(counts), rows):
            early_s = start_s + self._period_s * (first + rows) / len(counts) - time.monotonic()
            if early_s > 0:
                time.sleep(early_s)
            self.socket.send(pack_frame(stroke, first, counts[first : first + rows], delay_line_nm, feedforward_nm))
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
        self.socket.close(linger=1000)

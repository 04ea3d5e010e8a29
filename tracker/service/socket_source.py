"""Frames from ZeroMQ."""

import math
import os
import select
import time
from collections.abc import Callable

import zmq
from zmq.backend import Socket as RawSocket
from zmq.backend import zmq_poll

from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.protocol.frames import BadFrame
from tracker.service.realtime import PAUSE_S, may_pause
from tracker.service.sockets import Sockets
from tracker.service.subscription import Subscription

_POLLIN, _RCVMORE = int(zmq.POLLIN), int(zmq.RCVMORE)


class SocketSource:
    """A `Source`."""

    def __init__(self, sockets: Sockets, settings: Settings, timeout_s: float, spins: bool, queue: int) -> None:
        config, key = settings.config, settings.config.access.camera_key
        self._subscription = Subscription(sockets, config.endpoints.frames, settings.path(key) if key else None, queue)
        self._socket, self._timeout_s, self._spins = self._subscription.socket, timeout_s, spins
        self._socket.rcvtimeo = int(1000 * timeout_s)
        self._watched = [(self._socket, _POLLIN)]  # a poll is quicker than asking for the socket's events
        self._woken = [int(self._socket.fd)]  # readable when a frame comes to an empty queue
        self._last_wait = 0, -math.inf  # for a backlog: the strokes passed over by then, and when
        self.more = False
        self.configure(config, config.shape)

    def connect(self, restart: Callable[[], None]) -> None:
        self._subscription.connect()

    def configure(self, config: Config, shape: tuple[int, ...]) -> None:
        self._stroke_hz, self._pauses = config.modulation.stroke_hz, may_pause(config)

    def receive(self, wait: bool) -> bytes | None:
        socket = self._socket
        if self._spins and wait and not self._spin():
            return None
        try:
            data = socket.recv()
        except zmq.Again:
            return None
        self.more = more = bool(zmq_poll(self._watched, 0))
        if more and RawSocket.get(socket, _RCVMORE):
            socket.recv_multipart(copy=False)
            self.more = bool(zmq_poll(self._watched, 0))
            raise BadFrame("multipart", "a frame must be one ZeroMQ part")
        return data

    def _spin(self) -> bool:
        deadline_s = time.monotonic() + self._timeout_s
        while not zmq_poll(self._watched, 0):
            if time.monotonic() > deadline_s:
                return False
            os.sched_yield()  # the frame comes through ZeroMQ's thread, which may be waiting for this CPU
        return True

    def await_backlog(self, began_s: float, taken: int) -> bool:
        """It comes out of the kernel in pieces, so an empty queue proves little.

        Waits for another piece, unless the last wait brought only what the camera sent meanwhile.
        """
        now_s, (taken_before, before_s) = time.monotonic(), self._last_wait
        if waits := before_s < began_s or taken - taken_before > 1 + (now_s - before_s) * self._stroke_hz:
            self._last_wait = taken, now_s
            time.sleep(min(0.3 / self._stroke_hz, 3e-4))
        self.more = bool(zmq_poll(self._watched, 0))
        return waits

    def make_way(self) -> None:
        os.sched_yield()
        if self._pauses:
            select.select(self._woken, (), (), PAUSE_S)

    def revive(self) -> bool:
        return self._subscription.revive()

    def obstacle(self) -> str | None:
        return self._subscription.obstacle()

    def close(self) -> None:
        """The socket goes with its context."""

"""Where frames come from: a ZeroMQ socket, or a stream in shared memory. Both give the same bytes."""

import math
from collections.abc import Callable
from typing import Protocol

from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.service.socket_source import SocketSource
from tracker.service.sockets import Sockets
from tracker.service.stream_source import StreamSource
from tracker.streams.header import is_stream

FRAME_QUEUE = 20_000  # messages: over two seconds of single bins at 1 kHz


class Source(Protocol):
    more: bool  # another frame is waiting behind the last

    def connect(self, restart: Callable[[], None]) -> None:
        """`restart` is called before the first frame of a camera that is known to have begun anew."""

    def configure(self, config: Config, shape: tuple[int, ...]) -> None:
        """`shape` is that of a stroke, as the camera sends it."""

    def receive(self, wait: bool) -> bytes | None:
        """The oldest frame, or None after the timeout. Only if there is `more` may it not `wait`. Raises BadFrame."""

    def await_backlog(self, began_s: float, taken: int) -> bool:
        """After a stall: whether a backlog may still be on its way. `taken` counts the strokes passed over."""

    def make_way(self) -> None:
        """Leave the CPU to others for a moment, if there is time to spare."""

    def revive(self) -> bool:
        """Call now and then while no frames come. Returns whether an oversize one broke the connection."""

    def obstacle(self) -> str | None:
        """Why no frames can come, if that is known."""

    def close(self) -> None: ...


def frame_source(
    sockets: Sockets, settings: Settings, timeout_s: float, spins: bool = False, queue: int = FRAME_QUEUE
) -> Source:
    endpoints = settings.config.endpoints
    if is_stream(endpoints.frames):
        return StreamSource(endpoints.frames, settings, endpoints.frame_offset, timeout_s, math.inf if spins else 0.0)
    return SocketSource(sockets, settings, timeout_s, spins, queue)

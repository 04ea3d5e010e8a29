"""Frames from a stream in shared memory. Each image gets a frame's keys, and then takes the same path as any other."""

import math
import os
import time
from collections.abc import Callable

from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.limits import STAMP_NS
from tracker.optics.pixels import image_shape
from tracker.protocol.frames import BadFrame
from tracker.protocol.framing import Framer, exposures_in
from tracker.service.realtime import PAUSE_S, may_pause
from tracker.streams.follower import Follower
from tracker.streams.header import stream_path
from tracker.streams.reader import Stream


class StreamSource:
    """A `Source`."""

    def __init__(self, name: str, settings: Settings, offset: int, timeout_s: float, spin_s: float) -> None:
        """Image `offset` is the first bin of a stroke. `spin_s` is as `Follower.take` has it."""
        self.follower = Follower(stream_path(name))
        self._offset, self._timeout_s, self._spin_s = offset, timeout_s, spin_s
        self._restart: Callable[[], None] = lambda: None
        self._renewed, self.more = 0, False
        self.configure(settings.config, image_shape(settings) or settings.config.shape)

    def connect(self, restart: Callable[[], None]) -> None:
        self._restart = restart
        self.follower.begin()

    def configure(self, config: Config, shape: tuple[int, ...]) -> None:
        self._shape, self._pauses = shape, may_pause(config)
        self._stream: Stream | None = None  # that the framer is for
        self.follower.recall = shape[0]

    def fit(self, stream: Stream) -> int:
        """How many of its images make a stroke. Raises InputError."""
        assert stream.shape
        try:
            rows = exposures_in(stream.shape, self._shape, stream.path)
        except InputError as misfit:
            hint = ". It is a cube: it is not marked as a ring, and cnt1 does not go round" * (len(stream.shape) == 3)
            raise InputError(f"{misfit}{hint}") from None
        self._frame = Framer(stream.layout.dtype, (rows, *self._shape[1:])).frame
        self._stream, self._parts = stream, self._shape[0] // rows
        self._shift = -self._offset % self._parts
        return self._parts

    def receive(self, wait: bool) -> bytes | None:
        follower = self.follower
        if (image := follower.take(self._timeout_s if wait else 0.0, self._spin_s)) is None:
            self.more = False
            return None
        (number, t_ns, pixels), stream, now_ns = image, follower.stream, time.time_ns()
        assert stream
        self.more = stream.next < stream.count
        if stream is not self._stream:
            self._take_up(stream)
        stroke, first = divmod(number + self._shift, self._parts)
        return self._frame(stroke, first, t_ns if -STAMP_NS < now_ns - t_ns < STAMP_NS else now_ns, pixels)

    def awaited(self) -> tuple[Stream, int, int] | None:
        """If the next image is to end a stroke: the stream, that stroke's number, and the image's rows."""
        self.follower.refresh(time.monotonic())
        if (stream := self._stream) is None or stream is not self.follower.stream or stream.next < stream.count:
            return None
        stroke, first = divmod(stream.next + self._shift, self._parts)
        return (stream, stroke, self._shape[0] // self._parts) if first == self._parts - 1 else None

    def skip(self, t_ns: int, pixels: bytes) -> bytes:
        """The frame of the image that was `awaited`, which someone else has copied."""
        assert self._stream
        return self._frame(*divmod(self._stream.skip(t_ns) + self._shift, self._parts), t_ns, pixels)

    def _take_up(self, stream: Stream) -> None:
        if self._renewed != self.follower.tally.renewed:
            self._renewed = self.follower.tally.renewed
            self._restart()
        try:
            self.fit(stream)
        except InputError as misfit:
            raise BadFrame("shape", str(misfit)) from None

    def await_backlog(self, began_s: float, taken: int) -> bool:
        return False

    def make_way(self) -> None:
        if self._spin_s != math.inf:
            os.sched_yield()
        if self._pauses:
            self.follower.pause(PAUSE_S)

    def revive(self) -> bool:
        return False

    def obstacle(self) -> str | None:
        return self.follower.problem

    def close(self) -> None:
        self.follower.close()

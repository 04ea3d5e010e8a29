"""Taking strokes from the live camera, beside any daemon."""

import time
from typing import Self

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.pixels import load_pixel_map
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame
from tracker.protocol.strokes import Stroke
from tracker.service.metrology import Metrology
from tracker.service.sockets import Sockets
from tracker.service.sources import FRAME_QUEUE, frame_source

_POLL_S = 0.1


class Listener:
    def __init__(self, settings: Settings, queue: int = FRAME_QUEUE, raw: bool = False) -> None:
        self.counters = Counters()
        self._assembler = Assembler(settings.config, self.counters, load_pixel_map(settings), raw)
        self._endpoint = settings.config.endpoints.frames
        self.sockets = Sockets.for_daemon(settings)
        self._metrology = Metrology(self.sockets, settings) if settings.config.endpoints.metrology else None
        if self._metrology:
            self._metrology.connect()
        self._frames = frame_source(self.sockets, settings, _POLL_S, queue=queue)
        self._frames.connect(self._assembler.restart)

    def next(self, timeout_s: float) -> Stroke:
        """Its counts stay valid until the next call."""
        stroke, why, deadline_s = None, "is the camera running?", time.monotonic() + timeout_s
        while stroke is None:
            if time.monotonic() > deadline_s:
                raise InputError(
                    f"no stroke from {self._endpoint} within {timeout_s:g} s: {self._frames.obstacle() or why}"
                )
            try:
                if (frame := self._frames.receive(wait=True)) is not None:
                    stroke = self._assembler.add(frame)
                else:
                    self._frames.revive()  # ZeroMQ stops if its monitor is never read
            except BadFrame as bad:
                why = str(bad)
                self.counters.frames_rejected[bad.reason] += 1
        return self._metrology.complete(stroke) if self._metrology else stroke

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._frames.close()
        self.sockets.close()

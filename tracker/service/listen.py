"""Taking strokes from the live camera, beside any daemon."""

import time
from collections.abc import Iterator

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame
from tracker.protocol.strokes import Stroke
from tracker.service.camera import FrameSocket
from tracker.service.sockets import Sockets


def live_strokes(settings: Settings, count: int, timeout_s: float) -> Iterator[Stroke]:
    assembler, sockets = Assembler(settings.config, Counters()), Sockets.for_daemon(settings)
    try:
        frames = FrameSocket(sockets, settings, timeout_s)
        frames.connect()
        for _ in range(count):
            stroke, why, deadline_s = None, "is the camera running?", time.monotonic() + timeout_s
            while stroke is None:
                if time.monotonic() > deadline_s:
                    raise InputError(f"no stroke from {settings.config.endpoints.frames} within {timeout_s:g} s: {why}")
                try:
                    stroke = assembler.add(frames.socket.recv()) if frames.socket.poll(100) else None
                except BadFrame as bad:
                    why = str(bad)
            yield stroke
    finally:
        sockets.close()

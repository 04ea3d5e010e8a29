"""Publishing a stream's images as frames."""

import logging
import math
import os
import threading
import time
from pathlib import Path

from tracker.bridge.header import Layout
from tracker.bridge.stream import Stream, Tally
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.cubes import squeezed
from tracker.logs import Throttled, log
from tracker.optics.pixels import image_shape
from tracker.protocol import wire
from tracker.service.sockets import Socket

_SPIN_S = 0.02  # after an image: a sleep is too coarse for kilohertz exposures
_NAP_S, _CHECK_S = 2e-4, 0.05


def frame_shape(layout: Layout, settings: Settings, path: Path) -> tuple[tuple[int, ...], int]:
    """The shape of each frame, and how many make a stroke."""
    stroke = image_shape(settings) or settings.config.shape
    for shape in (stroke, (1, *stroke[1:])):
        if squeezed(layout.shape) in (squeezed(shape), squeezed((math.prod(shape[:-1]), shape[-1]))):
            return shape, stroke[0] // shape[0]
    raise InputError(
        f"{path} has images of {list(layout.shape)}, and {settings.origin} needs {list(stroke[1:])}: "
        "set detector.pixel_map, or instrument.channels"
    )


def publish(path: Path, settings: Settings, frames: Socket, offset: int, stop: threading.Event) -> Tally:
    """Until `stop`. Image `offset` is the first bin of a stroke."""
    tally, complaints, before = Tally(), Throttled(period_s=60), None
    while not stop.is_set():
        stream = Stream(path, tally)
        try:
            if stream.layout is None:
                complaints.log(logging.WARNING, "absent", f"waiting for {path}, which is missing or not yet whole")
                stop.wait(_CHECK_S)
                continue
            tally.renewed += before is not None
            before = stream.layout
            shape, parts = frame_shape(before, settings, path)
            log.info("publishing %s: %s of %s, %d a stroke", path, list(before.shape), before.dtype, parts)
            fixed = {"v": wire.VERSION, "dtype": before.dtype, "shape": shape}
            _follow(stream, frames, fixed, parts, -offset % parts, tally, stop)
        finally:
            stream.close()
    return tally


def _follow(
    stream: Stream,
    frames: Socket,
    fixed: dict[str, object],
    parts: int,
    shift: int,
    tally: Tally,
    stop: threading.Event,
) -> None:
    """Until the stream is made anew."""
    heard_s = checked_s = 0.0
    losses, reported = Throttled(), tally.missed + tally.torn
    while not stop.is_set():
        for number, pixels in stream.take():
            stroke, first = divmod(number + shift, parts)
            frames.send(wire.pack(fixed | {"stroke": stroke, "bin": first, "t_ns": time.time_ns(), "counts": pixels}))
            tally.sent, heard_s = tally.sent + 1, time.monotonic()
        if (now_s := time.monotonic()) - checked_s > _CHECK_S:
            if reported < (reported := tally.missed + tally.torn):
                losses.log(logging.WARNING, "lost", f"{tally.missed} images missed and {tally.torn} torn so far")
            if stream.is_stale():
                return
            checked_s = now_s
        os.sched_yield() if now_s - heard_s < _SPIN_S else time.sleep(_NAP_S)

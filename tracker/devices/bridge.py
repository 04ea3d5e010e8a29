"""Publishing a stream's images as frames, for a daemon on another host."""

import logging
import math
import threading
from contextlib import closing

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import Throttled, log
from tracker.protocol import wire
from tracker.protocol.frames import BadFrame
from tracker.service.metrology import Metrology
from tracker.service.sockets import Socket, Sockets
from tracker.service.stream_source import StreamSource
from tracker.streams.header import is_stream
from tracker.streams.reader import Stream

_SPIN_S = 0.02  # after an image, if the writer posts no semaphore: a nap is too coarse for kilohertz exposures
_CHECK_S = 0.05


def publish(name: str, settings: Settings, sockets: Sockets, frames: Socket, offset: int, stop: threading.Event) -> str:
    """Until `stop`, and returns a summary. Image `offset` is the first bin of a stroke."""
    config, complaints, losses = settings.config, Throttled(period_s=60), Throttled()
    source = StreamSource(name, settings, offset, _CHECK_S, math.inf if config.realtime.busy_poll else _SPIN_S)
    # The daemon can read ZeroMQ for itself.
    metrology = Metrology(sockets, settings) if is_stream(config.endpoints.metrology or "") else None
    if metrology:
        metrology.connect()
    source.connect(lambda: None)
    follower, tally, sent, lost, parts = source.follower, source.follower.tally, 0, 0, 1
    stream: Stream | None = None
    with closing(source):
        while not stop.is_set():
            try:
                frame = source.receive(wait=True)
            except BadFrame as bad:
                raise InputError(str(bad)) from None
            if follower.refused:
                raise InputError(str(follower.problem))
            if follower.problem:
                complaints.log(logging.WARNING, "absent", f"waiting for {follower.path}, which is missing or not whole")
            elif (found := follower.stream) and found is not stream and found.shape:
                stream, parts = found, source.fit(found)
                log.info(
                    "publishing %s: %s of %s, %d a stroke", found.path, list(found.shape), found.layout.dtype, parts
                )
            if frame:
                frames.send(_with_readings(frame, metrology, parts) if metrology else frame)
                sent += 1
            if lost < (lost := tally.missed + tally.torn):
                losses.log(logging.WARNING, "lost", f"{tally.missed} images missed and {tally.torn} torn so far")
    return f"Sent {sent} images; {tally.missed} missed, {tally.torn} torn; made anew {tally.renewed} times."


def _with_readings(frame: bytes, metrology: Metrology, parts: int) -> bytes:
    """A stroke's last frame carries them."""
    message = wire.unpack(frame) or {}
    if message["bin"] < parts - 1:
        return frame
    return wire.pack(message | {"delay_line_nm": wire.lengths(metrology.readings_nm(message["t_ns"]))})

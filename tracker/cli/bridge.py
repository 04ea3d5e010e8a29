"""`fringe-tracker bridge`."""

import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from tracker.cli.common import ConfigOption
from tracker.config.settings import load
from tracker.errors import InputError

_QUEUE = 20_000  # frames


def bridge(
    name: Annotated[str, typer.Argument(help="The stream's name, or the path of its .im.shm file.")],
    config: ConfigOption = None,
    offset: Annotated[int, typer.Option(help="Which image, counted from 0, is the first bin of a stroke.")] = 0,
    key: Annotated[Path | None, typer.Option(help="CURVE: the camera's .key_secret file.")] = None,
    clients: Annotated[Path | None, typer.Option(help="CURVE: a folder with each subscriber's .key file.")] = None,
) -> None:
    """Publish an ImageStreamIO stream at endpoints.frames, until a signal."""
    import zmq

    from tracker.bridge.publish import publish
    from tracker.bridge.stream import stream_path
    from tracker.service.sockets import Sockets

    settings, stop = load(config, skip=("detector.dark", "instrument.calibration")), threading.Event()
    if bool(key) != bool(clients) or (settings.config.access.camera_key and not key):
        raise InputError("--key and --clients go together, and access.camera_key needs them")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    sockets = Sockets(key, clients)
    try:
        frames = sockets.bind(zmq.PUB, settings.config.endpoints.frames, _QUEUE)
        tally = publish(stream_path(name), settings, frames, offset, stop)
    finally:
        sockets.close()
    print(f"Sent {tally.sent} images; {tally.missed} missed, {tally.torn} torn; made anew {tally.renewed} times.")

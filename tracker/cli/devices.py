"""The commands that speak to devices."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tracker.cli.common import ConfigOption, ServerKeyOption, client_keys, stop_on_signal
from tracker.config.addresses import reachable
from tracker.config.settings import load
from tracker.errors import InputError

if TYPE_CHECKING:
    from tracker.service.sockets import Sockets

OwnKeyOption = Annotated[Path | None, typer.Option("--key", help="CURVE: this program's .key_secret file.")]
ClientsOption = Annotated[Path | None, typer.Option(help="CURVE: a folder with each subscriber's .key file.")]
_UNUSED = "detector.dark", "instrument.calibration"  # a device must run before they can be measured
_QUEUE = 20_000  # frames


def bridge(
    name: Annotated[str, typer.Argument(help="The stream's name, or the path of its .im.shm file.")],
    config: ConfigOption = None,
    offset: Annotated[int | None, typer.Option(help="In place of endpoints.frame_offset.")] = None,
    key: OwnKeyOption = None,
    clients: ClientsOption = None,
) -> None:
    """Publish an ImageStreamIO stream at endpoints.frames, until a signal."""
    import zmq

    from tracker.devices.bridge import publish
    from tracker.streams.header import is_stream

    settings, stop = load(config, skip=_UNUSED), stop_on_signal()
    endpoints = settings.config.endpoints
    if is_stream(endpoints.frames):
        raise InputError("endpoints.frames is a stream, which the daemon reads by itself: bridge sends to ZeroMQ")
    with closing(_sockets(key, clients, settings.config.access.camera_key, "camera_key")) as sockets:
        frames = sockets.bind(zmq.PUB, endpoints.frames, _QUEUE)
        print(publish(name, settings, sockets, frames, endpoints.frame_offset if offset is None else offset, stop))


def camera(config: ConfigOption = None, key: OwnKeyOption = None, clients: ClientsOption = None) -> None:
    """Run the camera that [camera] describes, and publish its strokes at endpoints.frames, until a signal."""
    from tracker.devices.camera import acquire

    settings, stop = load(config, skip=_UNUSED), stop_on_signal()
    with closing(_sockets(key, clients, settings.config.access.camera_key, "camera_key")) as sockets:
        print(acquire(settings, sockets, stop))


def drive(
    config: ConfigOption = None,
    endpoint: Annotated[str | None, typer.Option(help="In place of endpoints.setpoints, or else corrections.")] = None,
    key: OwnKeyOption = None,
    server_key: ServerKeyOption = None,
    clients: ClientsOption = None,
) -> None:
    """Move the lines that [drive] describes, and publish their readings at endpoints.metrology, until a signal."""
    from tracker.devices.drive import drive as drive_lines

    settings, stop = load(config, skip=_UNUSED), stop_on_signal()
    endpoints, only_binds = settings.config.endpoints, bool(clients and not server_key)
    keys = client_keys(settings, None if only_binds else key, server_key)
    source = endpoint or endpoints.setpoints or reachable(endpoints.corrections)
    with closing(_sockets(clients and key, clients, settings.config.access.metrology_key, "metrology_key")) as sockets:
        print(drive_lines(settings, sockets, source, keys, stop))


def _sockets(key: Path | None, clients: Path | None, expected: str | None, name: str) -> "Sockets":
    from tracker.service.sockets import Sockets

    if bool(key) != bool(clients) or (expected and not key):
        raise InputError(f"--key and --clients go together, and access.{name} needs them")
    return Sockets(key, clients)

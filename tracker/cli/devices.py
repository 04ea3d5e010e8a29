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

OwnKeyOption = Annotated[
    Path | None, typer.Option("--key", help="For a secure connection: this program's .key_secret.")
]
ClientsOption = Annotated[Path | None, typer.Option(help="With --key: a folder of the .key files that may connect.")]
_UNUSED = "detector.dark", "instrument.calibration"  # a device must run before they can be measured
_QUEUE = 20_000  # frames


def bridge(
    name: Annotated[str, typer.Argument(help="The stream's name, or the path of its .im.shm file.")],
    config: ConfigOption = None,
    offset: Annotated[int | None, typer.Option(help="Which image begins a stroke, if not as configured.")] = None,
    key: OwnKeyOption = None,
    clients: ClientsOption = None,
) -> None:
    """Send a camera's shared-memory stream to another computer.

    It reads an ImageStreamIO stream, and publishes the images at endpoints.frames until Ctrl-C.
    """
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
    """Run a real camera, and send its pictures to the daemon.

    The [camera] section describes it. Its strokes are published at endpoints.frames until Ctrl-C.
    """
    from tracker.devices.camera import acquire

    settings, stop = load(config, skip=_UNUSED), stop_on_signal()
    with closing(_sockets(key, clients, settings.config.access.camera_key, "camera_key")) as sockets:
        print(acquire(settings, sockets, stop))


def drive(
    config: ConfigOption = None,
    endpoint: Annotated[str | None, typer.Option(help="Where the setpoints come from, if not as configured.")] = None,
    key: OwnKeyOption = None,
    server_key: ServerKeyOption = None,
    clients: ClientsOption = None,
) -> None:
    """Move real delay lines to the daemon's setpoints.

    The [drive] section describes them. Their positions are published at endpoints.metrology, if that is set. Ctrl-C
    leaves them where they are.
    """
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
        raise InputError(f"give both --key and --clients, or neither. If access.{name} is set, both are needed")
    return Sockets(key, clients)

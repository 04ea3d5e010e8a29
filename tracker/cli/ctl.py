"""`fringe-tracker ctl`: commands to a running daemon."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from tracker.cli.common import ConfigOption, JsonOption, KeyOption, ServerKeyOption, client_keys
from tracker.cli.summary import summary
from tracker.client import Commands, Refused, Silence
from tracker.config.addresses import reachable
from tracker.config.settings import load
from tracker.errors import InputError
from tracker.protocol.wire import STARTING

_USAGE = """Command a running daemon.

\b
  status                  say how it is, and list all its figures
  open                    open the loop: keep the line still, and only measure
  close                   close the loop: find the fringe, and track it
  search [FROM_NM]        search afresh, about that position of the line
  offset OFFSET_NM        hold the OPD there instead of at zero
  set KEY=VALUE ...       change kind, gain, delay_strokes, limit_nm,
                          max_step_nm or forecast_strokes in [control]
  target NAME RA_DEG DEC_DEG [DIAMETER_MAS]
                          name a new star; a calibrator has a diameter
  load-config FILE        take on another configuration
  load-calibration FILE   take on a dark, a sweep or a scan
  record start [NAME]     store every stroke in recording.folder
  record stop             close that recording

A FILE must be on the daemon's computer, in one of its access.folders.
"""


def ctl(
    words: Annotated[list[str], typer.Argument(metavar="COMMAND [ARGUMENTS]", help="One of those above.")],
    config: ConfigOption = None,
    endpoint: Annotated[str | None, typer.Option(help="The command socket, in place of the configured one.")] = None,
    timeout: Annotated[
        float, typer.Option(help="Seconds to wait for the daemon, or for its start.", min=0.01, max=3600)
    ] = 4.0,
    telescope: Annotated[
        str | None, typer.Option(help="In an array: open, close, search or offset only this one.")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if the daemon is not healthy.")] = False,
    as_json: JsonOption = False,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
) -> None:
    name, arguments = _request(words)
    if telescope is not None:
        if name not in ("open", "close", "search", "offset"):
            raise InputError("--telescope goes with open, close, search or offset")
        arguments["telescope"] = telescope
    settings = load(config)
    address = endpoint or reachable(settings.config.endpoints.commands)
    try:
        with Commands(address, timeout_s=timeout, keys=client_keys(settings, key, server_key)) as daemon:
            reply = _ask(daemon, name, arguments, time.monotonic() + timeout)
    except (Refused, Silence, ValueError, OverflowError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    if as_json:
        print(json.dumps(reply))
    elif name == "status":
        print(*summary(reply), "", sep="\n")
        _print_fields(reply, [key for key in reply if key != "ok"])
    else:
        _print_fields(reply, ["state", *_SHOWN.get(name, ())])
    raise typer.Exit(int(check and not reply["healthy"]))


ctl.__doc__ = _USAGE
_SHOWN = {
    "offset": ("offset_nm",),
    "set": ("control",),
    "target": ("target",),
    "record": ("recording", "strokes_recorded"),
}


def _print_fields(reply: dict[str, Any], fields: list[str]) -> None:
    for field in fields:
        print(f"{field:24}{_plain(reply[field])}")


def _ask(daemon: Commands, name: str, arguments: dict[str, Any], deadline_s: float) -> dict[str, Any]:
    """A daemon that is starting has done nothing with a request, so it can be asked again."""
    while True:
        try:
            return daemon.request(name, **arguments)
        except Refused as error:
            if str(error) != STARTING or time.monotonic() > deadline_s:
                raise


def _request(words: list[str]) -> tuple[str, dict[str, Any]]:
    match words:
        case ["status" | "open" | "close" | "search" as name]:
            return name, {}
        case ["search", position]:
            return "search", {"from_nm": _value(position)}
        case ["offset", offset]:
            return "offset", {"offset_nm": _value(offset)}
        case ["set", *pairs] if pairs and all("=" in pair for pair in pairs):
            return "set", {"control": {key: _value(text) for key, _, text in (pair.partition("=") for pair in pairs)}}
        case ["target", star, *numbers] if len(numbers) in (2, 3):
            keys = ("ra_deg", "dec_deg", "diameter_mas")
            return "target", {"name": star, **dict(zip(keys, map(_value, numbers), strict=False))}
        case ["load-config" | "load-calibration" as name, path]:
            # A file that is here is meant as it is here; any other is relative to the daemon's configuration.
            return "load", {name.removeprefix("load-"): str(Path(path).absolute()) if Path(path).exists() else path}
        case ["record", "start" | "stop" as action, *names] if len(names) <= (action == "start"):
            return "record", {"action": action, "name": names[0] if names else None}
    raise InputError(f"{' '.join(words)!r} is not a command. The commands are:{_USAGE.partition(chr(8))[2]}")


def _value(text: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _plain(value: Any, inner: bool = False) -> str:
    row = f"\n{'':24}"
    if isinstance(value, dict):
        between = row if any(isinstance(item, dict) for item in value.values()) else ", "
        return between.join(f"{key} {_plain(item, inner=True)}" for key, item in value.items())
    if isinstance(value, list):
        return (" " if inner else row).join(map(_plain, value)) or "-"
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

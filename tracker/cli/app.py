"""The subcommands of `fringe-tracker`."""

from pathlib import Path
from typing import Annotated

import typer

from tracker.cli import calibrate, check, ctl, devices, export, offline, tables
from tracker.cli.common import ConfigOption, KeyOption, ServerKeyOption, client_keys, new_command
from tracker.config.addresses import reachable
from tracker.config.settings import load
from tracker.protocol.keys import make_keys

app = new_command(
    """Keep the two light paths of an interferometer equal.

    The daemon reads a camera, measures the optical path difference (OPD) from the fringes in it, and tells a delay line
    where to go. One sweep of the modulator, and so one measurement, is called a stroke.

    With a new instrument, go in this order: check, calibrate dark, run, calibrate sweep, ctl close. To see it work with
    no hardware, run `fringe-sim demo`. Each command explains itself with --help.
    """
)


@app.command()
def run(
    config: ConfigOption = None,
    fresh: Annotated[
        bool,
        typer.Option("--fresh", help="Forget what was commanded, and take a line with no metrology to be at 0."),
    ] = False,
) -> None:
    """Run the daemon, which tracks the fringe until Ctrl-C.

    It moves the delay line as soon as it sees light, unless control.closed is false. Use `ctl` to command it, and
    `monitor` to watch it. It resumes where it stopped, with all that it was commanded.
    """
    from tracker.service import daemon

    raise typer.Exit(daemon.run(config, fresh))


for command in (
    check.check,
    tables.tables,
    offline.reduce,
    offline.replay,
    export.export,
    devices.camera,
    devices.drive,
    devices.bridge,
):
    app.command()(command)
# Unknown options pass through, so that a negative number can be an argument.
app.command(context_settings={"ignore_unknown_options": True})(ctl.ctl)
app.add_typer(calibrate.app, name="calibrate")


@app.command()
def monitor(
    config: ConfigOption = None,
    listen: Annotated[str, typer.Option(help="The HOST:PORT at which to serve the page.")] = "127.0.0.1:8550",
    endpoint: Annotated[str | None, typer.Option(help="The telemetry socket, in place of the configured one.")] = None,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
) -> None:
    """Show a running daemon on a web page, which cannot command it."""
    from tracker.monitor.server import serve

    settings = load(config)
    serve(
        listen,
        endpoint or reachable(settings.config.endpoints.telemetry),
        client_keys(settings, key, server_key),
        settings.config.realtime,
    )


@app.command()
def keygen(
    stem: Annotated[Path, typer.Argument(help="The two files' name without its ending, as in keys/tracker.")],
) -> None:
    """Make a pair of keys, for a connection between computers.

    Share STEM.key with the other side, and keep STEM.key_secret to yourself.
    """
    print(*make_keys(stem), sep="\n")


@app.command()
def prepare() -> None:
    """Compile the fast code now, so that no later command waits.

    The work on each stroke is done by small functions, called kernels, which are compiled once for your computer.
    """
    from tracker.core.recall import Recall
    from tracker.core.tracker import Tracker
    from tracker.errors import InputError
    from tracker.jit.cache import cache_folders, unsaved
    from tracker.optics.model import build_models
    from tracker.protocol.assembler import Assembler
    from tracker.protocol.counters import Counters
    from tracker.protocol.images import compile_sums
    from tracker.service.express import bind_kernel

    settings = load(None)
    tracker = Tracker(settings.config, build_models(settings))
    Recall(settings.config, tracker.models)
    tracker.bind_follow_on()
    Assembler(settings.config, Counters())
    compile_sums()
    bind_kernel(tracker)
    if unsaved:
        raise InputError(f"{unsaved[0]}. Free some space, or set NUMBA_CACHE_DIR to a writable folder")
    print("The kernels are in", " and ".join(str(folder) for folder in cache_folders() if folder.exists()))

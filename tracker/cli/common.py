"""Options and output that several subcommands share."""

import hashlib
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from tracker import __version__
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.disk import open_regular
from tracker.protocol.keys import ClientKeys, read_key

ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", "-c", help="The TOML file that describes the instrument. Without it, the defaults."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print for a program to read: one JSON object on each line.")]
RecordingsArgument = Annotated[list[Path], typer.Argument(help="Recordings (.ftr files), or folders of them.")]
OutputOption = Annotated[Path, typer.Option("--output", "-o", help="The new calibration file (.npz).")]
PlotOption = Annotated[Path | None, typer.Option(help="Also draw the result to this new image file.")]
TimeoutOption = Annotated[
    float, typer.Option(help="Give up if the camera sends no stroke for this many seconds.", min=0.01, max=3600)
]
KeyOption = Annotated[Path | None, typer.Option(help="If the daemon asks for keys: your own .key_secret file.")]
ServerKeyOption = Annotated[Path | None, typer.Option(help="If the daemon asks for keys: its public .key file.")]


def new_app(text: str) -> typer.Typer:
    return typer.Typer(
        help=text,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def new_command(text: str) -> typer.Typer:
    app = new_app(text)
    app.callback()(_options)
    return app


def client_keys(settings: Settings, key: Path | None, server_key: Path | None) -> ClientKeys | None:
    """The keys given, or else the daemon's own, which it always admits."""
    if key and server_key:
        return ClientKeys.load(key, server_key)
    if key or server_key:
        raise InputError("give both --key and --server-key: a secure connection needs your secret key and the daemon's")
    own = settings.config.access.secret_key
    return ClientKeys(read_key(settings.path(own), "secret"), read_key(settings.path(own), "public")) if own else None


def stop_on_signal() -> threading.Event:
    stop = threading.Event()
    for sign in (signal.SIGINT, signal.SIGTERM):
        signal.signal(sign, lambda *_: stop.set())
    return stop


def unwind_on_signal() -> None:
    """End as Ctrl-C does, with each `finally` run, when told to stop or when the terminal closes."""
    for sign in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(sign) != signal.SIG_IGN:  # as under nohup
            signal.signal(sign, lambda *_: sys.exit(1))


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Cells are plain text, never markup, and are not cut when the output is a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*headings, title=title or None, box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200).print(table)


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        print(f"Warning: {line}", file=sys.stderr)


def origin_of(path: Path) -> dict[str, Any]:
    from tracker.files.cubes import split_choice

    path = split_choice(path)[0]
    if path.is_dir():
        return {"folder": path.resolve().name}
    with open_regular(path) as file:
        return {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}  # type: ignore[call-overload]


class Bar(NamedTuple):
    reach: Callable[[float], None]
    advance: Callable[[], None]


@contextmanager
def progress_bar(title: str, total: float) -> Iterator[Bar]:
    """On standard error, and only in a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    ) as progress:
        task = progress.add_task(title, total=total)
        yield Bar(lambda done: progress.update(task, completed=done), lambda: progress.advance(task))

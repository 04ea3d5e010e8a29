"""`fringe-sim bench`."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal

import typer

from sim_camera.bench.report import report
from tracker.cli.common import JsonOption, new_app
from tracker.errors import InputError

app = new_app("Measure the tracker against its targets. The status is 1 if one is missed.")
QuickOption = Annotated[bool, typer.Option("--quick", help="Short runs, which resolve less.")]
SharedOption = Annotated[
    Path | None,
    typer.Option(
        exists=True, file_okay=False, help="A folder with an outside testbed.py, which is run, and measured data/."
    ),
]
SeedOption = Annotated[int, typer.Option(min=0, help="Another number gives other random cases.")]


@app.command()
def accuracy(
    quick: QuickOption = False, shared: SharedOption = None, seed: SeedOption = 0, as_json: JsonOption = False
) -> None:
    """Measure the bias and the scatter of the averaged delay."""
    from sim_camera.bench import accuracy as bench

    report(bench.rows(quick, shared, seed), as_json)


@app.command()
def tracking(
    quick: QuickOption = False, shared: SharedOption = None, seed: SeedOption = 0, as_json: JsonOption = False
) -> None:
    """Measure how the fringe is found, held and found again."""
    from sim_camera.bench import tracking as bench

    report(bench.rows(quick, shared, seed), as_json)


@app.command()
def stars(quick: QuickOption = False, seed: SeedOption = 0, as_json: JsonOption = False) -> None:
    """Track resolved discs and binaries, and through unequal air."""
    from sim_camera.bench import stars as bench

    report(bench.rows(quick, seed), as_json)


@app.command()
def faults(quick: QuickOption = False, seed: SeedOption = 0, as_json: JsonOption = False) -> None:
    """Count unflagged errors after random faults, and false alarms."""
    from itertools import chain

    from sim_camera.bench import faults as bench

    count, strokes, runs = (100, 20_000, 2) if quick else (1000, 600_000, 20)
    report(chain(bench.rows(count, seed), bench.false_alarms(strokes, seed), bench.scale_errors(runs, seed)), as_json)


@app.command()
def comeback(
    sequences: Annotated[int, typer.Option(min=1, help="How many to try.")] = 2000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Check that the lock returns after random outages and commands."""
    if not find_spec("hypothesis"):
        raise InputError("this needs Hypothesis: pip install 'fringe-tracker[bench]'")
    from sim_camera.bench import comeback as bench

    report(bench.rows(sequences, seed), as_json)


@app.command()
def night(
    minutes: Annotated[float, typer.Option(min=0.1, max=1440, help="How long the simulated night lasts.")] = 60.0,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Count how much of an ordinary night is tracked and right."""
    from sim_camera.bench import night as bench

    report(bench.rows(minutes, seed), as_json)


@app.command()
def science(
    nights: Annotated[int, typer.Option(min=1, help="How many to simulate.")] = 20,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Check unequal beams, and stars fitted to simulated nights."""
    if not (find_spec("pmoired") and find_spec("pyoifits")):
        raise InputError("this needs two outside programs: pip install pmoired pyoifits")
    from sim_camera.bench import science as bench

    report(bench.rows(nights, seed), as_json)


@app.command()
def memory(
    gigabytes: Annotated[
        float, typer.Option(min=0.01, max=1000, help="How much to record, in the temporary folder.")
    ] = 10.0,
    as_json: JsonOption = False,
) -> None:
    """Check that reading a long night takes no more memory."""
    from sim_camera.bench import memory as bench

    report(bench.rows(gigabytes), as_json)


@app.command()
def compute(quick: QuickOption = False, as_json: JsonOption = False) -> None:
    """Time the work on one stroke, and the speed of `reduce`."""
    from sim_camera.bench import compute as bench

    report(bench.rows(quick), as_json)


@app.command()
def latency(
    quick: QuickOption = False,
    realtime: Annotated[bool, typer.Option("--realtime", help="Measure each real-time setting instead.")] = False,
    shm: Annotated[bool, typer.Option("--shm", help="Measure only shared memory.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Measure how quickly and how often this computer can answer."""
    from sim_camera.bench import latency as bench

    report((bench.realtime_rows if realtime else bench.stream_rows if shm else bench.rows)(quick), as_json)


@app.command()
def busy(
    runs: Annotated[int, typer.Option(min=1, help="How many sweeps to make.")] = 10,
    strokes: Annotated[int, typer.Option(min=3000, max=10**6, help="How many each sweep has.")] = 10_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Check sweeps of four telescopes on a busy computer."""
    from sim_camera.bench import busy as bench

    report(bench.rows(runs, strokes, seed), as_json)


@app.command()
def devices(
    seconds: Annotated[float, typer.Option(min=1, max=50, help="How long each case is measured.")] = 5.0,
    as_json: JsonOption = False,
) -> None:
    """Count a drive's moves a second, for each kind of controller."""
    from sim_camera.bench import devices as bench

    report(bench.rows(seconds), as_json)


@app.command()
def soak(
    minutes: Annotated[float, typer.Option(min=0.05, max=10_080, help="How long to run.")] = 10.0,
    as_json: JsonOption = False,
) -> None:
    """Run for long at 1 kHz, and account for every stroke."""
    from sim_camera.bench import soak as bench

    report(bench.rows(60 * minutes), as_json)


@app.command()
def fuzz(
    parser: Annotated[
        Literal["frames", "tables", "recordings", "headers"] | None,
        typer.Argument(help="The one to test. By default all are."),
    ] = None,
    inputs: Annotated[int, typer.Option(min=1, help="How many each parser gets.")] = 1_000_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Check that damaged input is read rightly, or is refused."""
    from sim_camera.fuzz import runner, stored, wire

    targets: dict[str, Callable[[], runner.Target]] = {
        "frames": wire.Frames,
        "tables": stored.Tables,
        "recordings": stored.Recordings,
        "headers": wire.Headers,
    }
    report((runner.fuzz(name, targets[name], inputs, seed) for name in ([parser] if parser else targets)), as_json)

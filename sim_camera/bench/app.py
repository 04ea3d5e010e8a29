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
SeedOption = Annotated[int, typer.Option(min=0)]


@app.command()
def accuracy(
    quick: QuickOption = False, shared: SharedOption = None, seed: SeedOption = 0, as_json: JsonOption = False
) -> None:
    """Bias and scatter of the averaged delay."""
    from sim_camera.bench import accuracy as bench

    report(bench.rows(quick, shared, seed), as_json)


@app.command()
def tracking(
    quick: QuickOption = False, shared: SharedOption = None, seed: SeedOption = 0, as_json: JsonOption = False
) -> None:
    """Acquisition, residuals and recovery, on 4 and 80 channels."""
    from sim_camera.bench import tracking as bench

    report(bench.rows(quick, shared, seed), as_json)


@app.command()
def stars(quick: QuickOption = False, seed: SeedOption = 0, as_json: JsonOption = False) -> None:
    """Discs with a null in the band, close binaries, and air that slides the fringes."""
    from sim_camera.bench import stars as bench

    report(bench.rows(quick, seed), as_json)


@app.command()
def faults(quick: QuickOption = False, seed: SeedOption = 0, as_json: JsonOption = False) -> None:
    """Random faults that end silently wrong, and false alarms of a sound instrument."""
    from itertools import chain

    from sim_camera.bench import faults as bench

    report(
        chain(bench.rows(100 if quick else 1000, seed), bench.false_alarms(20_000 if quick else 600_000, seed)), as_json
    )


@app.command()
def comeback(
    sequences: Annotated[int, typer.Option(min=1)] = 2000, seed: SeedOption = 0, as_json: JsonOption = False
) -> None:
    """Random sequences of outages, commands and restarts: the lock must come back, and the warnings must clear."""
    if not find_spec("hypothesis"):
        raise InputError("this needs Hypothesis: pip install 'fringe-tracker[bench]'")
    from sim_camera.bench import comeback as bench

    report(bench.rows(sequences, seed), as_json)


@app.command()
def night(
    minutes: Annotated[float, typer.Option(min=0.1, max=1440, help="Of strokes at 1 kHz.")] = 60.0,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Ordinary lines and resolved stars, under turbulence, air and mishaps: what is tracked, unflagged and right."""
    from sim_camera.bench import night as bench

    report(bench.rows(minutes, seed), as_json)


@app.command()
def science(
    nights: Annotated[int, typer.Option(min=1)] = 20, seed: SeedOption = 0, as_json: JsonOption = False
) -> None:
    """Unequal beams; and simulated nights, whose calibrated visibilities PMOIRED fits."""
    if not (find_spec("pmoired") and find_spec("pyoifits")):
        raise InputError("this needs two outside programs: pip install pmoired pyoifits")
    from sim_camera.bench import science as bench

    report(bench.rows(nights, seed), as_json)


@app.command()
def memory(
    gigabytes: Annotated[
        float, typer.Option(min=0.01, max=1000, help="Of recordings, in the temporary folder.")
    ] = 10.0,
    as_json: JsonOption = False,
) -> None:
    """The memory that reading a night takes, beside that for a tenth of it."""
    from sim_camera.bench import memory as bench

    report(bench.rows(gigabytes), as_json)


@app.command()
def compute(quick: QuickOption = False, as_json: JsonOption = False) -> None:
    """Compute for a stroke, and the speed of `reduce`."""
    from sim_camera.bench import compute as bench

    report(bench.rows(quick), as_json)


@app.command()
def latency(
    quick: QuickOption = False,
    realtime: Annotated[bool, typer.Option("--realtime", help="Measure each real-time setting instead.")] = False,
    shm: Annotated[bool, typer.Option("--shm", help="Measure only shared memory.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Round trips against a bare relay, sustained rates, compute, start-up and memory."""
    from sim_camera.bench import latency as bench

    report((bench.realtime_rows if realtime else bench.stream_rows if shm else bench.rows)(quick), as_json)


@app.command()
def busy(
    runs: Annotated[int, typer.Option(min=1)] = 10,
    strokes: Annotated[int, typer.Option(min=3000, max=10**6, help="Of each sweep.")] = 10_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Live sweeps of four telescopes, beside two busy processes."""
    from sim_camera.bench import busy as bench

    report(bench.rows(runs, strokes, seed), as_json)


@app.command()
def soak(minutes: Annotated[float, typer.Option(min=0.05, max=10_080)] = 10.0, as_json: JsonOption = False) -> None:
    """A long run at 1 kHz, recording and being scraped."""
    from sim_camera.bench import soak as bench

    report(bench.rows(60 * minutes), as_json)


@app.command()
def fuzz(
    parser: Annotated[
        Literal["frames", "tables", "recordings", "headers"] | None, typer.Argument(help="By default all.")
    ] = None,
    inputs: Annotated[int, typer.Option(min=1, help="For each parser.")] = 1_000_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Mutated frames, tables, recordings and stream headers: each must be read rightly, or refused."""
    from sim_camera.fuzz import runner, stored, wire

    targets: dict[str, Callable[[], runner.Target]] = {
        "frames": wire.Frames,
        "tables": stored.Tables,
        "recordings": stored.Recordings,
        "headers": wire.Headers,
    }
    report((runner.fuzz(name, targets[name], inputs, seed) for name in ([parser] if parser else targets)), as_json)

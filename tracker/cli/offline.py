"""`fringe-tracker reduce` and `replay`."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from tracker.cli.common import ConfigOption, JsonOption, RecordingsArgument, number, progress_bar, warn
from tracker.config.settings import load

_ROW = "{:>12} {:>8} {:>13} {:>10} {:>14} {:>14} {:>11} {:>8} {:>10}  {}".format
_HEADINGS = "first stroke,strokes,OPD nm,sigma nm,delay nm,group delay nm,flux e-,V2,misfit nm,flags"


def reduce(
    files: Annotated[
        list[Path],
        typer.Argument(help="Recordings, or counts [stroke, bin, channel] as .npy, FITS, TIFF or HDF5; or folders."),
    ],
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the delay and the visibility in stored counts.

    It prints one line for each averaging window. Use only the lines that end with no flag. A recording holds its own
    configuration, and any other file needs --config.
    """
    from tracker.recording import reduction, stored

    advice: dict[str | None, None] = {}
    with progress_bar("Reducing", 1.0) as bar:
        strokes, target = stored.StoredStrokes(files, load(config) if config else None), None
        strokes.on_progress = bar.reach
        for count, message in enumerate(reduction.reduce(strokes)):
            advice[message.get("advice")] = None
            if as_json:
                print(json.dumps(message))
                continue
            if not count:
                print(_ROW(*_HEADINGS.split(",")))
            if message["target"] != target:
                print(f"Target: {(target := message['target'])!r}")
            print(*_closure_lines(message) if message["type"] == "closure" else [_average_line(message)], sep="\n")
    warn([*filter(None, advice), *strokes.notes()])


def _average_line(average: dict[str, Any]) -> str:
    from tracker.averaging.average import band_means, beam_means

    flux, v2 = band_means(average)
    lengths = [number(average[key], ".4f") for key in ("opd_nm", "opd_sigma_nm", "delay_nm", "group_delay_nm")]
    beams = "(beams {} + {})".format(*(number(own, ".4g") for own in beam_means(average)))
    words = ["-".join(average.get("baseline", ())), beams * bool(average["beam_flux_e"]), *average["flags"]]
    values = *lengths, number(flux, ".5g"), number(v2, ".4f"), number(average["misfit_nm"], ".2f")
    return _ROW(average["first_stroke"], average["strokes"], *values, " ".join(filter(None, words))).rstrip()


def _closure_lines(closure: dict[str, Any]) -> Iterator[str]:
    for names, phases, flags in zip(closure["triangles"], closure["phase_rad"], closure["flags"], strict=True):
        degrees = " ".join(number(phase and math.degrees(phase), "+.1f") for phase in phases)
        line = f"{closure['first_stroke']:>12} closure {'-'.join(names)}, degrees by channel: {degrees}"
        yield "  ".join([line, *flags])


def replay(files: RecordingsArgument, config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Track a recording again, and compare the setpoints.

    The exit status is 1 if any differs. With --config it prints the averages that this other configuration gives.
    """
    from tracker.recording.replay import replay_series
    from tracker.recording.series import Series

    series = Series(files)
    if config:
        reduce(files, config, as_json)
        return
    with progress_bar("Replaying", 1.0) as bar:
        series.on_progress = bar.reach
        verdict = replay_series(series)
    warn(series.notes())
    if verdict.unchecked:
        others = " and ".join(f"{name} {version!r}" for name, version in verdict.other_libraries.items())
        why = "they follow a gap, or another release recorded them"
        why = f"they were recorded with {others}, and other versions round differently" if others else why
        warn([f"{verdict.unchecked} setpoints could not be checked: {why}. `reduce` and `export` read them"])
    if as_json:
        print(json.dumps(asdict(verdict)))
    else:
        counts = f"{verdict.identical} setpoints identical, {verdict.different} different"
        print(f"{verdict.strokes} strokes: {counts}" + f", {verdict.unchecked} unchecked" * bool(verdict.unchecked))
        if verdict.different:
            print(
                f"The first is stroke {verdict.first_different_stroke}; the largest difference is "
                f"{verdict.largest_difference_nm:.3g} nm"
            )
    raise typer.Exit(int(verdict.different > 0))

"""Subcommands that need no daemon."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from tracker.cli.common import ConfigOption, JsonOption, number, print_table, progress_bar, warn
from tracker.config.settings import load
from tracker.errors import InputError

RecordingArgument = Annotated[Path, typer.Argument(help="A recording.")]


def tables(
    config: ConfigOption = None,
    flux_e: Annotated[float, typer.Option(help="Electrons a bin in the average channel.", min=1e-6, max=1e12)] = 100.0,
    visibility: Annotated[float, typer.Option(min=1e-6, max=1)] = 0.9,
    as_json: JsonOption = False,
) -> None:
    """Print the coefficient tables at zero OPD, with their conditioning and expected noise."""
    from tracker.optics.model import build_model
    from tracker.optics.report import describe_tables

    if math.isnan(flux_e + visibility):
        raise InputError("--flux-e and --visibility must be numbers")
    report = describe_tables(build_model(load(config)), flux_e, visibility)
    if as_json:
        print(json.dumps(report))
        return
    channels = report["channels"]
    bins = len(channels[0]["A"])
    print_table(
        ["channel", "row", *(f"bin {i}" for i in range(bins))],
        (
            [c["channel"] if row == "A" else "", row, *(f"{value:+.5f}" for value in c[row])]
            for c in channels
            for row in "ABC"
        ),
        "Coefficients: I = A·N, I V cos φ = B·N, I V sin φ = C·N",
    )
    print_table(
        ["channel", "wavelength nm", "flux share", "condition", "noise factor", "OPD sigma nm"],
        (
            [
                c["channel"],
                f"{c['wavelength_nm']:.2f}",
                f"{c['share']:.3f}",
                number(c["condition"], ".2f"),
                number(c["noise_factor"], ".2f"),
                number(c["opd_sigma_nm"], ".2f"),
            ]
            for c in channels
        ),
        "Conditioning and noise (- is a channel with no weight)",
    )
    print(
        f"One stroke at {flux_e:g} e⁻ a bin and V = {visibility:g}: OPD sigma {report['opd_sigma_nm']:.3f} nm, "
        f"SNR {report['snr']:.1f}. The group delay reaches ±{report['reach_nm']:.0f} nm."
    )
    if not report["finds_central_fringe"]:
        print("These passbands cannot tell the central fringe from others.")


def reduce(
    file: Annotated[Path, typer.Argument(help="Counts [stroke, bin, channel] as .npy or FITS, or a recording.")],
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print averages from stored counts."""
    from tracker.averaging.average import band_means
    from tracker.recording import reduction, stored

    strokes = stored.StoredStrokes(file, load(config) if config else None)
    row = "{:>12} {:>8} {:>13} {:>10} {:>14} {:>14} {:>11} {:>8} {:>10}  {}".format
    heading = (
        ""
        if as_json
        else row(
            "first stroke",
            "strokes",
            "OPD nm",
            "sigma nm",
            "delay nm",
            "group delay nm",
            "flux e-",
            "V2",
            "misfit nm",
            "flags",
        )
        + "\n"
    )
    advice: dict[str | None, None] = {}
    with progress_bar("Reducing", 1.0) as bar:
        strokes.on_progress = bar.reach
        for average in reduction.reduce(strokes):
            advice[average.get("advice")] = None
            if as_json:
                print(json.dumps(average))
                continue
            if average["type"] == "closure":
                print(*_closure_lines(average), sep="\n")
                continue
            flux, v2 = band_means(average)
            lengths = [number(average[key], ".4f") for key in ("opd_nm", "opd_sigma_nm", "delay_nm", "group_delay_nm")]
            print(
                heading
                + row(
                    average["first_stroke"],
                    average["strokes"],
                    *lengths,
                    number(flux, ".5g"),
                    number(v2, ".4f"),
                    number(average["misfit_nm"], ".2f"),
                    f"{'-'.join(average.get('baseline', ()))} {' '.join(average['flags'])}".strip(),
                ).rstrip()
            )
            heading = ""
    warn([*filter(None, advice), *strokes.notes()])


def _closure_lines(closure: dict[str, Any]) -> Iterator[str]:
    for names, phases, flags in zip(closure["triangles"], closure["phase_rad"], closure["flags"], strict=True):
        degrees = " ".join(number(phase and math.degrees(phase), "+.1f") for phase in phases)
        line = f"{closure['first_stroke']:>12} closure {'-'.join(names)}, degrees by channel: {degrees}"
        yield "  ".join([line, *flags])


def replay(file: RecordingArgument, config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Check that a recording's setpoints are reproduced; with --config, print what it would have estimated."""
    from tracker.recording import replay as replaying
    from tracker.recording.reader import Recording

    recording = Recording(file)
    if config:
        reduce(file, config, as_json)
        return
    verdict = replaying.replay(recording)
    warn(recording.notes())
    if verdict.unchecked:
        warn(
            [
                f"{verdict.unchecked} setpoints could not be checked: they follow a gap, or another release "
                f"({recording.header.get('software')!r} here) recorded them. `reduce` and `export` still read them"
            ]
        )
    if as_json:
        print(json.dumps(asdict(verdict)))
    else:
        print(f"{verdict.strokes} strokes: {verdict.identical} setpoints identical, {verdict.different} different")
        if verdict.different:
            print(
                f"The first is stroke {verdict.first_different_stroke}; the largest difference is "
                f"{verdict.largest_difference_nm:.3g} nm"
            )
    raise typer.Exit(int(verdict.different > 0))


def export(
    file: RecordingArgument,
    output: Annotated[Path, typer.Argument(help="A new .fits, .csv or .oifits file.")],
    config: ConfigOption = None,
) -> None:
    """Write a recording as FITS (counts and corrections), CSV (corrections) or OIFITS (averages).

    For OIFITS, --config can give the [site] and [target] that the recording lacks.
    """
    from tracker.recording import export as exporting
    from tracker.recording.reader import Recording

    if output.name.lower().endswith((".oifits", ".oi.fits")):
        from tracker.recording.oifits import write_oifits

        windows, notes = write_oifits(file, output, load(config).config if config else None)
        print(f"Wrote {windows} windows to {output}")
        warn(notes)
        return
    recording = Recording(file)
    print(f"Wrote {exporting.export(recording, output)} strokes to {output}")
    warn(recording.notes())

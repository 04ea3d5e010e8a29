"""`fringe-tracker export`."""

from pathlib import Path
from typing import Annotated

import typer

from tracker.cli.common import ConfigOption, RecordingsArgument, progress_bar, unwind_on_signal, warn
from tracker.config.settings import load
from tracker.errors import InputError

_LONGEST_MEAN_S = 300.0  # the sky then turns a baseline by about a degree


def export(
    files: RecordingsArgument,
    output: Annotated[Path, typer.Argument(help="A new .fits, .csv or .oifits file.")],
    config: ConfigOption = None,
    calibrated: Annotated[
        bool, typer.Option("--calibrated", help="Remove the instrument's losses, as calibrator stars show them.")
    ] = False,
    calibrator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=MAS[+-ERROR]",
            help="Give a calibrator's diameter in milliarcseconds. NAME=none makes it an ordinary star.",
        ),
    ] = None,
    average: Annotated[bool, typer.Option("--average", help="Write one mean for each visit to a star.")] = False,
    longest_s: Annotated[
        float,
        typer.Option(min=0.001, help="A visit of more seconds than this is split, since the sky turns meanwhile."),
    ] = _LONGEST_MEAN_S,
    plot: Annotated[Path | None, typer.Option(help="Also draw the instrument's losses to this new image file.")] = None,
) -> None:
    """Convert recordings to CSV, FITS or OIFITS.

    The output's ending chooses: .csv has each stroke's correction, .fits has the counts too, and .oifits has the
    visibilities and closure phases of stars. The options are for OIFITS, where --config can give the [site] and
    [target] that the recordings lack.
    """
    from tracker.recording import export as exporting
    from tracker.recording.series import Series
    from tracker.visibilities.export import Choices, write_oifits
    from tracker.visibilities.stars import Diameter

    is_oifits = output.name.lower().endswith((".oifits", ".oi.fits"))
    if not is_oifits and (calibrated or calibrator or average or plot):
        raise InputError(f"--calibrated, --calibrator, --average and --plot need an .oifits file, and not {output}")
    if longest_s != longest_s:
        raise InputError("--longest-s must be a number")
    unwind_on_signal()  # so that no part of the file is left
    with progress_bar("Exporting", 1.0) as bar:
        series = Series(files)
        series.on_progress = bar.reach
        if is_oifits:
            given, diameters = load(config).config if config else None, list(map(Diameter.parse, calibrator or ()))
            count, stars, notes = write_oifits(
                series, output, Choices(given, diameters, calibrated, average, longest_s, plot)
            )
            what = f"{count} {'means' if average else 'windows'}" + f" of {stars} stars" * (stars > 1)
        else:
            what, notes = f"{exporting.export(series, output)} strokes", series.notes()
    print(f"Wrote {what} to {output}")
    warn(notes)

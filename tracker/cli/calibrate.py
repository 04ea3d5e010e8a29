"""`fringe-tracker calibrate`."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from tracker import limits
from tracker.cli.beams import beams
from tracker.cli.common import ConfigOption, OutputOption, PlotOption, new_app, origin_of, print_table, warn
from tracker.cli.dark import dark
from tracker.cli.pixel_map import pixel_map
from tracker.cli.sweep import sweep
from tracker.config.settings import Settings, load
from tracker.errors import InputError
from tracker.files.disk import refuse_existing

app = new_app("Measure the instrument, in place of its data sheets.")
app.command("map")(pixel_map)
app.command()(dark)
app.command()(sweep)
app.command()(beams)


@app.command()
def scan(
    file: Annotated[
        Path,
        typer.Argument(help="A scan [sample, channel] in ADU, as an array or a table; or images, with a pixel map."),
    ],
    step_nm: Annotated[float, typer.Option(help="How much the OPD grows with each sample.")],
    output: OutputOption,
    columns: Annotated[str | None, typer.Option(help="Which columns or rows are the channels, such as 0,1.")] = None,
    config: ConfigOption = None,
    decimal: Annotated[Literal[".", ","] | None, typer.Option(help="The decimal mark, if it is unclear.")] = None,
    plot: PlotOption = None,
) -> None:
    """Learn each channel's spectrum from a scan that you have stored.

    Make the scan with the modulator stopped, by moving the delay line through the fringe in equal steps. It needs no
    daemon, but a sweep learns more.
    """
    import numpy as np

    from tracker.calibration import plots
    from tracker.calibration.scan import analyse_scan, has_no_mean
    from tracker.calibration.scan_checks import doubts
    from tracker.files.columns import read_numbers
    from tracker.optics.measured import check_band, save_responses
    from tracker.optics.model import detector_arrays

    refuse_existing(output)
    plots.check(plot)
    if not (math.isfinite(step_nm) and step_nm):
        raise InputError("--step-nm must be a number other than 0")
    if columns is not None and not all(word.strip().isdecimal() for word in columns.split(",")):
        raise InputError(f"--columns must be numbers from 0 with commas between, not {columns!r}")
    chosen = None if columns is None else [int(word) for word in columns.split(",")]
    settings = load(config, skip=("instrument.calibration",))
    instrument = settings.config.instrument
    counts = (
        _summed_scan(file, settings)
        if settings.config.detector.pixel_map
        else read_numbers(
            file,
            instrument.channel_count,
            chosen,
            decimal,
            ", one a channel: choose with --columns, or set instrument.channels in --config",
        )
    )
    bias, gain, _, saturation = detector_arrays(settings)
    full = np.minimum(saturation, np.iinfo(counts.dtype).max if counts.dtype.kind in "iu" else np.inf)
    no_mean = has_no_mean(counts)
    result = analyse_scan((counts - bias * (not no_mean)) * gain, step_nm, instrument.span_nm[1], no_mean)
    check_band(settings, result.channels, str(file))
    save_responses(
        output,
        result.channels,
        {
            **origin_of(file),
            "step_nm": step_nm,
            "columns": chosen,
            "samples": len(counts),
            "zero_sample": result.zero_sample,
        },
    )
    print_table(
        ["channel", "mean wavelength nm", "flux e⁻", "visibility", "envelope FWHM nm", "phase rad", "envelope peak nm"],
        (
            [
                index,
                f"{2 * np.pi / c.mean_k:.2f}",
                f"{c.flux:.5g}",
                f"{c.visibility:.3f}",
                f"{result.coherence_nm(index):.0f}",
                *map("{:+.3f}".format, result.dispersion(index)[:1]),
                f"{result.dispersion(index)[1]:+.0f}",
            ]
            if c.visibility
            else [index, "no fringe"]
            for index, c in enumerate(result.channels)
        ),
    )
    print(f"Zero OPD is at sample {result.zero_sample:.2f}. Wrote {output}: name it as instrument.calibration.")
    warn(
        f"channel {index} shows no fringe, and will get no weight"
        for index, c in enumerate(result.channels)
        if not c.visibility
    )
    warn(
        f"channel {index} saturates in the scan, which distorts its response"
        for index in np.flatnonzero((counts >= full).any(axis=0))
    )
    if no_mean:
        warn(["the scan's mean has been taken out, so its flux is unknown: every channel is given a visibility of 1"])
    warn(doubts(result, instrument, step_nm))
    if plot:
        plots.plot_scan(plot, result)


def _summed_scan(file: Path, settings: Settings) -> Any:
    """All its images count as one stroke, so a pixel that saturates in any is left out of all."""
    import numpy as np

    from tracker.files.cubes import Cube
    from tracker.files.stacks import DROPPED
    from tracker.optics.pixels import load_pixel_map
    from tracker.protocol.images import UNUSABLE_ADU, ImageSummer
    from tracker.protocol.staging import full_scale

    pixels, cube, channels = load_pixel_map(settings), Cube(file), settings.config.instrument.channel_count
    if not pixels or len(pixels.read_variance) != channels:
        raise InputError("a scan has one spectrum an image, and this pixel map has several: use `calibrate sweep`")
    if not cube.fit((1, *pixels.shape[1:])):
        misfit = f"{file} has shape {list(cube.shape)}, and the pixel map is {list(pixels.shape[1:])}"
        raise InputError(cube.oddity or misfit)
    if len(cube.runs) > 1:
        raise InputError(f"{file} {DROPPED}")
    if sum(map(math.prod, cube.shapes)) > limits.SCAN_BYTES // 8:
        raise InputError(f"{file} has more than {limits.SCAN_BYTES // 8} pixels")
    images = np.concatenate([piece[:, 0] for _, piece, _ in cube.pieces()])
    summer = ImageSummer(pixels._replace(shape=images.shape), (len(images), channels))
    counts = summer.sum(images, full_scale(images.dtype))
    warn([*cube.notes, *[f"left out {summer.left_out} pixels that saturate"] * bool(summer.left_out)])
    return np.where(counts < UNUSABLE_ADU, counts, 0.0)

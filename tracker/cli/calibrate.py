"""`fringe-tracker calibrate`."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer

from tracker.cli.common import ConfigOption, OutputOption, PlotOption, new_app, origin_of, print_table, warn
from tracker.cli.sweep import sweep
from tracker.config.settings import load
from tracker.errors import InputError
from tracker.files.disk import refuse_existing

app = new_app("Measure the detector or the channels' responses.")
app.command()(sweep)


@app.command()
def scan(
    file: Annotated[Path, typer.Argument(help="A scan [sample, channel] in ADU, as .npy or a text table.")],
    step_nm: Annotated[float, typer.Option(help="How much the OPD grows with each sample.")],
    output: OutputOption,
    columns: Annotated[str | None, typer.Option(help="The channels' columns, from 0, such as 0,1.")] = None,
    config: ConfigOption = None,
    decimal: Annotated[Literal[".", ","] | None, typer.Option(help="The decimal mark, if it is unclear.")] = None,
    plot: PlotOption = None,
) -> None:
    """Measure each channel's response from a long scan through the white-light fringe."""
    import numpy as np

    from tracker.calibration import plots
    from tracker.calibration.scan import analyse_scan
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
    settings = load(config, skip="instrument.calibration")
    instrument = settings.config.instrument
    counts = read_numbers(
        file,
        instrument.channel_count,
        chosen,
        decimal,
        ", one a channel: choose with --columns, or set instrument.channels in --config",
    )
    bias, gain, _, saturation = detector_arrays(settings)
    full = np.minimum(saturation, np.iinfo(counts.dtype).max if counts.dtype.kind in "iu" else np.inf)
    result = analyse_scan((counts - bias) * gain, step_nm, instrument.span_nm[1])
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
    warn(doubts(result, instrument, step_nm))
    if plot:
        plots.plot_scan(plot, result)


@app.command()
def dark(
    output: OutputOption,
    file: Annotated[Path | None, typer.Argument(help="Stored dark counts. Without it, the live camera's.")] = None,
    config: ConfigOption = None,
    strokes: Annotated[int, typer.Option(help="How many to take from the live camera.", min=8)] = 2000,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for each live stroke.", min=0.01, max=3600)] = 5.0,
    plot: PlotOption = None,
    force: Annotated[bool, typer.Option("--force", help="Write it even if it looks lit.")] = False,
) -> None:
    """Measure bias and read noise, with the shutter closed."""
    import numpy as np

    from tracker.calibration import plots
    from tracker.calibration.dark import measure_dark, signs_of_light
    from tracker.optics.measured import save_dark
    from tracker.optics.model import all_detector_arrays
    from tracker.recording.stored import StoredStrokes
    from tracker.service.listen import Listener

    refuse_existing(output)
    plots.check(plot)
    settings = load(config, skip="detector.dark")
    if file:
        stored = StoredStrokes(file, settings if config else None)
        measured = measure_dark(stroke.counts for stroke in stored)
        settings, origin = stored.settings, origin_of(file)
        warn(stored.notes())
    else:
        with Listener(settings) as listener:
            measured = measure_dark(listener.next(timeout).counts for _ in range(strokes))
        origin = {"endpoint": settings.config.endpoints.frames}
    bias, noise, count = measured.bias, measured.noise, measured.strokes
    configured_bias, gain, configured_noise, _ = all_detector_arrays(settings).reshape(4, -1)
    light, doubts = signs_of_light(measured, configured_bias, gain, configured_noise)
    if light and not force:
        raise InputError(f"this is no dark: {light}. Close the shutter, or if it is closed, use --force")
    shape, noise_e = settings.config.shape[1:], noise * gain
    save_dark(output, bias.reshape(shape), noise.reshape(shape), {**origin, "strokes": count})
    names = [f"{name} {channel}".strip() for name in settings.config.baseline_names for channel in range(shape[-1])]
    print_table(
        ["channel", "bias ADU", "read noise ADU", "read noise e⁻"],
        ([names[index], *(f"{column[index]:.3f}" for column in (bias, noise, noise_e))] for index in range(len(bias))),
    )
    print(f"From {count} strokes. Wrote {output}: name it as detector.dark.")
    warn(
        f"channel {names[index]} never changes: list it in instrument.bad_channels if it is dead"
        for index in np.flatnonzero(noise == 0)
    )
    warn(doubts)
    if plot:
        plots.plot_dark(plot, bias, noise_e)

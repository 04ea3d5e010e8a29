"""`fringe-tracker calibrate dark`."""

from pathlib import Path
from typing import Annotated

import typer

from tracker.cli.common import ConfigOption, OutputOption, PlotOption, TimeoutOption, origin_of, print_table, warn
from tracker.config.settings import load
from tracker.errors import InputError
from tracker.files.disk import refuse_existing


def dark(
    output: OutputOption,
    file: Annotated[Path | None, typer.Argument(help="Stored dark counts. Without it, the live camera's.")] = None,
    config: ConfigOption = None,
    strokes: Annotated[int, typer.Option(help="How many strokes to take from the live camera.", min=8)] = 2000,
    timeout: TimeoutOption = 5.0,
    plot: PlotOption = None,
    force: Annotated[
        bool, typer.Option("--force", help="Write the file even if light seems to reach the camera.")
    ] = False,
) -> None:
    """Measure what the camera reads with the shutter closed.

    That gives each channel's bias and read noise. Without them, the tracker may take the bias for light.
    """
    import numpy as np

    from tracker.calibration import plots
    from tracker.calibration.dark import measure_dark, signs_of_light
    from tracker.optics.measured import save_dark
    from tracker.optics.model import all_detector_arrays
    from tracker.optics.pixels import hot_pixels, per_pixel, read_map
    from tracker.recording.stored import StoredStrokes
    from tracker.service.listen import Listener

    refuse_existing(output)
    plots.check(plot)
    settings = load(config, skip=("detector.dark",))
    if file:
        stored = StoredStrokes(file, settings if config else None, raw=True)
        measured = measure_dark(stroke.counts for stroke in stored)
        settings, origin = stored.settings, origin_of(file)
        warn(stored.notes())
    else:
        with Listener(settings, raw=True) as listener:
            measured = measure_dark(listener.next(timeout).counts for _ in range(strokes))
        origin = {"endpoint": settings.config.endpoints.frames}
    bias, noise, count = measured.bias, measured.noise, measured.strokes
    image = read_map(settings) if settings.config.detector.pixel_map else None
    if image is None:
        shape, configured = settings.config.shape[1:], all_detector_arrays(settings).reshape(4, -1)
        judged = np.ones(len(bias), bool)
    else:
        shape, configured, judged = image.shape, per_pixel(settings, image.ravel()), image.ravel() >= 0
        judged[judged] = ~hot_pixels(noise[judged])
    light, doubts = signs_of_light(measured.only(judged), *configured[:3, judged])
    if light and not force:
        raise InputError(f"this is no dark: {light}. Close the shutter, or if it is closed, use --force")
    noise_e = noise * configured[1]
    save_dark(output, bias.reshape(shape), noise.reshape(shape), {**origin, "strokes": count})
    if image is None:
        names = [f"{name} {channel}".strip() for name in settings.config.baseline_names for channel in range(shape[-1])]
        print_table(
            ["channel", "bias ADU", "read noise ADU", "read noise e⁻"],
            ([name, *(f"{column[n]:.3f}" for column in (bias, noise, noise_e))] for n, name in enumerate(names)),
        )
        doubts += [
            f"channel {names[index]} never changes: list it in instrument.bad_channels if it is dead"
            for index in np.flatnonzero(noise == 0)
        ]
    else:
        print(
            f"The median pixel has a bias of {np.median(bias[judged]):.1f} ADU and {np.median(noise_e[judged]):.2f} e⁻ "
            f"of read noise. {np.sum(image >= 0) - judged.sum()} mapped pixels are hot or dead, and will be left out."
        )
    print(f"From {count} strokes. Wrote {output}: name it as detector.dark.")
    warn(doubts)
    if plot:
        plots.plot_dark(plot, bias, noise_e, "Channel" if image is None else "Pixel")

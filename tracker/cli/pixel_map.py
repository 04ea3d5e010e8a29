"""`fringe-tracker calibrate map`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from tracker.cli.common import ConfigOption, PlotOption, warn
from tracker.config.settings import load
from tracker.errors import InputError
from tracker.files.disk import refuse_existing


def pixel_map(
    lit: Annotated[Path, typer.Argument(help="At least 64 images with light, as .npy, FITS, TIFF or HDF5.")],
    dark: Annotated[Path, typer.Argument(help="The same with the shutter closed.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The new map (.npy or .fits).")],
    config: ConfigOption = None,
    axis: Annotated[
        Literal["x", "y"] | None, typer.Option(help="The axis along which the spectra run, if unclear.")
    ] = None,
    reverse: Annotated[bool, typer.Option("--reverse", help="Channel 0 is at the spectra's far end.")] = False,
    plot: PlotOption = None,
) -> None:
    """Find the spectra in a camera's images, and cut them into channels.

    The result says which pixels are added up for each channel. Name it as detector.pixel_map.
    """
    import numpy as np

    from tracker.calibration import plots
    from tracker.calibration.pixel_map import FLOODED, measure_cube, propose, save_map

    refuse_existing(output)
    plots.check(plot)
    if output.suffix.lower() not in (".npy", ".fits", ".fit"):
        raise InputError(f"{output} must end in .npy or .fits")
    own = load(config, skip=("detector.pixel_map", "detector.dark", "instrument.calibration")).config
    (bright, notes), (shut, more_notes) = measure_cube(lit), measure_cube(dark)
    samples, channels = own.sample_count, own.instrument.channel_count
    gain = float(np.mean(own.detector.gain_e_per_adu))
    proposal = propose(bright, shut, samples // channels, channels, gain, None if axis is None else axis == "x")
    index, used = proposal.samples, proposal.samples >= 0
    if reverse:
        index[used] += channels - 1 - 2 * (index[used] % channels)
    save_map(output, index)
    print(
        f"{samples // channels} spectra along {'x' if proposal.along_x else 'y'}, of {channels} channels each. "
        f"{used.sum()} pixels hold {proposal.light_e[used].sum() / proposal.light_e[~proposal.hot].sum():.0%} of the "
        f"light, and {proposal.hot.sum()} are hot. Wrote {output}: name it as detector.pixel_map."
    )
    unlit = np.unique(np.setdiff1d(np.arange(samples), index) % channels).tolist()
    warn(
        [*notes, *more_notes, *[f"channels {unlit} have no light: list them in instrument.bad_channels"] * bool(unlit)]
    )
    if proposal.flooded:
        warn([f"{FLOODED}. The map is right only if the camera's window is cropped to the spectrum"])
    if plot:
        plots.plot_map(plot, proposal)

"""Plots of calibrations. They need the `plot` extra."""

from pathlib import Path
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.calibration.pixel_map import Proposal
from tracker.calibration.scan import ScanResult
from tracker.calibration.sweep import fringes
from tracker.calibration.sweep_data import SweepData
from tracker.calibration.sweep_fit import Learned
from tracker.calibration.sweep_timing import Timing, positions_nm
from tracker.errors import InputError, need_extra
from tracker.files.disk import create, refuse_existing

_PLOTTED_STROKES = 5000
_NUMBERED_SAMPLES = 24


def check(path: Path | None) -> None:
    """Fail before the work if the plot could not be made after it."""
    if path:
        need_extra("matplotlib.figure", "plot")
        refuse_existing(path)
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"{path} must end in .png, .pdf or .svg")


def new_figure(rows: int, **options: Any) -> tuple[Any, Any]:
    figure = need_extra("matplotlib.figure", "plot").Figure(figsize=(9, 2.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, **options)


def save(figure: Any, path: Path) -> None:
    with create(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def plot_scan(path: Path, result: ScanResult) -> None:
    figure, (envelopes, spectra, phases) = new_figure(3)
    for index, channel in enumerate(result.channels):
        if channel.visibility:
            height = np.abs(channel.weight) / np.abs(channel.weight).max()
            envelopes.plot(result.opd_nm / 1000, result.envelopes[:, index], lw=0.8)
            spectra.plot(2 * np.pi / channel.k, height, lw=0.8)
            phases.plot(2 * np.pi / channel.k[height > 0.2], np.angle(channel.weight[height > 0.2]), ".", ms=2)
    envelopes.set(xlabel="OPD (µm)", ylabel="Envelope (visibility)")
    spectra.set(xlabel="Wavelength (nm)", ylabel="Response")
    phases.set(xlabel="Wavelength (nm)", ylabel="Phase (rad)", xlim=spectra.get_xlim())
    save(figure, path)


def plot_dark(path: Path, bias_adu: Floats, read_noise_e: Floats, across: str) -> None:
    figure, (bias, noise) = new_figure(2, sharex=True)
    bias.plot(bias_adu, ".")
    bias.set(ylabel="Bias (ADU)")
    noise.plot(read_noise_e, ".")
    noise.set(xlabel=across, ylabel="Read noise (e⁻)")
    save(figure, path)


def plot_sweep(path: Path, data: SweepData, timing: Timing, results: list[Learned]) -> None:
    """For each baseline: one sample's data beside its fit, and then the disturbance."""
    figure, axes = new_figure(len(results) + 1, squeeze=False)
    still = positions_nm(data, timing)[1]
    every = max(int(still.sum()) // _PLOTTED_STROKES, 1)
    for baseline, (learned, (axis,)) in enumerate(zip(results, axes, strict=False)):
        index = int(np.argmax([channel.flux * channel.visibility for channel in learned.channels]))
        channel, opd_nm = learned.channels[index], np.linspace(learned.opd_nm.min(), learned.opd_nm.max(), 2000)
        fringe = channel.visibility * fringes([channel], opd_nm)[:, 0, 0].imag
        axis.plot(
            learned.opd_nm[::every] / 1000, data.electrons[still, 0, baseline, index][::every], ".", ms=2, label="Data"
        )
        axis.plot(opd_nm / 1000, channel.flux * np.asarray(channel.exposure)[0] * (1 + fringe), lw=0.8, label="Fit")
        axis.set(xlabel="OPD (µm)", ylabel=f"Bin 0 of channel {index} (e⁻)")
        axis.legend(loc="upper right")
        axes[-1, 0].plot(data.times[still], learned.disturbance_nm, lw=0.5)
    axes[-1, 0].set(xlabel="Stroke", ylabel="Disturbance (nm)")
    save(figure, path)


def plot_map(path: Path, proposal: Proposal) -> None:
    """The light, with each sample's outline."""
    figure, axis = new_figure(1)
    index, (height, width) = np.pad(proposal.samples, 1, constant_values=-1), proposal.samples.shape
    figure.set_size_inches(11, min(max(9 * height / width + 1, 2.5), 11))
    shown = np.where(proposal.hot, np.nan, proposal.light_e)
    figure.colorbar(axis.imshow(shown, cmap="gray", origin="lower", aspect="auto"), label="e⁻ an exposure")
    rows, columns = np.nonzero(np.diff(index, axis=1))
    axis.vlines(columns - 0.5, rows - 1.5, rows - 0.5, "C1", lw=0.6)
    rows, columns = np.nonzero(np.diff(index, axis=0))
    axis.hlines(rows - 0.5, columns - 1.5, columns - 0.5, "C1", lw=0.6)
    samples = np.unique(proposal.samples[proposal.samples >= 0])
    for sample in samples[:: -(-len(samples) // _NUMBERED_SAMPLES)]:
        y, x = np.argwhere(proposal.samples == sample).mean(axis=0)
        axis.text(x, y, sample, color="C0", fontsize=7, ha="center", va="center")
    axis.plot(*np.nonzero(proposal.hot)[::-1], "rx", ms=4)
    axis.set(xlabel="x (pixels)", ylabel="y (pixels)", title="Samples by number, and hot pixels as crosses")
    save(figure, path)

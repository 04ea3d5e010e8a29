"""From a night's recordings to a star's diameter, and a plot. It needs the extras `fits` and `plot`.

fringe-sim observe night
python examples/diameter.py night Disc
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

from tracker.data import Recordings

MAS = np.pi / 648e6  # in radians


def disc_v2(diameter_mas: float, cycles_per_rad: Any) -> Any:
    """(2·J₁(x)/x)², as a sum over strips of the disc."""
    angles, x = np.pi * (np.arange(64) + 0.5) / 64, np.pi * MAS * diameter_mas * cycles_per_rad
    return (np.cos(x[..., None] * np.cos(angles)) @ np.sin(angles) ** 2 / 32) ** 2


def read_calibrated(path: Path, star: str) -> list[Any]:
    """The baseline in wavelengths, V² and its error, each [row, channel], of the first instrument."""
    with fits.open(path, memmap=False) as file:
        stars, rows, waves = (file[name].data for name in ("OI_TARGET", "OI_VIS2", "OI_WAVELENGTH"))
    rows = rows[np.isin(rows["TARGET_ID"], stars["TARGET_ID"][stars["TARGET"] == star]) & ~rows["FLAG"].any(axis=1)]
    if not len(rows):
        sys.exit(f"{star!r} has no good rows. The stars are {list(stars['TARGET'])}")
    return [np.hypot(rows["UCOORD"], rows["VCOORD"])[:, None] / waves["EFF_WAVE"], rows["VIS2DATA"], rows["VIS2ERR"]]


def fit_diameter(cycles: Any, v2: Any, error: Any) -> tuple[float, float]:
    """By least squares. A row's channels share the error of their calibration, so they count as one measurement."""

    def residuals(diameter_mas: float) -> Any:
        return ((v2 - disc_v2(diameter_mas, cycles)) / error).ravel()

    diameter = min(np.linspace(0.05, 20, 400).tolist(), key=lambda trial: np.sum(residuals(trial) ** 2))
    for _ in range(5):
        slope = (residuals(diameter + 1e-4) - residuals(diameter)) / 1e-4
        diameter -= slope @ residuals(diameter) / (slope @ slope)
    return diameter, float(np.sqrt(v2.shape[1] / (slope @ slope)))


def draw_raw(axis: Any, folder: Path) -> None:
    """The first baseline's V², as it was measured in each window with no flag."""
    rows = np.concatenate(list(Recordings(folder).averages()))
    rows = rows[(rows["baseline"] == rows["baseline"][0]).all(axis=1) & (rows["flags"] == "")]
    for star in np.unique(rows["target"]):
        own = rows[rows["target"] == star]
        axis.plot(own["time"], np.nanmean(own["v2"], axis=1), ".", label=star.replace("$", r"\$"))
    axis.set(xlabel="Time (UTC)", ylabel="Raw V²")
    axis.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="The recordings. The results go there too.")
    parser.add_argument("star")
    folder, star = (arguments := parser.parse_args()).folder, arguments.star

    if not (path := folder / "calibrated.oifits").exists():
        export = [sys.executable, "-m", "tracker", "export", folder, path, "--calibrated", "--average"]
        subprocess.run([*export, "--plot", folder / "transfer.png"], check=True)
    cycles, v2, error = read_calibrated(path, star)
    diameter, sigma = fit_diameter(cycles, v2, error)
    print(f"{star}: {diameter:.3f} ± {sigma:.3f} mas")

    figure = Figure(figsize=(8, 7), layout="constrained")
    above, below = figure.subplots(2)
    draw_raw(above, folder)
    smooth = np.linspace(0, 1.1 * cycles.max(), 200)
    below.errorbar(cycles.ravel() / 1e6, v2.ravel(), error.ravel(), fmt=".", label="Calibrated")
    below.plot(smooth / 1e6, disc_v2(diameter, smooth), label=f"A disc of {diameter:.3f} ± {sigma:.3f} mas")
    below.set(xlabel="Baseline (millions of wavelengths)", ylabel="V²")
    below.legend()
    figure.savefig(folder / "diameter.png")


if __name__ == "__main__":
    main()

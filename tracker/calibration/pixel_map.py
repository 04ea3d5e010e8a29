"""Proposing a pixel map from a lit and a dark cube: straight spectra, side by side, cut into equal channels."""

import io
import math
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats, Integers
from tracker.calibration.dark import measure_dark
from tracker.errors import InputError, need_extra
from tracker.files.cubes import Cube
from tracker.files.disk import create
from tracker.optics.pixels import hot_pixels
from tracker.shapes import squeezed

_COLOURS = (3, 4)  # the last axis of a colour image, without and with transparency
_LIT_SIGMAS = 5.0
_EDGE_SHARE = 0.05  # of the brightest column: where a spectrum ends
_VALLEY_SHARE = 0.7  # of the lower peak: a shallower dip does not part two spectra
_DARK_ROWS, _FLOOD_SHARE = 0.2, 0.5  # beside a spectrum, that share of the rows has under this share of its light
FLOODED = (
    "the frame is evenly lit, as by a flat field, room light or a dark with another bias, so it shows no spectrum. "
    "Send the lamp's light through the spectrograph"
)


class Exposed(NamedTuple):
    """[height, width], in ADU."""

    mean: Floats
    noise: Floats
    exposures: int


class Proposal(NamedTuple):
    samples: Integers  # [height, width]
    light_e: Floats  # likewise, in one exposure
    hot: Flags
    along_x: bool
    flooded: bool  # no rows are dark, so the light shows no spectrum


def measure_cube(path: Path) -> tuple[Exposed, list[str]]:
    cube = Cube(path)
    shape = squeezed(cube.shape[-2:])
    if len(shape) != 2 or (cube.oddity and shape[-1] in _COLOURS):
        raise InputError(cube.oddity or f"{cube.path} has shape {list(cube.shape)}, and must hold images")
    cube.fit((1, *shape), any_order=True)
    measured = measure_dark(image for _, images, _ in cube.pieces() for image in images)
    return Exposed(measured.bias.reshape(shape), measured.noise.reshape(shape), measured.strokes), cube.notes


def propose(lit: Exposed, dark: Exposed, spectra: int, channels: int, gain: float, along_x: bool | None) -> Proposal:
    """Samples count from the first row and column."""
    if lit.mean.shape != dark.mean.shape:
        raise InputError(f"the lit images are {list(lit.mean.shape)}, and the dark ones {list(dark.mean.shape)}")
    hot, light = hot_pixels(dark.noise), lit.mean - dark.mean
    error = np.hypot(lit.noise / math.sqrt(lit.exposures), dark.noise / math.sqrt(dark.exposures))
    clear = np.where(~hot & (light > _LIT_SIGMAS * error), light, 0.0)
    if np.count_nonzero(clear) < spectra * channels:
        raise InputError(
            f"only {np.count_nonzero(clear)} pixels are clearly lit, for {spectra * channels} samples: "
            "open the shutter, take more exposures, and give the lit cube first"
        )
    if along_x is None:
        along_x = _runs_along_x(clear, spectra)
    turned = clear if along_x else clear.T
    across = turned.sum(axis=1)
    flooded = bool(np.quantile(across, _DARK_ROWS) > _FLOOD_SHARE * across.max())
    first, last = _extent(turned.sum(axis=0))
    if last - first < channels:
        raise InputError(f"the spectra are {last - first} pixels long, and instrument.channels is {channels}")
    if len(borders := _borders(across, spectra)) != spectra + 1:
        raise InputError(
            f"the images show {len(borders) - 1} spectra along {'x' if along_x else 'y'}, and the configuration has "
            f"{spectra}: {FLOODED if flooded else 'light every output away from the fringe, or set --axis'}"
        )
    index, edges = np.full(turned.shape, -1), np.linspace(first, last, channels + 1).round().astype(int)
    read_variance = float(np.median(dark.noise) * gain) ** 2
    for spectrum, (top, bottom) in enumerate(pairwise(borders)):
        for channel, (left, right) in enumerate(pairwise(edges)):
            worth = _worth_adding(gain * turned[top:bottom, left:right], read_variance)
            index[top:bottom, left:right][worth] = spectrum * channels + channel
    return Proposal(index if along_x else np.ascontiguousarray(index.T), gain * light, hot, along_x, flooded)


def _runs_along_x(light: Floats, spectra: int) -> bool:
    """Several spectra part across their length. A single one is longer than it is wide."""
    by_x, by_y = light.sum(axis=0), light.sum(axis=1)
    parted = [len(_borders(profile, spectra)) == spectra + 1 for profile in (by_y, by_x)]
    return parted[0] if parted[0] != parted[1] else bool(np.ptp(_extent(by_x)) >= np.ptp(_extent(by_y)))


def _extent(profile: Floats) -> tuple[int, int]:
    lit = np.flatnonzero(profile > _EDGE_SHARE * profile.max())
    return int(lit[0]), int(lit[-1]) + 1


def _borders(profile: Floats, spectra: int) -> list[int]:
    """The ends, and the valleys between clear peaks."""
    peaks: list[int] = []
    for place in np.argsort(-profile, kind="stable") if spectra > 1 else ():
        between = (profile[min(place, peak) : max(place, peak) + 1].min() for peak in peaks)
        if profile[place] > _EDGE_SHARE * profile.max() and all(
            low < _VALLEY_SHARE * profile[place] for low in between
        ):
            peaks.append(int(place))
    return [0, *(low + int(profile[low:high].argmin()) for low, high in pairwise(sorted(peaks))), len(profile)]


def _worth_adding(light_e: Floats, read_variance: float) -> Flags:
    """The brightest pixels, as far as each raises the sum's signal-to-noise ratio."""
    ranked = np.sort(light_e, axis=None)[::-1]
    total = np.cumsum(ranked)
    snr_squared = total**2 / (total + read_variance * np.arange(1, len(total) + 1) + 1e-30)
    return np.asarray((light_e >= ranked[snr_squared.argmax()]) & (light_e > 0))


def save_map(path: Path, index: Integers) -> None:
    content = io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(content, index.astype(np.int32))
    else:
        need_extra("astropy.io.fits", "fits").PrimaryHDU(index.astype(np.int32)).writeto(content)
    with create(path) as file:
        file.write(content.getbuffer())

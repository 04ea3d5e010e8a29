"""What all the baselines measured at one time: in one window, or as the mean of a pointing's windows."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats
from tracker.recording.averages import Reduced

_FIT_ROUNDS = 3
_MOST_WINDOWS = 5000  # in one mean, which holds them all in memory
_TINY = 1e-300


class Measure(NamedTuple):
    """Arrays are [baseline or triangle], and the first two then [channel] in the camera's order."""

    value: Floats  # NaN where there is none
    sigma: Floats
    flagged: Flags
    seconds: Floats

    @property
    def usable(self) -> Flags:
        return np.asarray(np.isfinite(self.value + self.sigma) & ~self.flagged[:, None])


class Epoch(NamedTuple):
    setup: int  # these two index the night's lists
    star: int
    pointing: int
    t_ns: int
    v2: Measure
    phase: Measure  # differential, in radians
    closure: Measure
    electrons: Floats  # [baseline]: a bin of the mean channel, summed over the strokes


def epoch_of(window: Reduced, setup: int, star: int, k: Floats) -> Epoch:
    averages, closures = ([m for m in window.messages if m["type"] == kind] for kind in ("average", "closure"))
    v2, v2_sigma, phase, sigma, flux = (
        np.array([average[key] for average in averages], float)
        for key in ("v2", "v2_sigma", "phase_rad", "phase_sigma_rad", "flux_e")
    )
    flagged, strokes = (
        np.array([kind(each[key]) for each in averages]) for kind, key in ((bool, "flags"), (int, "strokes"))
    )
    for b, average in enumerate(averages):
        phase[b], sigma[b] = differential(phase[b] - k * (average["opd_nm"] or 0.0), sigma[b], k)
    stroke_s = 1 / window.settings.config.modulation.stroke_hz
    closure: dict[str, Any] = (
        closures[0] if closures else {"phase_rad": [], "phase_sigma_rad": [], "flags": [], "strokes": 0}
    )
    angles, errors = (np.array(closure[key], float).reshape(-1, len(k)) for key in ("phase_rad", "phase_sigma_rad"))
    doubted = np.array([bool(flags) for flags in closure["flags"]], bool)
    return Epoch(
        setup,
        star,
        window.pointing,
        window.t_ns,
        Measure(v2, v2_sigma, flagged, strokes * stroke_s),
        Measure(phase, sigma, flagged, strokes * stroke_s),
        Measure(angles, errors, doubted, np.full(len(angles), closure["strokes"] * stroke_s)),
        strokes * np.maximum(np.nan_to_num(flux).mean(axis=1), 0),
    )


def differential(phase_rad: Floats, sigma_rad: Floats, k: Floats) -> tuple[Floats, Floats]:
    """The phases less their weighted straight line in wavenumber, and the errors of what is left."""
    known = np.isfinite(phase_rad + sigma_rad)
    if known.sum() <= 2:
        return np.nan * phase_rad, np.nan * sigma_rad
    root = np.where(known, 1 / np.maximum(sigma_rad, 1e-12), 0.0)
    basis = np.linalg.qr(root[:, None] * np.vander(k / k.mean() - 1, 2))[0]
    turned = np.exp(1j * np.where(known, phase_rad, 0.0))
    turned *= np.exp(-1j * np.angle(root**2 @ turned))
    for _ in range(_FIT_ROUNDS):
        turned *= np.exp(-1j * basis @ (basis.T @ (root * np.angle(turned))) / np.where(known, root, 1.0))
    return np.where(known, np.angle(turned), np.nan), sigma_rad * np.sqrt(np.maximum(1 - (basis**2).sum(axis=1), 0))


def averaged(windows: Iterable[Epoch], longest_s: float) -> Iterator[Epoch]:
    """One for each pointing. A long one gives several, since the sky turns the baselines."""
    block: list[Epoch] = []
    for window in windows:
        same = block and (window.setup, window.pointing) == (block[0].setup, block[0].pointing)
        if block and not (same and abs(window.t_ns - block[0].t_ns) < 1e9 * longest_s and len(block) < _MOST_WINDOWS):
            yield _mean_epoch(block)
            block = []
        block.append(window)
    if block:
        yield _mean_epoch(block)


def _mean_epoch(windows: list[Epoch]) -> Epoch:
    """V² is weighted by light, since its own error rises and falls with it."""
    first, electrons = windows[0], np.array([window.electrons for window in windows])
    good = np.array([window.electrons @ ~window.v2.flagged for window in windows]) + _TINY
    later_ns = np.average([window.t_ns - first.t_ns for window in windows], weights=good)
    return first._replace(
        t_ns=first.t_ns + round(later_ns),
        v2=mean([window.v2 for window in windows], electrons[..., None]),
        phase=mean([window.phase for window in windows]),
        closure=mean([window.closure for window in windows]),
        electrons=electrons.sum(axis=0),
    )


def mean(measures: list[Measure], weights: Floats | None = None) -> Measure:
    """Of what is not flagged. With no weights the values are angles, and count by their errors.

    The error is that of the windows' own errors, scaled up to their scatter in all the channels.
    """
    usable = np.array([measure.usable for measure in measures])
    value, sigma = np.where(usable, np.array([measure[:2] for measure in measures]).swapaxes(0, 1), 0.0)
    weight = usable * (1 / (sigma**2 + 1e-24) if weights is None else weights)
    weight = weight / (weight.sum(axis=0) + _TINY)
    if weights is None:
        middle = np.angle((weight * np.exp(1j * value)).sum(axis=0))
        # In faint light the angles fill the circle, and their mean is known only as well as their phasors align.
        apart = np.sin(value - middle) / ((weight * np.cos(value - middle)).sum(axis=0) + _TINY**0.25)
    else:
        middle = (weight * value).sum(axis=0)
        apart = value - middle
    count, variance = usable.sum(axis=0), ((weight * sigma) ** 2).sum(axis=0)
    ratios = count * ((weight * apart) ** 2).sum(axis=0) / (variance + _TINY**0.25)
    scale = np.maximum(ratios.sum(axis=1) / np.maximum((count - 1).clip(0).sum(axis=1), 1), 1)
    seconds = (np.array([measure.seconds for measure in measures]) * usable.any(axis=2)).sum(axis=0)
    middle, sigma = np.where(count > 0, [middle, np.sqrt(variance * scale[:, None])], np.nan)
    return Measure(middle, sigma, np.asarray(count.sum(axis=1) == 0), seconds)

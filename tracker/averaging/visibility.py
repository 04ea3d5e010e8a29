"""A window's squared visibilities: the mean power of its strokes' phasors, over that of a perfect fringe."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats
from tracker.averaging.fit import Fit, shrink
from tracker.averaging.motion import scintillation
from tracker.averaging.sums import Window
from tracker.optics.model import Model

_LIT_SIGMAS = 4.0  # of the window's flux, for V² to have a meaning
_LEAST_ENVELOPE = 1e-3
_UNSHARED, _UNSHARED_SIGMAS = 0.1, 6.0  # of a baseline's light: a star's polarisation can move a few per cent of it


class Visibility(NamedTuple):
    """Arrays end in [channel], and are NaN where there is no value."""

    v2: Floats
    sigma: Floats
    beams_e: Floats | None = None  # [first and second]: electrons a bin from each beam, if they were fitted
    misshared: bool = False  # they do not add up to the baseline's light


def squared_visibility(model: Model, window: Window, fit: Fit, fixed: Fit, noise_scale: float) -> Visibility:
    """Motion between strokes does not lower it. `fixed` has the tables for zero OPD."""
    exposure = model.response.exposure
    # Strokes with no OPD of their own met those tables, which see only part of the envelope.
    seen = fixed.tables.rows[:, 1:] @ (model.response.fringe(np.array([fit.opd_nm]))[0].imag * exposure).T[..., None]
    envelope = np.stack([np.clip((seen[..., 0] ** 2).sum(axis=1), _LEAST_ENVELOPE, None), np.ones(len(fit.flux))])
    lit = _is_lit(model, window, fit)
    if window.totals["balanced"]:
        return _of_equal_beams(window, envelope, lit)
    v2 = _of_beams_as_they_are(model, window, fit, envelope) if lit else np.full(len(fit.flux), np.nan)
    return Visibility(v2, _sigmas(model, fit, v2, int(window.totals["strokes"]), noise_scale))


def _is_lit(model: Model, window: Window, fit: Fit) -> bool:
    information = float((model.camera.share**2 / fit.tables.covariance[:, 0, 0]) @ fit.tables.solvable)
    variance = 1 / max(information, 1e-300)
    return (window.totals["flux"] / window.totals["strokes"]) ** 2 - variance >= _LIT_SIGMAS**2 * variance


def _of_equal_beams(window: Window, envelope: Floats, lit: bool) -> Visibility:
    """A ratio of two sums over the strokes. Its bias and error come from their own scatter (Cochran 1977, ch. 6)."""
    totals, count = window.totals, window.power_count.sum(axis=0)
    power, perfect = window.power.sum(axis=0), window.perfect.sum(axis=0)
    power_squared, mixed, perfect_squared = window.power_moments
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, scale = power / perfect, perfect / (window.perfect * envelope).sum(axis=0)
        scatter = (power_squared - 2 * ratio * mixed + ratio**2 * perfect_squared).clip(0) * count / (count - 1)
        known = np.where(lit & (perfect > 0), scale, np.nan)
        v2 = known * (ratio + (mixed - ratio * perfect_squared) / perfect**2)
        sigma, beams_e = known * np.sqrt(scatter) / perfect, window.beams_e / count
    noise = math.sqrt(max(totals["unshared_squared"] - totals["unshared_e"] ** 2 / totals["strokes"], 0.0))
    misshared = abs(totals["unshared_e"]) > _UNSHARED * abs(window.beams_e.sum()) + _UNSHARED_SIGMAS * noise
    return Visibility(v2, sigma, beams_e, bool(lit and misshared))


def _of_beams_as_they_are(model: Model, window: Window, fit: Fit, envelope: Floats) -> Floats:
    power = window.power.sum(axis=0) / np.maximum((window.power_count * envelope).sum(axis=0), 1e-300)
    camera, (flux, variance) = model.camera, _pooled_flux(model, fit)
    # Dividing by a noisy square biases by three variances. Photon noise moves the power along with it, by four.
    photon = camera.excess * np.maximum(flux, 0)
    squared = flux**2 + (3 - 4 * photon / (photon + camera.read_variance)) * variance
    return np.asarray(power / (scintillation(window.totals) * np.maximum(squared, variance) + 1e-30))


def _sigmas(model: Model, fit: Fit, v2: Floats, strokes: int, noise_scale: float) -> Floats:
    """From the noise of the phasor's length and of the flux, which are correlated, and from the noise's own power."""
    covariance, length, angle = noise_scale * fit.tables.covariance, np.sqrt(np.maximum(v2, 0)), np.angle(fit.phasor)
    pooled = _pooled_flux(model, fit)[1]
    own = np.minimum(pooled / (fit.tables.covariance[:, 0, 0] + 1e-300), 1)  # of the flux's noise
    slope = 2 * length[:, None] * np.column_stack([-own * length, np.cos(angle), np.sin(angle)])
    others = 4 * length**4 * noise_scale * pooled * (1 - own)
    squared_flux = fit.flux**2 + covariance[:, 0, 0] + 1e-300
    beats = 2 * strokes * (covariance[:, 1:, 1:] ** 2).sum(axis=(1, 2)) / squared_flux
    return np.asarray(np.sqrt((np.einsum("ci,cij,cj->c", slope, covariance, slope) + others + beats) / squared_flux))


def _pooled_flux(model: Model, fit: Fit) -> tuple[Floats, Floats]:
    solved = fit.tables.solvable
    return shrink(fit.flux, np.where(solved, fit.tables.covariance[:, 0, 0], np.inf), model.camera.share * solved)

"""Fitting the exact polychromatic model to a window's co-added counts."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.averaging.noise import DETECTION_NATS, detector_ratio, greatest_ratio
from tracker.averaging.sums import Window
from tracker.optics.model import Model
from tracker.optics.tables import Tables, coefficient_tables
from tracker.optics.templates import MOST_VISIBILITY

_ROUNDS = 20
_TELLING_STROKES = 4  # in fewer, a misfit that they share cannot be told from their noise
_SATURATED_SHARE = 0.02  # of the strokes: with more, what survives of a sample is its low tail
_DARKEST = 0.02  # of the flux: no sample is trusted to be darker
_STILL_NM, _STILL_SIGMAS = 1e-6, 1e-5  # a step under either has converged
_FEW_CHANNELS = 3  # so few say little about the envelope
# Near ties between crests go to the one nearest the envelope's peak.
_CREST_PENALTY_NATS, _CREST_PENALTY_SHARE = 0.5, 1e-4  # for each fringe of distance
_FOLLOWED_NATS = 7.0  # for the crest that a lock has proven, which a few strokes must not overrule


class Means(NamedTuple):
    mean: Floats  # [bin, channel], electrons
    strokes: Floats  # [bin, channel]: how many are in each mean
    noise_scale: float
    noise_ratio: float  # the same without waiting for a clear excess, for tests that must not cry wolf
    noise_bound: float = 1.0  # the most that the ratio may be, for telling a fringe from noise


class Fit(NamedTuple):
    opd_nm: float  # phases count from here
    tables: Tables
    flux: Floats
    phasor: Complexes
    amplitude: Floats  # the expected length of each phasor
    variance: Floats  # [bin, channel], of the means


def window_means(model: Model, window: Window) -> Means:
    strokes = window.totals["strokes"]
    count = (strokes - window.masked) * model.camera.usable * (window.distrusted == 0)
    mean = window.electrons / np.maximum(strokes - window.missing, 1)
    # What survives of a sample that often saturates is its low tail, so leave it out if others suffice.
    sound = window.masked <= 1 + _SATURATED_SHARE * strokes
    count = np.where(sound | ((sound & (count > 0)).sum(axis=0) < 3), count, 0)
    scale, ratio = window.totals["noise_scale"] / strokes, window.totals["noise_ratio"] / strokes
    own = detector_ratio(window.scatter)
    ratio = max(scale, ratio, own * (strokes >= _TELLING_STROKES))
    return Means(mean, count, max(scale, own), ratio, greatest_ratio(window.scatter))


def mean_flux(model: Model, data: Means) -> Floats:
    exposure = model.response.exposure
    return np.asarray((data.mean * data.strokes).sum(axis=0) / np.maximum((exposure * data.strokes).sum(axis=0), 1e-30))


def shrink(measured: Floats, variance: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """Pull noisy per-channel values toward a multiple of `shape`, as far as they agree with it.

    Returns the values and their variances.
    """
    information = max((shape**2 / variance).sum(), 1e-30)
    scale = (shape * measured / variance).sum() / information
    misfit = measured - scale * shape
    used = max(int(np.count_nonzero(shape)), 1)
    surplus = (misfit**2 / variance).sum() - used - 2 * math.sqrt(2 * used)
    spread = max(surplus, 0.0) / max((1 / variance).sum(), 1e-300)
    own = spread / (spread + variance)
    return scale * shape + own * misfit, (1 - own) * shape**2 / information + own * spread * (1 - own)


def fit_at(model: Model, data: Means, opd_nm: float, flux: Floats, amplitude: Floats) -> Fit:
    """Each channel's flux and phasor, with weights from a model of that flux and amplitude."""
    camera, exposure = model.camera, model.response.exposure
    fringe = model.response.fringe(np.array([opd_nm]))[0]
    flux = np.maximum(flux, 0)
    expected = exposure * np.maximum(flux + np.minimum(amplitude, flux) * fringe.imag, _DARKEST * flux)
    variance = camera.excess * expected + camera.read_variance
    tables = coefficient_tables(fringe, exposure, data.strokes / variance)
    level, real, imag = (tables.rows @ data.mean.T[..., None])[..., 0].T
    return Fit(opd_nm, tables, level, real + 1j * imag, amplitude, variance / np.maximum(data.strokes, 1))


def converge(model: Model, data: Means, opd_nm: float, flux: Floats) -> Fit:
    """Re-evaluate the tables at the estimate until it stands still: the maximum of the likelihood."""
    camera = model.camera
    fit = fit_at(model, data, opd_nm, flux, np.zeros(len(flux)))
    for done in range(_ROUNDS):
        covariance, solved = fit.tables.covariance, fit.tables.solvable
        quadrature = np.where(solved, covariance[:, 2, 2], np.inf)
        # With their share of the quadrature's noise removed, these cannot bias the OPD as weights.
        flux, real = (
            value - covariance[:, row, 2] / quadrature * fit.phasor.imag
            for row, value in enumerate((fit.flux, fit.phasor.real))
        )
        flux = shrink(flux, np.where(solved, covariance[:, 0, 0], np.inf), camera.share * solved)[0]
        amplitude = shrink(real, np.where(solved, covariance[:, 1, 1], np.inf), flux * camera.visibility)[0].clip(0)
        weight = amplitude * camera.k / quadrature
        step = float(weight @ fit.phasor.imag / max(weight @ (amplitude * camera.k), 1e-300))
        if done and abs(step) < max(_STILL_NM, _STILL_SIGMAS / math.sqrt(weight @ (amplitude * camera.k) + 1e-300)):
            break
        most = 1 / camera.middle_k
        fit = fit_at(model, data, fit.opd_nm + min(max(step, -most), most), flux, amplitude)
    return fit


def fit_fringe(model: Model, data: Means, followed: float | None) -> tuple[Fit, bool]:
    """The fit, and whether there is a fringe. `followed` is the OPD at which a lock held one."""
    # Weights start from the flux alone, and then follow the fitted model.
    flux, start = mean_flux(model, data), find_fringe(model, data, followed)
    if start is None:
        return fit_at(model, data, 0.0, flux, np.zeros(len(flux))), False
    return converge(model, data, start, flux), True


def find_fringe(model: Model, data: Means, followed: float | None) -> float | None:
    """The fringe that the whole band points to, or None if there is none."""
    camera, templates, exposure = model.camera, model.templates, model.response.exposure
    flux = np.maximum(mean_flux(model, data), 0)
    count = data.strokes.max(axis=0)
    filled = np.where(data.strokes > 0, data.mean, (data.mean / exposure).max(axis=0) * exposure)
    variance = data.noise_scale * (camera.excess * flux * templates.basis_exposure + camera.read_variance)
    features = ((templates.basis * filled).sum(axis=1) * np.sqrt(count / variance)).ravel()
    real, imag = (templates.bank @ features.astype(np.float32)).astype(float).T
    power = (templates.whitening * np.column_stack([real**2, imag**2, real * imag])).sum(axis=1)
    best = int(np.argmax(power * templates.preference))
    if power[best] < (DETECTION_NATS + math.log(len(power))) * max(data.noise_bound / data.noise_scale, 1.0):
        return followed  # too faint to stand alone, but the lock knows the fringe
    near = (best - len(power) // 2) * templates.step_nm
    if len(power) == 1 and followed is not None:
        near = followed
    wavelength = 2 * np.pi / templates.carrier_k
    if followed is not None and len(flux) > _FEW_CHANNELS and abs(followed - near) < 0.25 * wavelength:
        return followed
    crest = math.atan2(real[best], imag[best]) / templates.carrier_k
    # Few channels say little about the envelope, so try more starts, which then cost little.
    starts = np.arange(-3.0, 4.0) if len(flux) > _FEW_CHANNELS else np.arange(-8.0, 8.1, 0.25)
    crests = crest + wavelength * (round((near - crest) / wavelength) + starts)
    crests = crests[np.abs(crests - near * (len(power) == 1)) <= templates.reach_nm + wavelength]

    weight = data.strokes / (data.noise_scale * (camera.excess * flux * exposure + camera.read_variance))
    level = weight * exposure / np.maximum((exposure**2 * weight).sum(axis=0), 1e-300)

    def pattern(derivative: int) -> Floats:
        raw = model.response.fringe(crests, derivative).imag * exposure * flux * camera.visibility
        return np.asarray(raw - exposure * (level * raw).sum(axis=1, keepdims=True))

    def inner(a: Floats, b: Floats) -> Floats:
        return np.asarray((a * b * weight).sum(axis=(1, 2)))

    # The best amplitude and small shift for each crest: a two-parameter least-squares fit.
    for _ in range(2 if len(flux) > _FEW_CHANNELS else 5):
        shape, slope = pattern(0), pattern(1)
        energy = inner(shape, shape) + 1e-300
        slope -= shape * (inner(shape, slope) / energy)[:, None, None]
        along, across, steepness = (inner(shape, data.mean), inner(slope, data.mean), inner(slope, slope) + 1e-300)
        visibility = np.clip(along / energy, 1e-9, MOST_VISIBILITY)
        shift = np.clip(across / steepness / visibility, -wavelength / 8, wavelength / 8)
        crests = crests + shift
    moved = visibility * shift
    likelihood = visibility * (along - visibility * energy / 2) + moved * (across - moved * steepness / 2)
    distance = np.abs(crests - near) / wavelength
    merit = likelihood * (1 - _CREST_PENALTY_SHARE * distance) - _CREST_PENALTY_NATS * distance
    if followed is not None:
        merit += _FOLLOWED_NATS * (np.abs(crests - followed) < wavelength / 2)
    return float(crests[np.argmax(merit)])

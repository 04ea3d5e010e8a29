"""What the model leaves unexplained in a window's co-added counts."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats
from tracker.averaging.fit import Fit, Means
from tracker.optics.model import Model

SIGNIFICANT_SIGMAS = 4.5  # for each of three tests: chance then flags about one window in 100,000
_SMOOTH_ORDERS = (1, 4)  # polynomials across the channels: one holds pickup, and four the modulator or band
_MOST_SMOOTH = 64  # patterns, since their cost grows as the cube
STILL_RAD = 0.7  # rms: with less motion, three derivatives describe the blurred fringe
_MOST_SKEWNESS = 1.0  # of that motion
_MOST_TRAVEL_NM = 25.0  # during a stroke: more can bias the OPD by over 0.1 nm, and so counts as misfit
_MOTION_SPAN, _MOTION_POINTS = 3.5, 25  # standard deviations to each side, and OPDs among them, for larger motion
_RANK_CUT = 1e-7  # of a unit pattern's power: less counts as none
_OUTLIER_SIGMAS, _OUTLIER_RATIO = 7.0, 8.0  # a bad channel's χ² is beyond chance, and this far over the median's
_LEAST_CHANNELS = 6  # for a median to mean something


class Misfit(NamedTuple):
    excess: float  # χ² less its degrees of freedom
    sigmas: float  # its significance
    outliers: Flags  # [channel]: those that fit far worse than the rest

    @property
    def significant(self) -> bool:
        return self.sigmas > SIGNIFICANT_SIGMAS


def measure_misfit(
    model: Model, data: Means, fit: Fit, motion_nm: float, resolved: bool, steps_nm: tuple[float, float] = (0.0, 0.0)
) -> Misfit:
    """Each channel's flux and visibility are free, and for a resolved star its phase too.

    `motion_nm` is the OPD's rms motion in the window, which blurs the fringe in ways that are no fault.
    So does its travel during a stroke, which may be as large as `steps_nm`: the mean and rms of the line's steps.
    """
    used = (data.strokes > 0) & fit.tables.solvable
    scale = (used / np.sqrt(data.noise_ratio * fit.variance)).T  # whitens [channel, bin]
    own, shared, priors = _free_patterns(model, fit, motion_nm, resolved, steps_nm)
    basis = _orthonormal(own * scale[..., None])

    def without_own(patterns: Floats) -> Floats:
        return np.asarray(patterns - basis @ (basis.swapaxes(1, 2) @ patterns))

    # The shared patterns are fitted by ridge regression, which is least squares with a row for each prior.
    shared = without_own(shared * scale[..., None]).reshape(scale.size, -1)
    shared = _orthonormal(np.concatenate([shared, np.diag(priors)]))[: scale.size]

    def unexplained(patterns: Floats) -> Floats:
        flat = without_own(patterns).reshape(scale.size, -1)
        return np.asarray(flat - shared @ (shared.T @ flat))

    residual = unexplained((data.mean.T * scale)[..., None])[:, 0]
    by_channel, freedom = (
        (residual.reshape(scale.shape) ** 2).sum(axis=1),
        used.sum(axis=0) - (basis**2).sum(axis=(1, 2)),
    )
    # A sample with few photons adds more to the scatter of χ² than a Gaussian one.
    photons = fit.variance * data.strokes**2 / model.camera.excess**2
    spikes = float((used / np.maximum(photons, 1e-9)).sum() / max(used.sum(), 1))
    tests = [(float(by_channel.sum()), float(freedom.sum()))]
    for orders in _SMOOTH_ORDERS:
        if len(scale) > orders and orders * scale.shape[1] <= _MOST_SMOOTH:
            smooth = _orthonormal(unexplained(_smooth_patterns(*scale.shape, orders) * used.T[..., None]), whole=True)
            tests.append((float(((smooth.T @ residual) ** 2).sum()), float((smooth**2).sum())))
    sigmas = [_sigmas(*test, spikes) for test in tests]
    excess = max(
        (chi - dof for (chi, dof), z in zip(tests, sigmas, strict=True) if z > SIGNIFICANT_SIGMAS), default=0.0
    )
    return Misfit(excess, max(sigmas), _outliers(by_channel, freedom, spikes))


def _free_patterns(
    model: Model, fit: Fit, motion_nm: float, resolved: bool, steps_nm: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """[channel, bin, pattern]: those that each channel scales by itself, and those that all share.

    Then one over the size that each shared pattern may have.
    """
    response, at = model.response, np.array([fit.opd_nm])
    if motion_nm * model.camera.middle_k > STILL_RAD:
        fringes = response.fringe(at + _MOTION_SPAN * motion_nm * np.linspace(-1, 1, _MOTION_POINTS))
        own, shared, priors = [*fringes.imag, *fringes.real], np.zeros((1, *response.exposure.shape)), np.ones(1)
    else:
        fringe, *derivatives = (response.fringe(at, order)[0] for order in range(4))
        own = [fringe.imag, *([fringe.real, derivatives[0].real, derivatives[0].imag] if resolved else [])]
        shared = np.array(derivatives).imag * fit.phasor.real
        times = np.linspace(-0.5, 0.5, 2 * len(fringe) + 1)[1::2, None] * (not model.static)
        drift_nm, travel_nm = np.minimum(steps_nm, _MOST_TRAVEL_NM)
        within = [
            drift_nm * times * shared[0],
            travel_nm * times * (motion_nm * shared[1]),
            (travel_nm * times) ** 2 / 2 * shared[1],
        ]
        shared[2] *= _MOST_SKEWNESS * motion_nm**3 / 6
        shared[1] *= motion_nm**2 / 2
        shared, priors = np.array([*shared, *within]), np.array([0.0, *[1.0] * 5])
    own_patterns = np.array([np.ones(response.exposure.shape), *own])
    return (own_patterns * response.exposure).T, (shared * response.exposure).T, priors


def _orthonormal(patterns: Floats, whole: bool = False) -> Floats:
    """A basis for [..., sample, pattern], with columns of zeros for what adds nothing.

    With `whole`, a pattern counts as nothing when it is small beside the largest.
    """
    lengths = np.linalg.norm(patterns, axis=-2, keepdims=True)
    unit = patterns / np.maximum(lengths.max(axis=-1, keepdims=True) if whole else lengths, 1e-150)
    if unit.shape[-1] > unit.shape[-2]:
        power, vectors = np.linalg.eigh(unit @ unit.swapaxes(-1, -2))
        return np.asarray(vectors * (power > _RANK_CUT)[..., None, :])
    power, vectors = np.linalg.eigh(unit.swapaxes(-1, -2) @ unit)
    return np.asarray(unit @ (vectors * ((power > _RANK_CUT) / np.sqrt(np.maximum(power, _RANK_CUT)))[..., None, :]))


@cache
def _smooth_patterns(channels: int, bins: int, orders: int) -> Floats:
    across = np.polynomial.legendre.legvander(np.linspace(-1, 1, channels), orders - 1)
    return np.asarray(np.einsum("co,ij->cioj", across, np.eye(bins)).reshape(channels, bins, -1))


def _sigmas(chi_square: float, freedom: float, spikes: float) -> float:
    """As a Gaussian's, by Wilson and Hilferty's cube root."""
    if freedom < 0.5:
        return 0.0
    variance = (2 + spikes) / (9 * freedom)
    return float(((chi_square / freedom) ** (1 / 3) - 1 + variance) / math.sqrt(variance))


def _outliers(chi_square: Floats, freedom: Floats, spikes: float) -> Flags:
    live = freedom > 0.5
    if live.sum() < _LEAST_CHANNELS:
        return np.zeros(len(live), bool)
    outliers = live & (chi_square > _OUTLIER_RATIO * np.median(chi_square[live]))
    for channel in np.flatnonzero(outliers):
        outliers[channel] = _sigmas(chi_square[channel], freedom[channel], spikes) > _OUTLIER_SIGMAS
    return np.asarray(outliers)

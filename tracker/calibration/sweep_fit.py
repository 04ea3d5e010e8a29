"""Learning every sample's response from a sweep.

Two fits alternate. Each sample's response is a level, plus a fringe whose spectrum lies about its channel's passband.
Each stroke's OPD is the disturbance less the line's position, where the positions fix the scale.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats, Integers, Singles
from tracker.calibration.smoothing import Smoother
from tracker.calibration.sweep_channel import OUTLIER_SIGMAS, ChannelFit
from tracker.calibration.sweep_start import follow_disturbance, wavenumbers
from tracker.calibration.sweep_timing import LATE_REMEDY
from tracker.errors import InputError
from tracker.optics.spectrum import Channel

ROUNDS = 6
_ROUGH_ROUNDS = 2  # in which the wavenumbers are still uncertain
_ROUGH_WIDTH, _LEAST_WIDTH = 0.06, 1e-4  # of the wavenumber
_POLYNOMIALS = 4  # of the OPD, in what the positions must correct
_LEAST_FRINGE_SIGMAS = 10.0
_MOST_UNEXPLAINED = 0.5  # of the fringe's power, beyond the noise: with more, the fit has lost the fringe
# A stroke is misplaced if no small shift would make it fit, and it fits far worse than the better strokes do.
_SMALL_SHIFT_RAD, _BETTER_SHARE, _WORSE_TIMES = 0.5, 0.25, 4.0
_LEAST_MISFIT = 0.05  # of the fringe's power: a lamp's flicker leaves less
_FEW_MISPLACED = 0.015  # of the strokes: fewer move the scale by less than its noise
_MOST_MISPLACED = 0.5  # with more, the better ones may be wrong too


class Noise(NamedTuple):
    """[channel]"""

    read_variance: Floats
    excess: Floats


class _Start(NamedTuple):
    k: Floats  # [channel]
    widths: Floats
    disturbance_nm: Floats  # [stroke]


@dataclass
class Learned:
    channels: list[Channel]
    opd_nm: Floats  # [stroke], as fitted
    disturbance_nm: Floats
    chi_square: float  # for each degree of freedom
    misplaced_share: float  # of the strokes: those that were left out, since their positions must be wrong


def fit_sweep(
    electrons: Singles,
    times: Integers,
    opd_nm: Floats,
    bands_k: Floats,
    noise: Noise,
    usable: Flags,
    measured: bool,
    progress: Callable[[], None],
) -> Learned:
    """`electrons` is [stroke, bin, channel]. `opd_nm` leaves out the disturbance, and is near 0 at the fringe.

    Unless the positions were `measured`, late setpoints may have made some of them wrong. If the fit shows that,
    it is made again without them. That is never done otherwise, since it slows the fit of a strong vibration.
    """
    swing = (electrons - electrons.mean(axis=0, dtype=float).astype(np.float32)) * usable.astype(np.float32)
    k = wavenumbers(swing, opd_nm, bands_k.min(), bands_k.max())
    by_k = bands_k[np.argsort(bands_k.mean(axis=1))]
    widths = np.interp(k, by_k.mean(axis=1), np.ptp(by_k, axis=1))  # the channels may be in any order
    disturbance_nm = follow_disturbance(swing, opd_nm, k, widths)
    del swing
    for sift in (False, True):
        start = _Start(k.copy(), widths, disturbance_nm)
        learned, steady = _alternate(electrons, times, opd_nm, start, noise, usable, sift, progress)
        if measured or (steady and learned.misplaced_share < _FEW_MISPLACED):
            break
    if not steady or (not measured and learned.misplaced_share > _MOST_MISPLACED):
        raise InputError(
            "the fit found no steady fringe: the path may move too fast, the camera's frames be out of step, or "
            f"setpoints may come late. {LATE_REMEDY}" + ", and send delay_line_nm" * (not measured)
        )
    return learned if sift else replace(learned, misplaced_share=0.0)


def _alternate(
    electrons: Singles,
    times: Integers,
    opd_nm: Floats,
    start: _Start,
    noise: Noise,
    usable: Flags,
    sift: bool,
    progress: Callable[[], None],
) -> tuple[Learned, bool]:
    """And whether it has found a steady fringe. With `sift`, misplaced strokes are left out."""
    k, widths, disturbance_nm = start
    placed, samples = np.ones(len(opd_nm), bool), electrons.shape[1] * int(usable.sum())
    for done in range(ROUNDS):
        now_nm, fits, middle_k = opd_nm + disturbance_nm, [], float(np.median(k))
        (pull, chi_squares), information = np.zeros((2, len(now_nm))), np.full(len(now_nm), 1e-12)
        misfits = np.zeros(len(now_nm))  # as the χ², with their outliers
        for c in range(len(k)):
            width = max(widths[c], (_ROUGH_WIDTH if done < _ROUGH_ROUNDS else _LEAST_WIDTH) * k[c])
            fits.append(fit := ChannelFit(k[c], width, (now_nm.min(), now_nm.max())))
            if not usable[c]:
                continue
            counts = electrons[:, :, c].astype(float)
            residual, slope, weights = fit.fit(
                counts, now_nm, placed, (noise.read_variance[c], noise.excess[c]), done == ROUNDS - 1
            )
            # Without its mean over the bins, the slope cannot mistake a flicker of the lamp for a move.
            slope -= ((weights * slope) @ fit.level / (weights @ fit.level**2 + 1e-300))[:, None] * fit.level
            pull += np.einsum("ni,ni,ni->n", weights, slope, residual)
            information += np.einsum("ni,ni,ni->n", weights, slope, slope)
            chi_squares += np.einsum("ni,ni,ni->n", weights, residual, residual)
            misfits += (residual**2).sum(axis=1) * weights.mean()
            if fit.sigmas > _LEAST_FRINGE_SIGMAS and done < ROUNDS - 1:
                k[c] = np.clip(fit.mean_k(now_nm[placed]), k[c] - width, k[c] + width)
        progress()
        fitting = _well_placed(misfits, pull, information, middle_k, samples)
        if done < ROUNDS - 1:
            placed = fitting if sift else placed
            now, before, pulls, weight = np.array([now_nm, disturbance_nm, pull, information])[:, placed]
            smooth_nm = _next_disturbance(times[placed], now, before, pulls, weight, float(np.median(k)))
            disturbance_nm = np.interp(times, times[placed], smooth_nm)
    lit, chi_square = [fit.sigmas > _LEAST_FRINGE_SIGMAS for fit in fits], float(chi_squares[placed].mean() / samples)
    fringe_power = information[placed].mean() / np.median(k) ** 2 / samples  # over the noise's
    steady = any(lit) and chi_square - 1 <= _MOST_UNEXPLAINED * fringe_power + 1
    channels = [_channel(fit, ok, electrons.shape[1]) for fit, ok in zip(fits, lit, strict=True)]
    return Learned(channels, now_nm, disturbance_nm, chi_square, float(1 - fitting.mean())), bool(steady)


def _well_placed(misfits: Floats, pull: Floats, information: Floats, k: float, samples: int) -> Flags:
    """A line that was elsewhere would pull the scale toward its mean position. Each round judges every stroke anew."""
    shift_nm = np.clip(pull / information, -_SMALL_SHIFT_RAD / k, _SMALL_SHIFT_RAD / k)
    left = misfits - shift_nm * (2 * pull - shift_nm * information)
    chance = samples + OUTLIER_SIGMAS * np.sqrt(2 * samples)
    worst = max(_WORSE_TIMES * np.quantile(left, _BETTER_SHARE), _LEAST_MISFIT * information.mean() / k**2, chance)
    return np.asarray(left < worst)


def _next_disturbance(
    times: Integers, opd_nm: Floats, before_nm: Floats, pull: Floats, information: Floats, k: float
) -> Floats:
    """What each stroke now shows, smoothed. A part of it that is a function of the OPD is the response's error."""
    measured_nm = before_nm + np.clip(pull / information, -1 / k, 1 / k)
    across = (opd_nm - opd_nm.mean()) / np.abs(opd_nm - opd_nm.mean()).max()
    polynomials = np.polynomial.legendre.legvander(across, _POLYNOMIALS).T[1:]
    ripples = [wave(harmonic * k * opd_nm) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    return Smoother(times, measured_nm, information, before_nm).without(measured_nm, np.vstack([polynomials, ripples]))


def _channel(fit: ChannelFit, lit: bool, bins: int) -> Channel:
    """Its weights are still in units of each sample's level."""
    if not lit or fit.level.min() <= 0:
        flat = np.full((len(fit.nodes), bins), 1 / len(fit.nodes), complex)
        return Channel(
            fit.nodes, flat[:, 0], fit.k, float(np.maximum(fit.level, 0).sum() / bins), 0.0, flat, np.ones(bins)
        )
    flux = float(fit.level.mean())
    return Channel(fit.nodes, fit.weight[:, 0], fit.k, flux, 1.0, fit.weight / fit.level, fit.level / flux)

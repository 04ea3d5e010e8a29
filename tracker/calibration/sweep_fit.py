"""Learning every sample's response from a sweep.

Two fits alternate. Each sample's response is a level, plus a fringe whose spectrum lies about its channel's passband.
Each stroke's OPD is the disturbance less the line's position, where the positions fix the scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Flags, Floats, Integers, Singles
from tracker.calibration.smoothing import Smoother
from tracker.calibration.sweep_start import follow_disturbance, wavenumbers
from tracker.calibration.sweep_timing import LATE_REMEDY
from tracker.errors import InputError
from tracker.optics.spectrum import Channel

ROUNDS = 6
_ROUGH_ROUNDS = 2  # in which the wavenumbers are still uncertain
_ROUGH_WIDTH, _LEAST_WIDTH = 0.06, 1e-4  # of the wavenumber
_SKIRTS = 1.6  # widths to each side of a channel's middle: room for both neighbours' leakage
_NODE_K, _LEAST_NODES = 2.4e-5, 33  # rad/nm: the response then repeats only beyond any search
# The prior of a sample's spectrum: a smooth passband, and weaker, rougher light anywhere within its skirts.
_SMOOTH_WIDTHS, _ROUGH_WIDTHS, _ROUGH_SHARE = 0.6, 0.15, 0.1
_GRID_ROOT = 64
_GRID = _GRID_ROOT**2  # OPDs between which envelopes are interpolated
_LEAST_PATTERN = 1e-4  # of the strongest, in amplitude
_OUTLIER_SIGMAS = 6.0
_POLYNOMIALS = 4  # of the OPD, in what the positions must correct
_LEAST_FRINGE_SIGMAS = 10.0
_MOST_UNEXPLAINED = 0.5  # of the fringe's power, beyond the noise: with more, the fit has lost the fringe
# A stroke is misplaced if no small shift would make it fit, and it fits far worse than the better strokes do.
_SMALL_SHIFT_RAD, _BETTER_SHARE, _WORSE_TIMES = 0.5, 0.25, 4.0
_LEAST_MISFIT = 0.05  # of the fringe's power: a lamp's flicker leaves less
_MOST_MISPLACED = 0.5  # of the strokes: with more, the better ones may be wrong too


class Noise(NamedTuple):
    """[channel]"""

    read_variance: Floats
    excess: Floats


@dataclass
class Learned:
    channels: list[Channel]
    opd_nm: Floats  # [stroke], as fitted
    disturbance_nm: Floats
    chi_square: float  # for each degree of freedom
    misplaced_share: float  # of the strokes: those that were left out, since their positions must be wrong


class _ChannelFit:
    def __init__(self, k: float, width: float, span_nm: tuple[float, float]) -> None:
        self.k, self._grid = k, np.linspace(*span_nm, _GRID)
        across = np.linspace(-_SKIRTS, _SKIRTS, max(_LEAST_NODES, round(2 * _SKIRTS * width / _NODE_K)))
        spacing, apart = across[1] - across[0], across[:, None] - across
        inside, skirts = (
            np.clip((0.5 - np.abs(across)) / spacing + 0.5, 0, 1),
            np.clip(4 * (_SKIRTS - np.abs(across)), 0, 1),
        )
        prior = np.outer(inside, inside) * np.exp(-((apart / _SMOOTH_WIDTHS) ** 2) / 2)
        prior += _ROUGH_SHARE**2 * np.outer(skirts, skirts) * np.exp(-((apart / _ROUGH_WIDTHS) ** 2) / 2)
        power, vectors = np.linalg.eigh(prior * spacing**2)
        self.nodes, spectra = k + width * across, vectors * np.sqrt(power.clip(0))
        # Only the patterns that these OPDs can tell apart are kept.
        coarse = np.exp(1j * np.outer(np.linspace(*span_nm, 64), self.nodes - k)) @ spectra
        _, strengths, mixes = np.linalg.svd(coarse, full_matrices=False)
        self._spectra = spectra @ mixes[strengths > _LEAST_PATTERN * strengths[0]].conj().T
        # An even grid's waves are products of two short tables, which spares nearly all of the exponentials.
        far_nm, near_nm = self._grid[::_GRID_ROOT], self._grid[:_GRID_ROOT] - self._grid[0]
        far, near = (np.exp(1j * np.outer(opd_nm, self.nodes - k)) for opd_nm in (far_nm, near_nm))
        self._envelopes = (near @ (far[..., None] * self._spectra)).reshape(_GRID, -1)
        self.level, self.coefficients = np.zeros(0), np.zeros((0, 0), complex)
        self.sigmas = 0.0  # the fringe's significance

    @property
    def weight(self) -> Complexes:
        """[node, bin], in electrons."""
        return np.asarray(self._spectra @ self.coefficients)

    def fringe(self, opd_nm: Floats, derivative: int = 0) -> Complexes:
        """[opd, bin]"""
        return np.asarray(np.exp(1j * np.outer(opd_nm, self.nodes)) * (1j * self.nodes) ** derivative @ self.weight)

    def fit(
        self, electrons: Floats, opd_nm: Floats, placed: Flags, noise: tuple[float, float], careful: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Returns each sample's residual, its slope with the OPD, and its weight, all [stroke, bin].

        Only the `placed` strokes are fitted.
        """
        place = np.clip((opd_nm - self._grid[0]) / (self._grid[1] - self._grid[0]), 0, _GRID - 1.001)
        below = place.astype(int)
        envelopes = self._envelopes[below] + (place - below)[:, None] * np.diff(self._envelopes, axis=0)[below]
        waves = envelopes * np.exp(1j * self.k * opd_nm)[:, None]
        design = np.column_stack([waves.imag, waves.real, np.ones(len(waves))])
        level, (read_variance, excess), count = max(float(electrons.mean()), 0.0), noise, waves.shape[1]
        variance = excess * level + read_variance
        ridge = np.diag([1 / (level**2 + variance)] * (2 * count) + [0.0])  # a fringe is about as large as its level
        rows = design[placed]
        solution = np.linalg.solve(rows.T @ rows / variance + ridge, rows.T @ electrons[placed] / variance)
        model = design @ solution
        variances = excess * np.maximum(model, 0.05 * level) + read_variance
        chi = (electrons - model) ** 2 / variances
        usual = max(float(np.minimum(chi[placed], 10 * chi[placed].mean()).mean()), 1.0)
        weights = (chi < _OUTLIER_SIGMAS**2 * usual) / variances
        for i in range(electrons.shape[1] if careful else 0):
            weighted = design.T * (weights[:, i] * placed)
            solution[:, i] = np.linalg.solve(weighted @ design + ridge, weighted @ electrons[:, i])
        self.coefficients, self.level = solution[:count] + 1j * solution[count:-1], solution[-1]
        model = design @ solution
        explained, freedom = (
            ((model - model.mean(axis=0)) ** 2).sum() / (electrons - model)[placed].var(),
            solution[:-1].size,
        )
        self.sigmas = float((explained - freedom) / np.sqrt(2 * freedom))
        # The carrier gives nearly all of the slope, and the rest only changes the weights.
        return electrons - model, self.k * (waves @ self.coefficients).real, weights

    def mean_k(self) -> float:
        """The rate at which the phase turns, where the fringe is strong."""
        near_nm = self._grid[:: _GRID // 64]
        fringe, slope = self.fringe(near_nm), self.fringe(near_nm, 1)
        strength = np.abs(fringe) ** 4
        return float(
            (strength * (slope * fringe.conj()).imag).sum() / ((strength * np.abs(fringe) ** 2).sum() + 1e-300)
        )


def fit_sweep(
    electrons: Singles,
    times: Integers,
    opd_nm: Floats,
    bands_k: Floats,
    noise: Noise,
    usable: Flags,
    progress: Callable[[], None],
) -> Learned:
    """`electrons` is [stroke, bin, channel]. `opd_nm` leaves out the disturbance, and is near 0 at the fringe."""
    swing = (electrons - electrons.mean(axis=0, dtype=float).astype(np.float32)) * usable.astype(np.float32)
    k = wavenumbers(swing, opd_nm, bands_k.min(), bands_k.max())
    by_k = bands_k[np.argsort(bands_k.mean(axis=1))]
    widths = np.interp(k, by_k.mean(axis=1), np.ptp(by_k, axis=1))  # the channels may be in any order
    disturbance_nm = follow_disturbance(swing, opd_nm, k, widths)
    del swing
    placed, samples = np.ones(len(opd_nm), bool), electrons.shape[1] * int(usable.sum())
    for done in range(ROUNDS):
        now_nm, fits, middle_k = opd_nm + disturbance_nm, [], float(np.median(k))
        (pull, chi_squares), information = np.zeros((2, len(now_nm))), np.full(len(now_nm), 1e-12)
        misfits = np.zeros(len(now_nm))  # as the χ², with their outliers
        for c in range(len(k)):
            width = max(widths[c], (_ROUGH_WIDTH if done < _ROUGH_ROUNDS else _LEAST_WIDTH) * k[c])
            fits.append(fit := _ChannelFit(k[c], width, (now_nm.min(), now_nm.max())))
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
                k[c] = np.clip(fit.mean_k(), k[c] - width, k[c] + width)
        progress()
        if done < ROUNDS - 1:
            placed = _well_placed(misfits, pull, information, middle_k, samples)
            now, before, pulls, weight = np.array([now_nm, disturbance_nm, pull, information])[:, placed]
            smooth_nm = _next_disturbance(times[placed], now, before, pulls, weight, float(np.median(k)))
            disturbance_nm = np.interp(times, times[placed], smooth_nm)
    lit, chi_square = [fit.sigmas > _LEAST_FRINGE_SIGMAS for fit in fits], float(chi_squares[placed].mean() / samples)
    fringe_power = information[placed].mean() / np.median(k) ** 2 / samples  # over the noise's
    if not any(lit) or chi_square - 1 > _MOST_UNEXPLAINED * fringe_power + 1 or 1 - placed.mean() > _MOST_MISPLACED:
        raise InputError(
            "the fit found no steady fringe: setpoints may come late, the path move too fast, or the camera's frames "
            f"be out of step. For late setpoints, send delay_line_nm. {LATE_REMEDY}"
        )
    channels = [_channel(fit, ok, electrons.shape[1]) for fit, ok in zip(fits, lit, strict=True)]
    return Learned(channels, now_nm, disturbance_nm, chi_square, float(1 - placed.mean()))


def _well_placed(misfits: Floats, pull: Floats, information: Floats, k: float, samples: int) -> Flags:
    """A line that was elsewhere would pull the scale toward its mean position. Each round judges every stroke anew."""
    shift_nm = np.clip(pull / information, -_SMALL_SHIFT_RAD / k, _SMALL_SHIFT_RAD / k)
    left = misfits - shift_nm * (2 * pull - shift_nm * information)
    chance = samples + _OUTLIER_SIGMAS * np.sqrt(2 * samples)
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


def _channel(fit: _ChannelFit, lit: bool, bins: int) -> Channel:
    """Its weights are still in units of each sample's level."""
    if not lit or fit.level.min() <= 0:
        flat = np.full((len(fit.nodes), bins), 1 / len(fit.nodes), complex)
        return Channel(
            fit.nodes, flat[:, 0], fit.k, float(np.maximum(fit.level, 0).sum() / bins), 0.0, flat, np.ones(bins)
        )
    flux = float(fit.level.mean())
    return Channel(fit.nodes, fit.weight[:, 0], fit.k, flux, 1.0, fit.weight / fit.level, fit.level / flux)

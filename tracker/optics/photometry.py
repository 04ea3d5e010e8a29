"""Each beam's flux from the counts of all baselines: the photometric rows of a pixel-to-visibility matrix.

With beam t at x_t times the lamp's flux, a sample holds Σ x_t·a_t and a fringe (Tatulli et al. 2007). The x_t follow by
generalised least squares, in which any fringe counts as very loud noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.arrays import Flags, Floats
from tracker.optics.response import Response
from tracker.optics.tables import coefficient_tables

_FRINGE_OVER_NOISE = 300.0  # a pattern that is weaker than one part in this is a sweep's own noise
_FRINGES, _TRIALS = 2.0, 17  # to each side of zero, where a tracked fringe is; and OPDs among them
_RIDGE, _UNRESOLVED = 1e-9, 1e-3  # a flux that the ridge moves by that share is not in the counts
_MOST_MISTAKEN = 0.05  # of a flux: what full fringes may add to it. V² errs by about its square
_MOST_FLUX_NOISE = 5.0  # times one sample's: beyond it the calibration's own errors would set the fluxes
_MOST_ADDED_NOISE = 1.0  # to a phasor's variance, over its own: tracking must not pay more for photometry


class Photometry(NamedTuple):
    """Fluxes are in units of the lamp's. With no channels, they are not fitted."""

    rows: Floats  # [baseline, telescope, bin, channel]: electrons to fluxes
    patterns: Floats  # likewise: what a unit flux adds to the samples, beyond an even level
    levels: Floats  # [baseline, its first and second beam, channel]: electrons a bin from a unit flux
    # These are [baseline, other baseline, channel], for a unit variance of the other's samples.
    product_noise: Floats  # the covariance of the baseline's two beams, in electrons²
    phasor_noise: Floats  # what taking out the patterns adds to the noise power of its phasor
    free: Floats  # [channel]: 1 where the counts tell the beams apart


NO_PHOTOMETRY = Photometry(*(np.zeros((0,) * axes) for axes in (4, 4, 3, 3, 3, 1)))


def build_photometry(
    beams_e: Floats, responses: Sequence[Response], usable: Flags, pairs: Sequence[tuple[int, int]]
) -> Photometry:
    """`beams_e` is the lamp's light by beam, as [baseline, channel, bin, telescope]. `usable` has its first axes."""
    light = beams_e.swapaxes(0, 1) * usable.T[..., None, None]  # [channel, baseline, bin, telescope], as all below
    exposure = np.array([response.exposure for response in responses]).transpose(2, 0, 1)
    level = light.mean(axis=2)
    flux = np.maximum(level.sum(axis=2), 1e-9 * level.max())
    fringes = np.array([_fringes(response) for response in responses]).swapaxes(0, 1) * exposure[..., None]
    rows, resolved = _least_squares(light, flux, exposure, fringes)
    patterns = light - exposure[..., None] * level[:, :, None]

    ends = np.eye(light.shape[3])[np.array(pairs)]  # [baseline, end, telescope]
    own_level = np.einsum("cbt,bet->cbe", level, ends)
    # [channel, baseline, telescope, telescope]: the fluxes' covariance, for a unit variance of that baseline
    covariance = np.einsum("cbit,cbi,cbiu->cbtu", rows, exposure, rows)
    own = np.einsum("bet,cdtu,bfu->cbdef", ends, covariance, ends, optimize=True)
    own *= (own_level[..., :, None] * own_level[..., None, :])[:, :, None]

    tables = np.array([_phasor_rows(response) for response in responses]).swapaxes(0, 1)  # [.., real and imag, bin]
    leak = tables @ patterns
    added = np.einsum("cbrt,cdtu,cbru->cbd", leak, covariance, leak, optimize=True)
    added -= 2 * np.einsum("cbrt,cbit,cbi,cbri->cb", leak, rows, exposure, tables)[..., None] * np.eye(len(pairs))

    # As judged on the lamp, with photon noise.
    flux_noise = np.einsum("cbdee,cd->cbe", own, flux).max(axis=2) / flux
    added_share = np.einsum("cbd,cd->cb", added, flux) / flux / (np.einsum("cbri,cbi->cb", tables**2, exposure) / 2)
    costly = usable.T & ((flux_noise > _MOST_FLUX_NOISE**2) | (added_share > _MOST_ADDED_NOISE))
    mistaken = np.linalg.norm(np.einsum("cbit,cb,cbip->ctbp", rows, flux, fringes), axis=(2, 3)).max(axis=1)
    free = resolved & (mistaken < _MOST_MISTAKEN) & ~costly.any(axis=1)
    if 2 * free.sum() < usable.any(axis=0).sum():
        return NO_PHOTOMETRY
    by_sample = (array.transpose(1, 3, 2, 0) for array in (rows * free[:, None, None, None], patterns))
    by_baseline = (np.moveaxis(array, 0, -1) for array in (own_level, own[..., 0, 1], added * free[:, None, None]))
    return Photometry(*(np.ascontiguousarray(array, float) for array in (*by_sample, *by_baseline, free)))


def _least_squares(light: Floats, flux: Floats, exposure: Floats, fringes: Floats) -> tuple[Floats, Flags]:
    """The rows, shaped as the light; and the channels in which they give every flux."""
    noise = exposure[..., None] * np.eye(exposure.shape[2]) + _FRINGE_OVER_NOISE**2 * fringes @ fringes.swapaxes(2, 3)
    weighted = np.linalg.solve(noise, light) / flux[..., None, None]
    normal, unit = np.einsum("cbit,cbiu->ctu", light, weighted), np.eye(light.shape[3])
    inverse = np.linalg.inv(normal + _RIDGE * normal.max() * unit)
    return weighted @ inverse[:, None], np.abs(inverse @ normal - unit).max(axis=(1, 2)) < _UNRESOLVED


def _fringes(response: Response) -> Floats:
    """[channel, bin, pattern], with a mean power of about 1."""
    fringe = response.fringe(np.linspace(-_FRINGES, _FRINGES, _TRIALS) * 2 * np.pi / response.mean_k.mean())
    return np.asarray(np.concatenate([fringe.real, fringe.imag]).T / np.sqrt(_TRIALS))


def _phasor_rows(response: Response) -> Floats:
    """[channel, real and imaginary, bin], at zero OPD. At other OPDs they only turn."""
    tables = coefficient_tables(response.fringe(np.zeros(1))[0], response.exposure, 1 / response.exposure)
    return tables.rows[:, 1:] + 1e-30

"""Coefficient tables: the weighted pseudo-inverse of the fringe equation (Turyshev, eq:formofsol_g_p)."""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Flags, Floats

SINGULAR = 1e-11  # of the determinant, against that of an ideal stroke


class Tables(NamedTuple):
    rows: Floats  # [channel, ABC, bin]: counts to I, I·V·cos φ and I·V·sin φ
    covariance: Floats  # [channel, 3, 3], when the weights are inverse variances
    solvable: Flags  # [channel]; the others have rows of zeros


def design_matrix(fringe: Complexes, exposure: Floats) -> Floats:
    """[channel, bin, 3] from P and the exposures, both [bin, channel]. With F in place of P, φ counts from that OPD."""
    columns: Floats = np.stack([np.ones(fringe.T.shape), fringe.T.imag, fringe.T.real], axis=-1)
    return np.asarray(columns * exposure.T[..., None])


def coefficient_tables(fringe: Complexes, exposure: Floats, weight: Floats) -> Tables:
    """Tables for weights [bin, channel].

    Four quarter-wave steps give the classic ABCD formulas:

    >>> steps = np.exp(0.5j * np.pi * np.arange(4))[:, None]
    >>> coefficient_tables(steps, np.ones((4, 1)), np.ones((4, 1))).rows[0].round(2) + 0
    array([[ 0.25,  0.25,  0.25,  0.25],
           [ 0.  ,  0.5 ,  0.  , -0.5 ],
           [ 0.5 ,  0.  , -0.5 ,  0.  ]])
    """
    design = design_matrix(fringe, exposure)
    weighted = design.swapaxes(1, 2) * weight.T[:, None, :]
    normal = weighted @ design
    solvable = np.linalg.det(normal) > SINGULAR * normal[:, 0, 0] ** 3
    normal[~solvable] = np.eye(3)
    covariance = np.asarray(np.linalg.inv(normal), float)
    return Tables(covariance @ weighted * solvable[:, None, None], covariance, solvable)


def noise_factor(fringe: Complexes, exposure: Floats) -> Floats:
    """Each channel's phasor noise at its worst phase, relative to ideal steps over one wavelength."""
    tables = coefficient_tables(fringe, exposure, np.ones(fringe.shape))
    worst = np.linalg.eigvalsh(tables.covariance[:, 1:, 1:])[:, -1]
    return np.where(tables.solvable, np.sqrt(np.abs(worst) * len(exposure) / 2), np.inf)

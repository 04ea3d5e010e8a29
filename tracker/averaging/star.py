"""Putting a window's OPD on the zero of a star that has phases.

The strokes were measured against the star as it was learned. That has errors, which must not reach the delay, so the
window's own phasors say where the crest of the white-light fringe is.
"""

import math

import numpy as np

from tracker.arrays import Complexes
from tracker.averaging.fit import Fit
from tracker.optics.model import Model
from tracker.optics.white_light import Place, WhiteLight

_SLIDE_SIGMAS = 4.0


def own_crest(point: Model, fit: Fit, star: Complexes, noise_scale: float) -> Place:
    """From the fit's OPD. `point` is the model without the star."""
    weight, turns = point.camera.visibility * fit.tables.solvable, star / np.abs(star)
    across = np.column_stack([turns.imag, turns.real])
    variances = noise_scale * np.einsum("ci,cij,cj->c", across, fit.tables.covariance[:, 1:, 1:], across)
    return WhiteLight(point.camera.k, weight * fit.phasor * turns, weight**2 * variances).crest()


def shows_another_star(crest: Place, slide_nm: float | None, slide_sigma_nm: float | None, k: float) -> bool:
    """Its fringe was then chosen for the wrong one. The slide is the window's less that of the learned star."""
    beyond_nm = abs(slide_nm or 0.0) - _SLIDE_SIGMAS * (slide_sigma_nm or 0.0)
    return beyond_nm * k > math.pi or abs(crest.opd_nm) * k > math.pi / 2 or math.isinf(crest.sigma_nm)

"""Correcting a calibration for a star whose colour is not the lamp's."""

from dataclasses import replace

import numpy as np

from tracker.averaging.fit import Fit
from tracker.optics.model import Model

_ORDER = 3  # at the most: a star's continuum is smooth, and its lines say nothing of the slope within a channel
_SURE_SIGMAS = 5.0
_SHARE_ERROR = 1e-3  # of the lamp's own fluxes
_MOST_NEPERS = 3.0  # from a channel's middle to its skirts


def recoloured(model: Model, fit: Fit) -> Model | None:
    """The channels' fluxes show the change of colour, which also tilts the spectrum within each one.

    None if the model is no calibration, or the colour is the lamp's.
    """
    camera, response = model.camera, model.response
    live = fit.tables.solvable & (camera.share > 0) & (fit.flux > 0)
    if not model.calibrated or live.sum() < 2 or not np.ptp(camera.k[live]):
        return None
    ratio = np.log(fit.flux[live] / camera.share[live])
    weight = 1 / np.hypot(np.sqrt(fit.tables.covariance[live, 0, 0]) / fit.flux[live], _SHARE_ERROR)
    order = min(_ORDER, len(set(camera.k[live])) // 2)
    colour = np.polynomial.Legendre.fit(camera.k[live], ratio, order, w=weight)
    change = colour(camera.k[live]) - np.average(ratio, weights=weight**2)
    if np.linalg.norm(change * weight) < _SURE_SIGMAS:
        return None
    tilt = np.exp(np.clip(colour(response.k) - colour(response.mean_k)[:, None], -_MOST_NEPERS, _MOST_NEPERS))
    return replace(model, response=replace(response, weight=response.weight * tilt[..., None]))

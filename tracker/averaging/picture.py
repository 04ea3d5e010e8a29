"""A window's counts beside the model's, for an operator's eye."""

from typing import Any

import numpy as np

from tracker.averaging.fit import window_means
from tracker.averaging.sums import Window
from tracker.optics.model import Model


def picture(model: Model, window: Window, opd_nm: float | None) -> dict[str, Any]:
    """Each channel's flux and contrast are fitted, but not its phase, so a wrong model shows."""
    counts, exposure = window_means(model, window).mean, model.response.exposure
    fringe = model.response.fringe(np.array([opd_nm or 0.0]))[0].imag * (opd_nm is not None)
    patterns = np.stack([exposure, exposure * fringe]).T  # [channel, bin, pattern]
    modelled = (patterns @ np.linalg.pinv(patterns) @ counts.T[..., None])[..., 0].T
    return {
        "first_stroke": window.first_stroke,
        "wavelength_nm": (2 * np.pi / model.camera.k).tolist(),
        "counts_e": counts.tolist(),
        "model_e": modelled.tolist(),
    }

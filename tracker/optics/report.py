"""The coefficient tables, for people to read."""

from typing import Any

import numpy as np

from tracker.optics.model import Model
from tracker.optics.tables import coefficient_tables, design_matrix, noise_factor


def describe_tables(model: Model, flux_e: float, visibility: float) -> dict[str, Any]:
    """The tables at zero OPD, weighted for that flux a bin and that visibility."""
    camera, exposure = model.camera, model.response.exposure
    fringe = model.response.fringe(np.zeros(1))[0]
    flux, contrast = flux_e * camera.share, np.minimum(visibility * camera.visibility, 1)
    variance = camera.excess * exposure * flux * (1 + contrast * fringe.imag).clip(0) + camera.read_variance
    tables = coefficient_tables(fringe, exposure, camera.usable / variance)
    information = (flux * contrast * camera.k) ** 2 / tables.covariance[:, 2, 2] * tables.solvable
    condition, factor = np.linalg.cond(design_matrix(fringe, exposure)), noise_factor(fringe, exposure)
    channels = [
        {
            "channel": c,
            "wavelength_nm": 2 * np.pi / camera.k[c],
            "share": camera.share[c],
            **dict(zip("ABC", tables.rows[c].tolist(), strict=True)),
            "condition": condition[c] if used else None,
            "noise_factor": factor[c] if used else None,
            "opd_sigma_nm": information[c] ** -0.5 if used else None,
        }
        for c, used in enumerate(information > 0)
    ]
    sigma = float(information.sum() + 1e-300) ** -0.5
    return {
        "channels": channels,
        "opd_sigma_nm": sigma,
        "snr": 1 / (sigma * camera.middle_k),
        "reach_nm": model.templates.reach_nm,
        "finds_central_fringe": model.finds_central_fringe,
        "warnings": list(model.doubts),
    }

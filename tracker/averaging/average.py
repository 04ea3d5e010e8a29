"""Finishing a window: its delay, group delay, phases and visibilities."""

import math
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.averaging.fit import Fit, converge, find_fringe, fit_at, mean_flux, shrink, window_means
from tracker.averaging.sums import Window
from tracker.optics.model import Model
from tracker.protocol.wire import finite


def finish(model: Model, window: Window) -> dict[str, Any]:
    """The `average` message. Values that cannot be measured are None."""
    camera, totals = model.camera, window.totals
    strokes = int(totals["strokes"])
    data = window_means(model, window)
    # Weights start from the flux alone, and then follow the fitted model.
    fit = fit_at(model, data, 0.0, mean_flux(model, data), np.zeros(len(camera.k)))
    fixed = fit
    opd = sigma = group_delay = group_sigma = None
    start = None if totals["moving"] else find_fringe(model, data, totals)
    if start is not None:
        fit = converge(model, data, start, fit.flux)
        information = (fit.amplitude * camera.k) ** 2 @ (fit.tables.solvable / fit.tables.covariance[:, 2, 2])
        if information > 0:
            opd, sigma = float(fit.opd_nm), math.sqrt(data.noise_scale / information)
            group_delay, group_sigma = _group_delay(model, fit, data.noise_scale)
    if not totals["moving"] and (moving := _moving_mean(totals, camera.middle_k)):
        opd, sigma = moving
    opd, sigma, group_delay, group_sigma = map(finite, (opd, sigma, group_delay, group_sigma))
    solved = fit.tables.solvable
    return {
        "v": 1,
        "type": "average",
        "first_stroke": window.first_stroke,
        "strokes": strokes,
        "locked": window.locked,
        "opd_nm": opd,
        "opd_sigma_nm": sigma,
        "delay_nm": None if opd is None else opd + totals["position_nm"] / strokes,
        "group_delay_nm": group_delay,
        "group_delay_sigma_nm": group_sigma,
        "flux_e": _listed(fit.flux, solved),
        "v2": _listed(_visibility_squared(model, window, fit, fixed), solved),
        "phase_rad": _listed(_phases(model, fit), solved),
        "phase_sigma_rad": _listed(_phase_sigmas(fit, data.noise_scale), solved),
    }


def band_means(average: dict[str, Any]) -> tuple[float | None, float | None]:
    """An average's mean flux, and its V² weighted by flux."""
    pairs = [(flux, v2) for flux, v2 in zip(average["flux_e"], average["v2"], strict=True) if flux is not None]
    weight = sum(max(flux, 0.0) for flux, v2 in pairs if v2 is not None)
    return (
        sum(flux for flux, _ in pairs) / len(pairs) if pairs else None,
        sum(max(flux, 0.0) * (v2 or 0.0) for flux, v2 in pairs) / weight if weight else None,
    )


def _listed(values: Floats, known: Any) -> list[float | None]:
    return [
        value if ok and math.isfinite(value) else None
        for value, ok in zip(values.tolist(), known.tolist(), strict=True)
    ]


def _moving_mean(totals: dict[str, float], k: float) -> tuple[float, float] | None:
    """The mean of phasors turned back by each stroke's own OPD, where plain co-adding would be worse.

    Co-adding errs by up to (k·motion)³/6, and per-stroke OPDs by about 0.1/SNR², in radians.
    Co-adding also weights each stroke by its flux, which scintillation makes differ from the mean over time.
    """
    count = totals["measured"]
    if count < max(2.0, totals["strokes"] / 2):
        return None
    mean, noise = totals["opd_nm"] / count, totals["opd_variance"] / count
    motion = totals["opd_squared"] / count - mean**2 - noise
    if motion < noise * (0.3 + 6 / math.sqrt(count)):
        return None
    twinkles = totals["flux_squared"] * totals["strokes"] > 1.01 * totals["flux"] ** 2
    if not twinkles and (k * math.sqrt(motion)) ** 3 / 6 < 0.1 * k**2 * noise:
        return None
    unseen = 1 - count / totals["strokes"]
    return mean, math.sqrt(noise / count + motion * unseen**2)


def _group_delay(model: Model, fit: Fit, noise_scale: float) -> tuple[float | None, float | None]:
    """The slope of phase against wavenumber, with the phase's offset left free."""
    k = model.camera.k
    gain = fit.amplitude * fit.tables.solvable / fit.tables.covariance[:, 2, 2]
    weight = gain * fit.amplitude
    spread = k - weight @ k / weight.sum()
    information = float(weight @ spread**2)
    if information <= 1e-12 * float(weight @ k**2):
        return None, None
    delay = 0.0
    for _ in range(4):
        turned = fit.phasor * np.exp(-1j * spread * delay)
        turned *= np.exp(-1j * np.angle(gain @ turned))
        delay += float((gain * spread) @ turned.imag) / information
    return fit.opd_nm + delay, math.sqrt(noise_scale / information)


def _phases(model: Model, fit: Fit) -> Floats:
    """Each channel's angle, less the bias that unequal noise in its two parts gives it."""
    rows = fit.tables.rows[:, 1] + 1j * fit.tables.rows[:, 2]
    noise = (np.abs(rows) ** 2 * fit.variance.T).sum(axis=1)
    strong = np.abs(fit.phasor) ** 2 > 5 * noise + 1e-300
    correction = 0.5 * ((rows**2 * fit.variance.T).sum(axis=1) / np.where(strong, fit.phasor, 1) ** 2).imag
    phase = np.angle(fit.phasor) + strong * correction + model.camera.k * fit.opd_nm
    return np.asarray(np.pi - (np.pi - phase) % (2 * np.pi))


def _phase_sigmas(fit: Fit, noise_scale: float) -> Floats:
    across = np.column_stack([-np.sin(np.angle(fit.phasor)), np.cos(np.angle(fit.phasor))])
    variance = noise_scale * np.einsum("ci,cij,cj->c", across, fit.tables.covariance[:, 1:, 1:], across)
    uniform = np.pi**2 / 3
    return np.asarray(np.sqrt(np.minimum(variance / (np.abs(fit.phasor) ** 2 + 1e-300), uniform)))


def _visibility_squared(model: Model, window: Window, fit: Fit, fixed: Fit) -> Floats:
    """Mean phasor power less noise, over mean squared flux. Motion between strokes does not lower it."""
    totals, exposure = window.totals, model.response.exposure
    # Strokes with no OPD of their own met tables for zero OPD, which see only part of the envelope.
    seen = fixed.tables.rows[:, 1:] @ (model.response.fringe(np.array([fit.opd_nm]))[0].imag.T * exposure)[..., None]
    envelope = np.stack([np.clip((seen[..., 0] ** 2).sum(axis=1), 1e-3, None), np.ones(len(fit.flux))])
    power = window.power.sum(axis=0) / np.maximum((window.power_count * envelope).sum(axis=0), 1e-300)
    strokes = totals["strokes"]
    mean_variance = 1 / max(
        float((model.camera.share**2 / fit.tables.covariance[:, 0, 0]) @ fit.tables.solvable), 1e-300
    )
    steady = (totals["flux"] / strokes) ** 2 - mean_variance
    if steady < 16 * mean_variance:  # with no light, visibility has no meaning
        return np.full(len(power), np.nan)
    scintillation = max(totals["flux_squared"] / strokes / steady, 1.0) if steady > 100 * mean_variance else 1.0
    # Three times the variance cancels the leading bias of dividing by a noisy square.
    solved = fit.tables.solvable
    flux, variance = shrink(
        fit.flux, np.where(solved, fit.tables.covariance[:, 0, 0], np.inf), model.camera.share * solved
    )
    return np.asarray(power / (scintillation * (flux**2 + 3 * variance) + 1e-30))

"""Finishing a window: its delay, group delay, phases and visibilities."""

import math
from typing import Any

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.averaging.colour import recoloured
from tracker.averaging.fit import Fit, Means, converge, fit_at, fit_fringe, mean_flux, window_means
from tracker.averaging.misfit import measure_misfit
from tracker.averaging.motion import (
    followed_nm,
    may_have_hopped,
    motion_nm,
    moving_mean,
    only_the_lock_moved,
    runs_fast,
)
from tracker.averaging.noise import strokes_show_noise
from tracker.averaging.order import Explanation, explain_misfit
from tracker.averaging.star import own_crest, shows_another_star
from tracker.averaging.sums import Window
from tracker.averaging.visibility import squared_visibility
from tracker.optics.model import Model
from tracker.protocol.wire import finite

_NOISY_SHARE = 0.5  # of the tolerance: noise in the mean position that would often pass it
_GROUP_DELAY_ROUNDS = 4
_STRONG_POWER = 5.0  # times its noise: under this, a phasor's second-order bias is no longer a small correction
_EXCERPT_RAD = 0.3  # rms: the motion that a few strokes may hold


def _without_own_opds(totals: dict[str, float]) -> dict[str, float]:
    return totals | dict.fromkeys(("measured", "opd_nm", "opd_squared", "opd_cubed", "opd_variance"), 0.0)


def finish(model: Model, window: Window) -> tuple[dict[str, Any], float]:
    """The `average` message, with None for what cannot be measured, and the significance of its misfit."""
    point, model = model, model if window.star is None else model.for_star(window.star)
    camera, totals, data = model.camera, window.totals, window_means(model, window)
    if strokes_show_noise(model, window.scatter):
        totals = _without_own_opds(totals)
    unturned = fit_at(model, data, 0.0, mean_flux(model, data), np.zeros(len(camera.k)))
    fit, found = (unturned, False) if totals["moving"] else fit_fringe(model, data, followed_nm(totals))
    if found and (better := recoloured(model, fit)):  # the fluxes are exact only with tables at the fringe
        model, fit = better, converge(better, data, fit.opd_nm, fit.flux)
    if found and only_the_lock_moved(model, totals, fit):
        totals = _without_own_opds(totals)
    left_out, misfit = window.distrusted > 0, None
    if found:
        drift_nm = abs(totals["last_position_nm"] - totals["first_position_nm"]) / totals["strokes"]
        allowances = (
            motion_nm(totals),
            window.resolved,
            (drift_nm, math.sqrt(totals["position_steps"] / totals["strokes"])),
        )
        misfit = measure_misfit(model, data, fit, *allowances)
        if misfit.significant and misfit.outliers.any():
            rest = data._replace(strokes=data.strokes * ~misfit.outliers)
            refit = converge(model, rest, fit.opd_nm, fit.flux)
            if not (again := measure_misfit(model, rest, refit, *allowances)).significant:
                fit, left_out, misfit = refit, left_out | misfit.outliers, again

    opd = sigma = group_delay = group_sigma = misfit_nm = None
    information = (fit.amplitude * camera.k) ** 2 @ (fit.tables.solvable / fit.tables.covariance[:, 2, 2])
    if misfit and information > 0:
        opd, sigma = float(fit.opd_nm), math.sqrt(data.noise_scale / information)
        group_delay, group_sigma = _group_delay(model, fit, data.noise_scale)
        misfit_nm = sigma * math.sqrt(misfit.excess)
    flags = [*window.flags, *["not_tracking"] * (not window.locked)]
    flags += ["recentred"] * (found and may_have_hopped(model, window._replace(totals=totals), fit))
    co_added_sigma = sigma
    if not totals["moving"] and (moving := moving_mean(totals, camera.middle_k, opd, window.tolerance_nm)):
        (opd, sigma), misfit_nm = moving, misfit_nm or 0.0
        flags += ["bad_channel"] * bool((left_out & (window.distrusted == 0)).any())  # the strokes' own OPDs hold it
    slide = None if group_delay is None else group_delay - fit.opd_nm
    if window.star is not None and opd is not None and sigma and co_added_sigma:
        crest = own_crest(point, fit, window.star, data.noise_scale)
        flags += ["unproven"] * shows_another_star(crest, slide, group_sigma, camera.middle_k)
        opd, sigma = opd + crest.opd_nm, math.sqrt(sigma**2 + max(crest.sigma_nm**2 - co_added_sigma**2, 0.0))
        if slide is not None:
            group_delay, slide = fit.opd_nm + slide + window.slide_nm, slide + window.slide_nm - crest.opd_nm
    opd, sigma, group_delay, group_sigma, misfit_nm = map(finite, (opd, sigma, group_delay, group_sigma, misfit_nm))
    flags += ["no_fringe"] * (opd is None) + ["misfit"] * ((misfit_nm or 0.0) > window.tolerance_nm)
    flags += ["fast_fringe"] * runs_fast(totals, camera.middle_k)
    solved, strokes = fit.tables.solvable, int(totals["strokes"])
    v2, v2_sigma, beams_e, misshared = squared_visibility(model, window, fit, unturned, data.noise_scale)
    flags += ["beam_shares"] * misshared
    position_sigma = math.sqrt(totals["position_variance"]) / strokes
    flags += ["metrology_noise"] * (position_sigma > max(sigma or math.inf, _NOISY_SHARE * window.tolerance_nm))
    return {
        "v": 1,
        "type": "average",
        "first_stroke": window.first_stroke,
        "strokes": strokes,
        "target": window.target,
        "locked": window.locked,
        "flags": list(dict.fromkeys(flags)),
        "opd_nm": opd,
        "opd_sigma_nm": sigma,
        "delay_nm": None if opd is None else opd + totals["position_nm"] / strokes,
        "line_error_nm": finite(totals["line_error_nm"] / totals["readings"]) if totals["readings"] else None,
        "misfit_nm": misfit_nm,
        "group_delay_nm": group_delay,
        "group_delay_sigma_nm": group_sigma,
        "slide_nm": finite(slide),
        "bad_channels": np.flatnonzero(left_out).tolist(),
        "flux_e": _listed(fit.flux, solved),
        "beam_flux_e": None if beams_e is None else [_listed(beam_e, solved) for beam_e in beams_e],
        "v2": _listed(v2, solved),
        "v2_sigma": _listed(v2_sigma, solved),
        "phase_rad": _listed(_phases(model, fit, window.star), solved),
        "phase_sigma_rad": _listed(_phase_sigmas(fit, data.noise_scale), solved),
    }, misfit.sigmas if misfit else 0.0


def explain(model: Model, window: Window) -> Explanation:
    """What would make a doubtful window's counts fit."""
    data = window_means(model, window._replace(distrusted=0 * window.distrusted))  # a wrong order condemns sound ones
    backward = "wrong_sign" in window.flags
    if window.locked:
        return explain_misfit(model, data, motion_nm(window.totals), window.resolved, backward)
    electrons, strokes, _ = window.excerpt
    excerpt = Means(electrons / strokes, strokes * np.ones(electrons.shape) * model.camera.usable, 1.0, 1.0)
    return explain_misfit(model, excerpt, _EXCERPT_RAD / model.camera.middle_k, window.resolved, backward)


def band_means(average: dict[str, Any]) -> tuple[float | None, float | None]:
    """An average's mean flux, and its V² weighted by flux."""
    pairs = [(flux, v2) for flux, v2 in zip(average["flux_e"], average["v2"], strict=True) if flux is not None]
    weight = sum(max(flux, 0.0) for flux, v2 in pairs if v2 is not None)
    return (
        sum(flux for flux, _ in pairs) / len(pairs) if pairs else None,
        sum(max(flux, 0.0) * (v2 or 0.0) for flux, v2 in pairs) / weight if weight else None,
    )


def beam_means(average: dict[str, Any]) -> list[float | None]:
    """The mean flux of an average's first and second beam."""
    beams = [[flux for flux in beam if flux is not None] for beam in average.get("beam_flux_e") or ((), ())]
    return [sum(fluxes) / len(fluxes) if fluxes else None for fluxes in beams]


def _listed(values: Floats, known: Any) -> list[float | None]:
    return [
        value if ok and math.isfinite(value) else None
        for value, ok in zip(values.tolist(), known.tolist(), strict=True)
    ]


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
    for _ in range(_GROUP_DELAY_ROUNDS):
        turned = fit.phasor * np.exp(-1j * spread * delay)
        turned *= np.exp(-1j * np.angle(gain @ turned))
        delay += float((gain * spread) @ turned.imag) / information
    return fit.opd_nm + delay, math.sqrt(noise_scale / information)


def _phases(model: Model, fit: Fit, star: Complexes | None) -> Floats:
    """Each channel's angle, less the bias that unequal noise in its two parts gives it."""
    rows = fit.tables.rows[:, 1] + 1j * fit.tables.rows[:, 2]
    noise = (np.abs(rows) ** 2 * fit.variance.T).sum(axis=1)
    strong = np.abs(fit.phasor) ** 2 > _STRONG_POWER * noise + 1e-300
    correction = 0.5 * ((rows**2 * fit.variance.T).sum(axis=1) / np.where(strong, fit.phasor, 1) ** 2).imag
    phase = np.angle(fit.phasor) + strong * correction + model.camera.k * fit.opd_nm
    phase += 0.0 if star is None else np.angle(star)
    return wrapped(phase)


def wrapped(angle_rad: Floats) -> Floats:
    """Into (-π, π]."""
    return np.asarray(np.pi - (np.pi - angle_rad) % (2 * np.pi))


def _phase_sigmas(fit: Fit, noise_scale: float) -> Floats:
    across = np.column_stack([-np.sin(np.angle(fit.phasor)), np.cos(np.angle(fit.phasor))])
    variance = noise_scale * np.einsum("ci,cij,cj->c", across, fit.tables.covariance[:, 1:, 1:], across)
    uniform = np.pi**2 / 3
    return np.asarray(np.sqrt(np.minimum(variance / (np.abs(fit.phasor) ** 2 + 1e-300), uniform)))

"""What the strokes' own OPDs and fluxes say of a window: how the fringe moved, and their mean."""

import math

from tracker.averaging.fit import Fit
from tracker.averaging.misfit import STILL_RAD
from tracker.averaging.sums import Window
from tracker.optics.model import Model

_MOTION_SIGMAS = 6.0  # of the variance of the strokes' OPDs, before its excess counts as motion
_MOTION_SHARE = 0.3  # of their noise, which is known no better
_TWINKLING = 1.01  # mean square flux over squared mean: a tenth, rms
_STROKE_BIAS = 0.1  # rad × SNR²: how far the mean of single strokes' phases errs
_AGREEING_SIGMAS = 2.0  # between two estimates from the same strokes, which share most of their noise
_FAST_RAD = 0.25  # a stroke: in visible light, that biases the OPD by 0.1 nm and V² by 2.5%
_FAINT_SNR = 5.0  # a stroke: a brighter lock does not slip by itself
_TWINKLING_SIGMAS = 4.0  # a noisy estimate that was only cut off at 1 would lower V²
_HIDDEN_NM = 100.0  # motion that the strokes' noise may hide: a lock would not survive more


def followed_nm(totals: dict[str, float]) -> float | None:
    return totals["opd_nm"] / totals["measured"] if totals["measured"] > totals["strokes"] / 2 else None


def _spread(totals: dict[str, float]) -> tuple[float, float]:
    """The variance of the strokes' own OPDs: the part that is motion, and the part that is noise."""
    count = max(totals["measured"], 1)
    noise = totals["opd_variance"] / count
    return totals["opd_squared"] / count - (totals["opd_nm"] / count) ** 2 - noise, noise


def runs_fast(totals: dict[str, float], k: float) -> bool:
    """A fringe that moves during a stroke changes the stroke's length, which biases the OPD and V²."""
    travel_nm, noise_nm = abs(totals["last_opd_nm"] - totals["first_opd_nm"]), math.sqrt(2 * _spread(totals)[1])
    return totals["measured"] > 1 and k * (travel_nm - _MOTION_SIGMAS * noise_nm) > _FAST_RAD * totals["strokes"]


def only_the_lock_moved(model: Model, totals: dict[str, float], fit: Fit) -> bool:
    """A faint lock can wander or slip by itself. True motion would have blurred the co-added fringe as well."""
    k, (motion, noise) = model.camera.middle_k, _spread(totals)
    if scintillation(totals) > _TWINKLING and k**2 * motion < STILL_RAD**2:  # too little blur to show through fades
        return False
    return k**2 * noise > _FAINT_SNR**-2 and _is_too_sharp(model, totals, fit)


def may_have_hopped(model: Model, window: Window, fit: Fit) -> bool:
    """With the loop open, even a bright stroke can take a resolved star's next crest for its own.

    A brief true leap would look the same, so the window can only be doubted.
    """
    moves = model.camera.middle_k**2 * _spread(window.totals)[0] > STILL_RAD**2
    return bool(window.resolved and window.scatter["strokes"] and moves and _is_too_sharp(model, window.totals, fit))


def _is_too_sharp(model: Model, totals: dict[str, float], fit: Fit) -> bool:
    """Whether the co-added fringe has under half the blur that the motion of the strokes' own OPDs would give it."""
    blurred = math.exp(-(model.camera.middle_k**2) * max(_spread(totals)[0], 0.0) / 2)
    co_added = fit.amplitude.sum() / max(fit.flux @ model.camera.visibility, 1e-30)
    followed = totals["visibility"] / max(totals["measured"], 1)
    return bool(co_added > (1 + blurred) / 2 * followed)


def motion_nm(totals: dict[str, float]) -> float:
    """The OPD's rms motion, at the most."""
    motion, noise = _spread(totals)
    return math.sqrt(max(motion, 0.0) + min(noise, _HIDDEN_NM**2) * math.sqrt(2 / max(totals["measured"], 1)))


def motion_rad(model: Model, window: Window) -> float:
    return motion_nm(window.totals) * model.camera.middle_k


def moving_mean(
    totals: dict[str, float], k: float, co_added_nm: float | None, tolerance_nm: float
) -> tuple[float, float] | None:
    """The mean of phasors turned back by each stroke's own OPD, where plain co-adding would be worse.

    Co-adding errs by up to (k·motion)³/6, and per-stroke OPDs by about 0.1/SNR², in radians.
    Co-adding also weights each stroke by its flux, which scintillation makes differ from the mean over time.
    """
    count = totals["measured"]
    if count < max(2.0, totals["strokes"] / 2):
        return None
    mean, (motion, noise) = totals["opd_nm"] / count, _spread(totals)
    twinkles = scintillation(totals) > _TWINKLING
    moves = motion > noise * (_MOTION_SHARE + _MOTION_SIGMAS / math.sqrt(count))
    if not (moves or twinkles):  # motion that the noise hides is enough to bias a flux-weighted mean
        return None
    motion = max(motion, 0.0)
    if not twinkles and (k * math.sqrt(motion)) ** 3 / 6 < _STROKE_BIAS * k**2 * noise:
        return None
    unseen = 1 - count / totals["strokes"]
    sigma = math.sqrt(noise / count + max(motion * unseen**2, (totals["hidden_nm"] / totals["strokes"]) ** 2))
    if co_added_nm is None or k * math.sqrt(motion) > STILL_RAD:
        return mean, sigma
    # A tone that the loop follows biases the strokes' phases, and averages out of the counts. A visibility that
    # varies with the OPD does the reverse. Either estimate may be the right one, so sigma covers both.
    explained_nm = max(_AGREEING_SIGMAS * sigma + _co_adding_error_nm(totals, k), tolerance_nm)
    return mean, math.sqrt(sigma**2 + max((mean - co_added_nm) ** 2 - explained_nm**2, 0.0))


def _co_adding_error_nm(totals: dict[str, float], k: float) -> float:
    """At the most: twice the leading term of the motion's skew, and a flux that varies wholly with the OPD."""
    mean, square, cube = (totals[name] / totals["measured"] for name in ("opd_nm", "opd_squared", "opd_cubed"))
    third_moment = cube - 3 * mean * square + 2 * mean**3
    return 2 * k**2 * abs(third_moment) / 6 + math.sqrt(max(_spread(totals)[0], 0.0) * (scintillation(totals) - 1))


def scintillation(totals: dict[str, float]) -> float:
    """The mean square flux over the squared mean, or 1 if noise could have made the difference."""
    strokes = totals["strokes"]
    steady, noise = (totals["flux"] / strokes) ** 2, totals["flux_variance"] / strokes
    excess = totals["flux_squared"] / strokes - steady - noise * (1 - 1 / strokes)
    clear = steady > 0 and excess > _TWINKLING_SIGMAS * math.sqrt(2 * totals["flux_variance_squared"]) / strokes
    return 1 + excess / steady if clear else 1.0

"""Predicting the disturbance from the pseudo-open-loop OPD: measured OPD plus delay-line position.

A learned autoregressive model competes with integrators of several gains, and the best one drives.
"""

import math

import numpy as np

from tracker import limits
from tracker.arrays import Floats
from tracker.control.learner import ORDER, Learner, add_row, continue_fit
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp, copy, dot, push
from tracker.jit.parts import Part

_LONGEST_DELAY = limits.DELAY_STROKES + 8  # strokes, with room for a line's lag
HORIZON = _LONGEST_DELAY + limits.FORECAST_STROKES
FIRST_CAUTION = 1.0  # as much noise again as the steps have, which makes the model about as gentle as an integrator
_GAINS = 13  # integrators: the gentlest averages a thousand strokes
# Each gain g serves twice: alone, and with a rate that it corrects by a share of g², which suits a smooth drift.
_TRACKERS = 2 * _GAINS
_RATE_SHARE, _RATE_DECAY = 0.35, 0.1  # about critically damped; and the rate's loss in a stroke, over g
_BLIND_GAIN = 0.2  # with a rate: stable for a lag of three strokes that is not known
_MODEL = _TRACKERS  # its place among the candidates
_GAIN_RATIO = 0.6  # between neighbours: the best one is then within 2% of the optimum's residual
_SCORE_MEMORIES = (150.0, 1000.0)  # strokes, for a bright star and at SNR 1
_SCORE_DELAY = 8  # strokes of a new lock whose predictions say nothing of a candidate
_CHANGE_OVER = 32  # strokes, so that it gives no bump
_VARIANCE_MEMORY, _NOISE_MEMORY = 100, 300  # strokes
_VARIANCE_PRIOR = 4  # strokes for which a new lock's assumed variance counts
_LEAST_VARIANCE = 1e-6  # nm², for noise-free input
_MOST_NOISE_CHANGE = 10.0  # one odd stroke must not set the usual noise
_ASTRAY_SNR_SQUARED, _MOST_ASTRAY = 25.0, 0.75  # the mean is then good to a fifth, and passes this only when lost
_MOST_JITTER_RAD = 0.4  # that an integrator may make of the noise, or it would slip by itself
_OUTLIER_SIGMAS = 5.0  # noise alone goes this far once in two million strokes
_SUDDEN_SIGMAS = 8.0  # beyond chance, even with a variance that is itself noisy
_OUTLIER_WIDENING = 1.2  # of the variance, in case it was real
_STEP_SIGMAS = 2.5  # after a gap or an outlier, a larger error is a step
_COAST_STROKES, _COAST_FADE = 24, 0.8  # the model is followed this long with no measurement, and then comes to rest
# Until there are scores.
_ASSUMED_STROKES = 50  # for which that guess counts
_ASSUMED_LOSS, _MODEL_HANDICAP = 0.1, 0.2  # of the noise's variance: for a gain that is off by e, and for the model


class Predictor(Part):
    learner: Learner
    top_gain: float
    assumed_drift_nm: float  # a stroke, until there are scores: a Kalman filter's gain is then this over the noise
    radian_nm: float
    knows_lag: bool
    allowed: bool  # whether the model may drive
    caution: float
    # The state of the disturbance.
    level_nm: float  # its newest value
    steps: Floats  # [HORIZON forecast, then ORDER + 1 past], newest first
    forecast: Floats  # [strokes ahead]: the model's, from now
    smooth_nm: float  # the driving integrator's estimate
    rate_nm: float  # a stroke
    driver: int  # which integrator that is
    mix: float  # the model's share of the prediction
    next_nm: float  # the prediction for the coming stroke
    variance: float  # of the error in such predictions
    noise: float  # the usual variance of a measurement
    strokes: int  # measured since the lock began
    missed: int  # strokes since the last measurement
    doubted: bool  # the last measurement was an outlier, and was not believed
    expected_nm: float  # what the newest measurement was made about
    leaning: float  # and the share of it that only repeats that
    astray: float  # the recent mean of that share, which nears 1 when the phase is lost
    held: int  # strokes since it was
    step_error_nm: float  # of the newest step
    step_weight: float  # with which it is learned
    # The contest.
    gains: Floats  # [level and rate, integrator], over the top gain and its square
    smoothed: Floats  # [integrator]
    rates: Floats
    issued: Floats  # [stroke, candidate], in a ring: predictions for the loop's horizon
    ring: int
    score: Floats  # [candidate]: their mean square error
    scored: int

    def __init__(self) -> None:
        self.learner, self.allowed, self.caution = Learner(), True, FIRST_CAUTION
        self.steps, self.forecast = np.zeros(HORIZON + ORDER + 1), np.zeros(HORIZON + 1)
        self.smoothed, self.rates = np.zeros((2, _TRACKERS))
        self.issued, self.score = np.zeros((_LONGEST_DELAY, _TRACKERS + 1)), np.zeros(_TRACKERS + 1)
        gains = np.tile(_GAIN_RATIO ** np.arange(_GAINS), 2)
        self.gains = np.array([gains, _RATE_SHARE * gains**2 * (np.arange(_TRACKERS) >= _GAINS)])


@kernel
def restart(predictor: Predictor, disturbance_nm: float, radian_nm: float) -> None:
    """Begin a new lock, known to a radian. What was learned stays."""
    predictor.level_nm = predictor.smooth_nm = predictor.next_nm = disturbance_nm
    predictor.variance, predictor.mix, predictor.step_weight = radian_nm**2, 0.0, 0.0
    predictor.radian_nm = radian_nm
    predictor.strokes, predictor.missed, predictor.doubted = 0, 0, False
    predictor.steps.fill(0.0)
    predictor.forecast.fill(disturbance_nm)
    predictor.smoothed.fill(disturbance_nm)
    predictor.rates.fill(0.0)
    predictor.rate_nm, predictor.astray, predictor.held = 0.0, 0.0, 0
    predictor.issued.fill(disturbance_nm)


@kernel
def shift(predictor: Predictor, by_nm: float) -> None:
    """Move the whole history, so that a step is not mistaken for a motion that will go on."""
    predictor.level_nm += by_nm
    predictor.smooth_nm += by_nm
    predictor.next_nm += by_nm
    predictor.expected_nm += by_nm
    _add(predictor.forecast, by_nm)
    _add(predictor.smoothed, by_nm)
    for stroke in range(len(predictor.issued)):
        _add(predictor.issued[stroke], by_nm)


@kernel
def _add(values: Floats, amount: float) -> None:
    for n in range(len(values)):
        values[n] += amount


@kernel
def uncertainty(predictor: Predictor) -> float:
    """The variance of the coming stroke's prediction, which grows while coasting."""
    return predictor.variance * (1 + predictor.missed) ** 2 + _LEAST_VARIANCE


@kernel
def coast(predictor: Predictor, ahead: int) -> None:
    """Pass a stroke with no measurement."""
    predictor.missed += 1
    predictor.step_weight = 0.0
    fade = 1.0 if predictor.missed < _COAST_STROKES else _COAST_FADE
    share, predictor.rate_nm = predictor.mix * fade, predictor.rate_nm * fade
    predictor.smooth_nm += predictor.rate_nm
    _advance(predictor, predictor.level_nm + share * (predictor.forecast[1] - predictor.level_nm), ahead)


@kernel
def observe(predictor: Predictor, disturbance_nm: float, sigma_nm: float, leaning: float, ahead: int) -> bool:
    """Take a measurement, weighted by its noise. `ahead` is how far the forecast must reach.

    Returns whether the disturbance has made a sudden step.
    """
    noise = sigma_nm**2
    if predictor.strokes == 0:
        predictor.noise, predictor.variance = noise, max(predictor.variance, noise)
    surplus, error_nm = max(noise - predictor.noise, 0.0), disturbance_nm - predictor.next_nm
    is_outlier = error_nm**2 > _OUTLIER_SIGMAS**2 * (uncertainty(predictor) + surplus)
    if is_outlier and not predictor.doubted:
        predictor.doubted = True
        predictor.variance *= _OUTLIER_WIDENING
        coast(predictor, ahead)
        return False
    trust, usual_nm = (
        uncertainty(predictor) / (uncertainty(predictor) + surplus),
        math.sqrt(predictor.variance + surplus),
    )
    stepped = predictor.doubted and abs(error_nm) > _SUDDEN_SIGMAS * usual_nm
    if (predictor.missed or is_outlier) and abs(error_nm) > _STEP_SIGMAS * usual_nm:
        shift(predictor, trust * (error_nm - math.copysign(usual_nm, error_nm)))
        error_nm = disturbance_nm - predictor.next_nm
    value_nm = predictor.next_nm + trust * error_nm

    strokes = predictor.strokes = predictor.strokes + 1
    predictor.variance += (trust * error_nm**2 - predictor.variance) / min(strokes + _VARIANCE_PRIOR, _VARIANCE_MEMORY)
    change = clamp(noise / predictor.noise, 1 / _MOST_NOISE_CHANGE, _MOST_NOISE_CHANGE)
    predictor.noise *= change ** (1 / min(strokes, _NOISE_MEMORY))
    predictor.leaning, predictor.expected_nm = leaning, predictor.next_nm
    recent = clamp(_ASTRAY_SNR_SQUARED * predictor.noise / predictor.radian_nm**2, 1.0, _VARIANCE_MEMORY**2)
    predictor.astray += (leaning - predictor.astray) / recent
    predictor.step_error_nm = value_nm - predictor.forecast[1]
    predictor.held = predictor.held + 1 if predictor.astray < _MOST_ASTRAY else 0
    predictor.step_weight = trust * (predictor.missed == 0 and predictor.held > ORDER)
    predictor.missed, predictor.doubted = 0, False
    if predictor.scored == 0:
        _assume_slow_drift(predictor, sigma_nm)
    predictor.smooth_nm, predictor.rate_nm = _integrate(
        predictor, predictor.driver, predictor.smooth_nm, predictor.rate_nm, value_nm
    )
    _advance(predictor, value_nm, ahead)
    return stepped


@kernel
def _integrate(
    predictor: Predictor, which: int, level_nm: float, rate_nm: float, value_nm: float
) -> tuple[float, float]:
    """One integrator's next level and rate. In a new lock, each begins as a plain mean."""
    top, error_nm = predictor.top_gain, value_nm - level_nm - rate_nm
    gain, rate_gain = top * predictor.gains[0, which], top**2 * predictor.gains[1, which]
    level_nm += rate_nm + max(gain, min(1 / (predictor.strokes + 1), top)) * error_nm
    return level_nm, ((1 - _RATE_DECAY * gain) * rate_nm + rate_gain * error_nm) * (rate_gain > 0)


@kernel
def _assume_slow_drift(predictor: Predictor, sigma_nm: float) -> None:
    wanted = min(1.0, predictor.assumed_drift_nm / (sigma_nm * predictor.top_gain))
    for n in range(_TRACKERS):
        predictor.score[n] = sigma_nm**2 * (1 + _ASSUMED_LOSS * math.log(predictor.gains[0, n] / wanted) ** 2)
    predictor.score[_MODEL], predictor.scored = sigma_nm**2 * (1 + _MODEL_HANDICAP), _ASSUMED_STROKES
    predictor.driver = _best_integrator(predictor)


@kernel
def _best_integrator(predictor: Predictor) -> int:
    """Without metrology, a rate at high gain would feed on the line's unseen lag."""
    best = _GAINS - 1
    for n in range(_TRACKERS):
        safe = predictor.knows_lag or n < _GAINS or predictor.top_gain * predictor.gains[0, n] < _BLIND_GAIN
        jitter = predictor.top_gain * predictor.gains[0, n] * (1 + (n >= _GAINS) / 2) * predictor.noise / 2
        safe &= jitter < (_MOST_JITTER_RAD * predictor.radian_nm) ** 2 or predictor.noise < predictor.radian_nm**2 / 2
        if safe and predictor.score[n] < predictor.score[best]:
            best = n
    return best


@kernel
def _advance(predictor: Predictor, value_nm: float, ahead: int) -> None:
    steps, forecast = predictor.steps, predictor.forecast
    push(steps[HORIZON:], value_nm - predictor.level_nm)
    predictor.level_nm = forecast[0] = value_nm
    extend_forecast(predictor, 0, ahead)
    predictor.next_nm = _blend(predictor, forecast[1], 1.0)


@kernel
def extend_forecast(predictor: Predictor, reached: int, ahead: int) -> None:
    steps, forecast = predictor.steps, predictor.forecast
    for n in range(reached + 1, ahead + 1):
        steps[HORIZON - n] = dot(predictor.learner.coefficients, steps[HORIZON - n + 1 :])
        forecast[n] = forecast[n - 1] + steps[HORIZON - n]


@kernel
def _blend(predictor: Predictor, modelled_nm: float, strokes: float) -> float:
    return predictor.mix * modelled_nm + (1 - predictor.mix) * (predictor.smooth_nm + strokes * predictor.rate_nm)


@kernel
def disturbance_ahead(predictor: Predictor, strokes: float, spread: float) -> float:
    """At a fractional horizon, by a parabola, and sharpened for a delay line that spreads it by that variance."""
    middle = int(strokes + 0.5)
    part = strokes - middle
    before, at, after = predictor.forecast[middle - 1], predictor.forecast[middle], predictor.forecast[middle + 1]
    return _blend(
        predictor, at + part * (after - before) / 2 + (part**2 - spread) * (after - 2 * at + before) / 2, strokes
    )


@kernel
def learn(predictor: Predictor, horizon: int) -> None:
    """After the correction is out: score the candidates, choose among them, and train the model."""
    learner, score = predictor.learner, predictor.score
    if predictor.missed == 0:
        _score(predictor, horizon)
    predictor.ring = (predictor.ring + 1) % _LONGEST_DELAY
    issued, best = predictor.issued[predictor.ring], _best_integrator(predictor)
    for n in range(_TRACKERS):
        issued[n] = predictor.smoothed[n] + horizon * predictor.rates[n]
    # An untrained model stands level with the integrator, and must earn its lead.
    trained = learner.fits > 0 and predictor.strokes > ORDER // 2
    issued[_MODEL] = predictor.forecast[horizon] if trained else predictor.smooth_nm + horizon * predictor.rate_nm
    predictor.driver = best
    wins = trained and predictor.allowed and score[_MODEL] < score[best]
    predictor.mix = clamp(predictor.mix + (1 if wins else -1) / _CHANGE_OVER, 0.0, 1.0)
    predictor.next_nm = _blend(predictor, predictor.forecast[1], 1.0)
    if predictor.step_weight > 0:
        copy(predictor.steps[HORIZON + 1 :], learner.row[:ORDER])
        learner.row[ORDER] = predictor.steps[HORIZON]
        add_row(learner, predictor.step_weight, predictor.step_error_nm)
    continue_fit(learner, predictor.caution)


@kernel
def _score(predictor: Predictor, horizon: int) -> None:
    score, smoothed, level_nm = predictor.score, predictor.smoothed, predictor.level_nm
    predictor.scored += 1
    # Scores share the measurement's noise, so they need a long memory only when it dominates them.
    shortest, longest = _SCORE_MEMORIES
    longest *= max(predictor.noise / predictor.radian_nm**2, 1.0)
    memory = min(clamp(longest * predictor.noise / (predictor.variance + TINY), shortest, longest), predictor.scored)
    issued = predictor.issued[(predictor.ring + _LONGEST_DELAY + 1 - horizon) % _LONGEST_DELAY]
    for n in range(len(score) if predictor.strokes > _SCORE_DELAY + horizon else 0):
        # Without the last term, a faint measurement would always favour whichever candidate it leant on.
        loss = (level_nm - issued[n]) ** 2 - predictor.leaning * min(
            (predictor.expected_nm - issued[n]) ** 2, predictor.radian_nm**2
        )
        score[n] += (loss - score[n]) / memory
    for n in range(_TRACKERS):
        apart_nm = clamp(
            predictor.expected_nm - smoothed[n] - predictor.rates[n], -predictor.radian_nm, predictor.radian_nm
        )
        value_nm = level_nm - predictor.leaning * apart_nm
        smoothed[n], predictor.rates[n] = _integrate(predictor, n, smoothed[n], predictor.rates[n], value_nm)

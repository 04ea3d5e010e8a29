"""Predicting the disturbance from the pseudo-open-loop OPD: measured OPD plus delay-line position.

A learned autoregressive model competes with integrators of several gains, and the best one drives.
"""

import math
from typing import NamedTuple

import numpy as np

from tracker import limits
from tracker.arrays import Floats, Scalars
from tracker.control.learner import ORDER, Learner, add_row, continue_fit, new_learner
from tracker.jit.compiler import kernel
from tracker.jit.linear import copy, dot, push

HORIZON = limits.DELAY_STROKES + 8
GAINS = 9  # integrators, each with 0.6 of the gain of the one before
FIRST_CAUTION = 1.0
_RATIO = 0.6
_SCORE_MEMORY = 1000.0
_CHANGE_OVER = 32  # strokes


class PredictorState(Scalars):
    level_nm: float  # the newest disturbance
    smooth_nm: float  # the driving integrator's estimate of it
    gain: float  # that integrator's gain
    top_gain: float
    mix: float  # the model's share of the prediction
    allowed: bool  # whether the model may drive
    caution: float
    next_nm: float  # the prediction for the coming stroke
    variance: float  # of the error in such predictions
    noise: float  # the usual variance of a measurement
    strokes: int  # measured since the lock began
    scored: int
    missed: int  # strokes since the last measurement
    doubted: bool  # the last measurement was an outlier, and was not believed
    step_nm: float  # the newest step, and how it is to be learned from
    step_error_nm: float
    step_weight: float


class Predictor(NamedTuple):
    s: PredictorState
    learner: Learner
    steps: Floats  # [HORIZON forecast, then ORDER + 1 past], newest first
    forecast: Floats  # [strokes ahead]: the model's disturbance, from now
    smoothed: Floats  # [gain]
    issued: Floats  # [gains and then the model, strokes ago]: predictions for the loop's horizon
    score: Floats  # [gains and then the model]: their mean square error


def new_predictor() -> Predictor:
    return Predictor(
        PredictorState.new(allowed=True, caution=FIRST_CAUTION),
        new_learner(),
        np.zeros(HORIZON + ORDER + 1),
        np.zeros(HORIZON + 1),
        np.zeros(GAINS),
        np.zeros((GAINS + 1, HORIZON)),
        np.zeros(GAINS + 1),
    )


@kernel
def restart(p: Predictor, disturbance_nm: float, uncertainty_nm: float) -> None:
    """Begin a new lock. What was learned stays."""
    s = p.s
    s.level_nm = s.smooth_nm = s.next_nm = disturbance_nm
    s.variance, s.mix, s.strokes, s.missed, s.doubted, s.step_weight = (uncertainty_nm**2, 0.0, 0, 0, False, 0.0)
    p.steps.fill(0.0)
    p.forecast.fill(disturbance_nm)
    p.smoothed.fill(disturbance_nm)
    p.issued.fill(disturbance_nm)


@kernel
def shift(p: Predictor, by_nm: float) -> None:
    """Move the whole history, so that a step is not mistaken for a motion that will go on."""
    s = p.s
    s.level_nm, s.smooth_nm, s.next_nm = s.level_nm + by_nm, s.smooth_nm + by_nm, s.next_nm + by_nm
    for h in range(HORIZON + 1):
        p.forecast[h] += by_nm
    for j in range(GAINS + 1):
        for h in range(HORIZON):
            p.issued[j, h] += by_nm
    for j in range(GAINS):
        p.smoothed[j] += by_nm


@kernel
def uncertainty(p: Predictor) -> float:
    """The variance of the coming stroke's prediction, which grows while coasting."""
    return p.s.variance * (1 + p.s.missed) ** 2 + 1e-6


@kernel
def coast(p: Predictor, ahead: int) -> None:
    """Pass a stroke with no measurement."""
    s = p.s
    s.missed += 1
    s.step_weight = 0.0
    fade = 1.0 if s.missed < 24 else 0.8  # come to rest rather than trust the model for long
    _advance(p, s.level_nm + fade * s.mix * (p.forecast[1] - s.level_nm), ahead)


@kernel
def observe(p: Predictor, disturbance_nm: float, sigma_nm: float, ahead: int) -> None:
    """Take a measurement, weighted by its noise. `ahead` is how far the forecast must reach."""
    s, noise = p.s, sigma_nm**2
    if s.strokes == 0:
        s.noise = noise
        s.variance = max(s.variance, noise)
    surplus = max(noise - s.noise, 0.0)
    error = disturbance_nm - s.next_nm
    is_outlier = error**2 > 25 * (uncertainty(p) + surplus)
    if is_outlier and not s.doubted:
        s.doubted = True
        s.variance *= 1.2
        coast(p, ahead)
        return
    trust = uncertainty(p) / (uncertainty(p) + surplus)
    ordinary = 2.5 * math.sqrt(s.variance + surplus)
    if (s.missed or is_outlier) and abs(error) > ordinary:
        shift(p, trust * (error - math.copysign(ordinary / 2.5, error)))
        error = disturbance_nm - s.next_nm
    value = s.next_nm + trust * error

    s.strokes += 1
    s.variance += max(1 / 100, 1 / (s.strokes + 4)) * (trust * error**2 - s.variance)
    s.noise *= min(max(noise / s.noise, 0.1), 10.0) ** max(1 / 300, 1 / s.strokes)
    s.step_error_nm, s.step_weight = value - p.forecast[1], trust * (s.missed == 0 and s.strokes > ORDER)
    s.missed, s.doubted = 0, False
    if s.scored == 0:
        _assume_slow_drift(p, sigma_nm)
    early = 1 / (s.strokes + 1)
    s.smooth_nm += max(s.gain, min(early, s.top_gain)) * (value - s.smooth_nm)
    _advance(p, value, ahead)


@kernel
def _assume_slow_drift(p: Predictor, sigma_nm: float) -> None:
    """Until there are scores, favour the gain that suits a few nm of drift a stroke at this noise."""
    p.s.gain, p.s.scored = min(p.s.top_gain, 12 / sigma_nm), 50
    for j in range(GAINS):
        p.score[j] = sigma_nm**2 * (1 + 0.1 * math.log(p.s.top_gain * _RATIO**j / p.s.gain) ** 2)
    p.score[GAINS] = 1.2 * sigma_nm**2


@kernel
def _advance(p: Predictor, value_nm: float, ahead: int) -> None:
    s, steps = p.s, p.steps
    push(steps[HORIZON:], value_nm - s.level_nm)
    s.level_nm = p.forecast[0] = value_nm
    for h in range(1, ahead + 1):
        steps[HORIZON - h] = dot(p.learner.coefficients, steps[HORIZON - h + 1 :])
        p.forecast[h] = p.forecast[h - 1] + steps[HORIZON - h]
    s.next_nm = s.mix * p.forecast[1] + (1 - s.mix) * s.smooth_nm


@kernel
def model_ahead(p: Predictor, strokes: float, spread: float) -> float:
    """The model's disturbance at a fractional horizon, sharpened for a delay line that spreads it."""
    middle = int(strokes + 0.5)
    part = strokes - middle
    before, at, after = p.forecast[middle - 1], p.forecast[middle], p.forecast[middle + 1]
    return float(at + part * (after - before) / 2 + (part**2 - spread) * (after - 2 * at + before) / 2)


@kernel
def learn(p: Predictor, horizon: int) -> None:
    """After the correction is out: score the candidates, choose among them, and train the model."""
    s, learner = p.s, p.learner
    if s.missed == 0:
        _score(p, horizon)
    for j in range(GAINS):
        push(p.issued[j], p.smoothed[j])
    # An untrained model stands level with the integrator, and must earn its lead.
    trained = learner.s.fits > 0 and s.strokes > ORDER // 2
    push(p.issued[GAINS], p.forecast[horizon] if trained else s.smooth_nm)
    best = 0
    for j in range(GAINS):
        if p.score[j] < p.score[best]:
            best = j
    s.gain = s.top_gain * _RATIO**best
    wins = trained and s.allowed and p.score[GAINS] < p.score[best]
    s.mix = min(max(s.mix + (1 if wins else -1) / _CHANGE_OVER, 0.0), 1.0)
    s.next_nm = s.mix * p.forecast[1] + (1 - s.mix) * s.smooth_nm
    if s.step_weight > 0:
        copy(p.steps[HORIZON + 1 :], learner.row[:ORDER])
        learner.row[ORDER] = p.steps[HORIZON]
        add_row(learner, s.step_weight, s.step_error_nm)
    continue_fit(learner, s.caution)


@kernel
def _score(p: Predictor, horizon: int) -> None:
    s = p.s
    s.scored += 1
    # Scores share the measurement's noise, so they need a long memory only when it dominates them.
    memory = min(max(_SCORE_MEMORY * s.noise / (s.variance + 1e-12), 150.0), _SCORE_MEMORY)
    rate = max(1 / memory, 1 / s.scored)
    for j in range(GAINS + 1):
        if s.strokes > 8 + horizon:
            p.score[j] += rate * ((s.level_nm - p.issued[j, horizon - 1]) ** 2 - p.score[j])
    for j in range(GAINS):
        gain = max(s.top_gain * _RATIO**j, min(1 / (s.strokes + 1), s.top_gain))
        p.smoothed[j] += gain * (s.level_nm - p.smoothed[j])

"""The process model that a belief runs on: the learned one if it may be used, and otherwise a random walk.

Either is given more process noise whenever the innovations show that it lacks something.
"""

import math

from tracker.estimation.hypotheses import Process
from tracker.estimation.learner import RATE_MEMORY, Learner, forget
from tracker.jit.compiler import kernel
from tracker.jit.linear import copy
from tracker.jit.parts import Part

# The random walk.
DRIFT_NM, _COHERENT_STROKES = 30.0, 8  # a stroke, as in ordinary seeing; and for how long a fringe then holds still
_HOLDABLE_RAD = 0.4  # it is never so fast as to leave more error than this, or the fringe could not be held at all
_LONGEST_MEMORY = 1000.0  # strokes: no path is taken to stand still for longer
_EASING_STROKES, _EASED = 20, 1e-5  # in which it gives way to the learned model, with no bump; and so that it ends
_NOISE_MEMORY = 300  # strokes: longer than any fade
# The normalised innovation squared, whose mean is 1 for a true model.
_NIS_MEMORY, _NIS_ALLOWED = 16.0, 2.0  # of the filter's own memories; and three standard errors above that mean
_LEAST_GAIN = 0.03  # that this memory is reckoned from: even a calm filter must notice a change within a second
OUTLIER_SIGMAS = 5.0  # noise alone goes this far once in two million strokes, so no innovation counts for more


class Disturbance(Part):
    learner: Learner
    # Settings.
    drift_nm: float  # a stroke, of the random walk
    top_gain: float  # with which a random walk is followed
    may_learn: bool  # otherwise it stays a random walk
    least_line_noise: float
    # The model in use.
    walk: float  # the random walk's share in it
    process: Process
    step_variance: float
    line_noise: float  # the variance of the line's position, over that of a step
    # Running values.
    radian_nm: float
    strokes: int  # that were measured in this lock
    noise: float  # their usual variance
    innovations: float  # the recent ones, summed to a variance of 1
    nis: float  # the mean square of that sum

    def __init__(self, learner: Learner) -> None:
        self.learner, self.process = learner, Process(len(learner.coefficients))
        self.drift_nm, self.top_gain, self.may_learn = DRIFT_NM, 1.0, True

    def configure(self, top_gain: float, coherence_strokes: int) -> None:
        """`coherence_strokes` is 0 unless something else holds the path, which then drifts more slowly."""
        self.top_gain = min(top_gain, 1.0)
        self.drift_nm = DRIFT_NM * (_COHERENT_STROKES / max(coherence_strokes, _COHERENT_STROKES)) ** 0.75


@kernel
def restart(model: Disturbance, radian_nm: float) -> None:
    """For a new lock. What was learned stays."""
    model.radian_nm, model.strokes, model.noise = radian_nm, 0, radian_nm**2
    model.process.wander, model.innovations, model.nis, model.walk = 0.0, 0.0, 1.0, 1.0
    choose(model)


@kernel
def take_advice(model: Disturbance, line_noise: float, may_learn: bool, relearn: bool) -> None:
    """From the line, which alone can tell whether the loop is stable."""
    model.least_line_noise, model.may_learn = line_noise, may_learn
    if relearn:
        forget(model.learner)


@kernel
def is_learned(model: Disturbance) -> bool:
    return model.may_learn and model.learner.fits > 0


@kernel
def line_variance(model: Disturbance) -> float:
    """Of the line's position, which is part of each measurement of the path."""
    return model.line_noise * (model.step_variance + model.process.wander)


@kernel
def choose(model: Disturbance) -> None:
    """Set the model for the coming stroke. The learned one comes in by its poles moving outward, so it stays stable."""
    learner, process = model.learner, model.process
    model.walk = max(model.walk * (1 - 1 / _EASING_STROKES) - _EASED, 0.0) if is_learned(model) else 1.0
    learned, walk, damping = 1 - model.walk, model.walk * walk_variance(model), 1.0
    copy(learner.coefficients, process.coefficients)
    for lag in range(len(process.coefficients) if model.walk else 0):
        damping *= learned
        process.coefficients[lag] *= damping
    pole = 1 - 1 / RATE_MEMORY
    process.rate_pole, process.rate_drive = learned * pole, learned * (1 - pole**2) * learner.rate_variance
    process.drive, model.step_variance = learned * learner.drive + walk, learned * learner.autocovariance[0] + walk
    # A walk of variance q is followed with a gain g, if measurements have a variance q (1 - g) / g².
    model.line_noise = learned * model.least_line_noise + model.walk * (1 - model.top_gain) / model.top_gain**2


@kernel
def walk_variance(model: Disturbance) -> float:
    """Measurements of variance R follow a walk of variance q with an error P, where q = P² / (P + R)."""
    holdable = (_HOLDABLE_RAD * model.radian_nm) ** 2
    return max(min(model.drift_nm**2, holdable**2 / (holdable + model.noise)), model.noise / _LONGEST_MEMORY**2)


@kernel
def note_innovation(model: Disturbance, sigmas: float, gain: float, variance: float, noise: float) -> None:
    """The innovation is in standard deviations, and the variances are the prediction's and the measurement's.

    Innovations are summed over the filter's memory, since in faint light a lag shows in no single one.
    """
    model.strokes += 1
    model.noise *= (noise / model.noise) ** (1 / min(model.strokes, _NOISE_MEMORY))
    gain = max(gain, _LEAST_GAIN)
    model.innovations = (1 - gain) * model.innovations + math.sqrt(gain * (2 - gain)) * sigmas
    model.nis += (min(model.innovations**2, OUTLIER_SIGMAS**2) - model.nis) * gain / _NIS_MEMORY
    model.process.wander = max(model.nis - _NIS_ALLOWED, 0.0) * gain * min(variance, model.radian_nm**2)

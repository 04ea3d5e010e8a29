"""What is believed of one path: the hypotheses, the model that they follow, and what can be read from them.

Each stroke takes `observe` or `coast`, then `forecast`, and once the correction is out `advance`.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.estimation import disturbance as modelling
from tracker.estimation import hypotheses as filtering
from tracker.estimation.disturbance import OUTLIER_SIGMAS, Disturbance
from tracker.estimation.hypotheses import LEADER, PATH, RATE, STEP, Hypotheses
from tracker.estimation.learner import Learner, record
from tracker.estimation.likelihood import Crests, Likelihood, fit_crests, fringe_at
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp, copy, dot
from tracker.jit.parts import Part
from tracker.limits import HORIZON_STROKES
from tracker.optics.templates import CENTRE

_SUDDEN_SIGMAS = 5.0  # beyond chance, since the filter must also have preferred a step to its model
_LONGEST_BRIDGE = 3  # strokes: a longer gap is cut out of what is learned, since its end would pass for a step
_COAST_STROKES, _COAST_FADE = 24, 0.8  # the model is followed this long with no measurement, and then comes to rest


class Belief(Part):
    hypotheses: Hypotheses
    model: Disturbance
    missed: int  # strokes between the last measurement and this stroke
    last_nm: float  # the last stroke's measurement, or else its prediction
    # This stroke.
    crests: Crests
    measured: bool
    fringes: int  # from the likelihood's middle one to the leader's
    measured_nm: float  # on the leader's fringe
    noise: float  # its variance
    innovation_variance: float  # of that measurement about the prediction
    stepped: bool  # the path has jumped further than noise could explain
    jump_nm: float  # if it has stepped, or slipped to another fringe
    step_nm: float  # since the last stroke, without that jump
    forecast_nm: Floats  # [strokes from now]
    steps_nm: Floats  # [as many to come, and then the past ones], newest first

    def __init__(self, learner: Learner | None = None) -> None:
        """With no learner, the path is a random walk for good."""
        self.model = Disturbance(learner or Learner(idle=True))
        order = len(self.model.process.coefficients)
        self.hypotheses, self.crests = Hypotheses(order), Crests()
        self.forecast_nm, self.steps_nm = np.zeros(HORIZON_STROKES + 1), np.zeros(HORIZON_STROKES + order)


@kernel
def start(belief: Belief, path_nm: float, radian_nm: float) -> None:
    """Begin a lock that is known to a radian, and may be on the wrong fringe."""
    modelling.restart(belief.model, radian_nm)
    filtering.start(belief.hypotheses, path_nm, radian_nm**2, belief.model.learner.autocovariance)
    belief.last_nm, belief.missed, belief.measured, belief.jump_nm = path_nm, _LONGEST_BRIDGE + 1, False, 0.0
    doubt(belief)


@kernel
def observe(belief: Belief, likelihood: Likelihood, origin_nm: float, origin_variance: float) -> None:
    """Take a stroke. The path is its OPD plus the origin."""
    crests, blur = belief.crests, origin_variance + modelling.line_variance(belief.model)
    fit_crests(crests, likelihood, origin_nm, blur)
    jump_nm = filtering.update(belief.hypotheses, crests)
    belief.measured, belief.fringes = True, fringe_at(crests, estimated_nm(belief)) - CENTRE
    belief.measured_nm = origin_nm + likelihood.opd_nm + belief.fringes * crests.fringe_nm
    belief.noise = likelihood.sigma_nm**2
    belief.innovation_variance = belief.hypotheses.covariance[PATH, PATH] + blur + belief.noise
    belief.stepped = jump_nm**2 > _SUDDEN_SIGMAS**2 * belief.innovation_variance
    belief.jump_nm = jump_nm if belief.stepped or abs(jump_nm) > crests.fringe_nm / 2 else 0.0


@kernel
def coast(belief: Belief) -> None:
    """Pass a stroke that says nothing."""
    filtering.skip(belief.hypotheses)
    belief.measured, belief.jump_nm = False, 0.0
    if belief.missed == _COAST_STROKES:
        doubt(belief)
    if belief.missed >= _COAST_STROKES:
        filtering.slow_down(belief.hypotheses, _COAST_FADE)


@kernel
def forecast(belief: Belief, strokes: int) -> None:
    """Run the leader on, into `forecast_nm`."""
    state, now = belief.hypotheses.updated[LEADER], HORIZON_STROKES
    process, rate_nm = belief.model.process, state[RATE]
    copy(state[STEP:], belief.steps_nm[now:])
    belief.forecast_nm[0] = state[PATH]
    for n in range(1, strokes + 1):
        belief.steps_nm[now - n] = dot(process.coefficients, belief.steps_nm[now - n + 1 :])
        belief.forecast_nm[n] = belief.forecast_nm[n - 1] + rate_nm + belief.steps_nm[now - n]
        rate_nm *= process.rate_pole


@kernel
def advance(belief: Belief) -> None:
    """Learn from the stroke, and predict the next."""
    _learn(belief)
    belief.missed = 0 if belief.measured else belief.missed + 1
    modelling.choose(belief.model)
    filtering.predict(belief.hypotheses, belief.model.process)


@kernel
def _learn(belief: Belief) -> None:
    """The learner needs an unbroken record. So it is given the prediction, as far as the stroke is missing or poor."""
    model, variance = belief.model, belief.hypotheses.covariance[PATH, PATH]
    value_nm, noise = predicted_nm(belief) + belief.jump_nm, variance
    if belief.measured:
        sigma_nm = math.sqrt(belief.innovation_variance)
        sigmas = clamp((belief.measured_nm - value_nm) / sigma_nm, -OUTLIER_SIGMAS, OUTLIER_SIGMAS)
        modelling.note_innovation(model, sigmas, variance / belief.innovation_variance, variance, belief.noise)
        trust = min((variance + model.noise) / (variance + belief.noise), 1.0)
        value_nm += trust * sigmas * sigma_nm
        noise = trust**2 * belief.noise + (1 - trust) ** 2 * variance
    belief.step_nm, belief.last_nm = value_nm - belief.last_nm - belief.jump_nm, value_nm
    if belief.missed <= _LONGEST_BRIDGE:
        record(model.learner, belief.step_nm, noise, modelling.walk_variance(model))


@kernel
def doubt(belief: Belief) -> None:
    """The central fringe may be any of the leader's neighbours."""
    filtering.spread(belief.hypotheses, 2 * math.pi * belief.model.radian_nm)


@kernel
def shift(belief: Belief, by_nm: float) -> None:
    """Move the origin of the path, which is no motion."""
    filtering.shift(belief.hypotheses, by_nm)
    belief.last_nm += by_nm
    belief.measured_nm += by_nm


@kernel
def predicted_nm(belief: Belief) -> float:
    return float(belief.hypotheses.predicted[LEADER, PATH])


@kernel
def predicted_variance(belief: Belief) -> float:
    """Of the path less the line's position."""
    return float(belief.hypotheses.covariance[PATH, PATH] + modelling.line_variance(belief.model))


@kernel
def estimated_nm(belief: Belief) -> float:
    return float(belief.hypotheses.updated[LEADER, PATH])


@kernel
def central_probability(belief: Belief) -> float:
    """That the leader is on the central fringe."""
    return filtering.share_near_leader(belief.hypotheses, math.pi * belief.model.radian_nm)


@kernel
def is_outlier(belief: Belief) -> bool:
    """Whether the leader has set this stroke aside."""
    return (belief.measured_nm - estimated_nm(belief)) ** 2 > OUTLIER_SIGMAS**2 * belief.innovation_variance

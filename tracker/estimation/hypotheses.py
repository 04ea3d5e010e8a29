"""The Gaussian-sum filter (Alspach and Sorenson 1972): a few Kalman filters, each with a weight.

A state is the path, its slow rate, and then its last steps net of that rate, newest first. The hypotheses share the
heaviest one's covariance.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.estimation.likelihood import Crests, fringe_at
from tracker.estimation.mixture import Mixture, add, reduce
from tracker.jit.compiler import kernel
from tracker.jit.linear import copy, dot
from tracker.jit.parts import Part
from tracker.optics.templates import CENTRE, FRINGES

PATH, RATE, STEP = range(3)  # places in a state
LEADER = 0  # the heaviest hypothesis
MOST = FRINGES + 1  # hypotheses: one on each fringe, and one for a stroke that may be an outlier

# The prior that the path jumps, in one stroke. It is likelier than two outliers in a row, so a step is believed at its
# second stroke. In faint light noise passes for a step about this often, which is once in a night.
_SUDDEN_STEP = 3e-8
_DOUBT = 0.1  # the prior of each other fringe, over the leader's, where the fringe is not known
# Hypotheses merge if the prediction cannot tell them apart, and they are on the same side of a crest.
_MERGING_SIGMAS, _MERGING_FRINGES = 2.0, 1 / 6
_ALIKE_RATIO = 2.5  # of two strokes' information: a gain that is off by less costs little
_SETTLED_EVERY = 8  # strokes between updates of a settled covariance, and for which a change unsettles it
_CHILDREN = 4  # of each hypothesis: a floor, and three crests


class Process(Part):
    """The process model, F and Q. In each stroke the path moves by the rate, a new step, and its wander."""

    coefficients: Floats  # [lag - 1], from the past steps to the new one
    drive: float  # the variance of a step that they leave unexplained
    rate_pole: float  # the share of the rate that stays
    rate_drive: float  # the variance that is added to it
    wander: float  # the variance that is added to the path itself, and leaves no trace in the rest of the state

    def __init__(self, order: int) -> None:
        self.coefficients = np.zeros(order)


class Hypotheses(Part):
    mixture: Mixture  # their weights, and the newest stroke's posterior of the path
    children: Mixture
    predicted: Floats  # [hypothesis, state], before the stroke
    updated: Floats  # and after it
    covariance: Floats  # [state, state], of the predictions. A spare column lets whole rows be moved at once
    regression: Floats  # [state], on the path: that covariance's first row, over its first value
    scratch: Floats  # [3, state]
    information: float  # that the last stroke gave of the path
    drive: float  # of the process that was last followed
    unsettled: int  # strokes until the covariance has settled

    def __init__(self, order: int) -> None:
        self.mixture, self.children = Mixture(MOST), Mixture(_CHILDREN * MOST + FRINGES)
        size = STEP + order
        self.predicted, self.updated = np.zeros((2, MOST, size))
        self.covariance, self.regression = np.zeros((size, size + 1)), np.zeros(size)
        self.scratch = np.zeros((3, size))


@kernel
def start(hypotheses: Hypotheses, path_nm: float, variance: float, autocovariance: Floats) -> None:
    """One hypothesis with no rate, whose past steps are unknown but for their autocovariance."""
    covariance = hypotheses.covariance
    covariance.fill(0.0)
    covariance[PATH, PATH] = variance
    for i in range(STEP, len(covariance)):
        for j in range(STEP, len(covariance)):
            covariance[i, j] = autocovariance[abs(i - j)]
    _regress(hypotheses)
    hypotheses.predicted[LEADER].fill(0.0)
    hypotheses.predicted[LEADER, PATH] = path_nm
    hypotheses.mixture.count, hypotheses.mixture.weights[LEADER], hypotheses.unsettled = 1, 1.0, len(covariance)
    skip(hypotheses)


@kernel
def spread(hypotheses: Hypotheses, fringe_nm: float) -> None:
    """Replace all but the leader by copies of it, on the fringes to either side."""
    mixture = hypotheses.mixture
    mixture.count, mixture.weights[LEADER] = FRINGES, 1 / (1 + (FRINGES - 1) * _DOUBT)
    for h in range(1, FRINGES):
        mixture.weights[h] = _DOUBT * mixture.weights[LEADER]
        for states in (hypotheses.predicted, hypotheses.updated):
            copy(states[LEADER], states[h])
            states[h, PATH] += fringe_nm * (h if h <= CENTRE else CENTRE - h)


@kernel
def shift(hypotheses: Hypotheses, by_nm: float) -> None:
    for h in range(hypotheses.mixture.count):
        hypotheses.predicted[h, PATH] += by_nm
        hypotheses.updated[h, PATH] += by_nm


@kernel
def slow_down(hypotheses: Hypotheses, share: float) -> None:
    """Keep only this share of the rate and of the past steps."""
    for h in range(hypotheses.mixture.count):
        for i in range(RATE, hypotheses.updated.shape[1]):
            hypotheses.updated[h, i] *= share


@kernel
def skip(hypotheses: Hypotheses) -> None:
    """The update for a stroke that says nothing."""
    hypotheses.mixture.variances[LEADER] = hypotheses.covariance[PATH, PATH]
    for h in range(hypotheses.mixture.count):
        copy(hypotheses.predicted[h], hypotheses.updated[h])


@kernel
def update(hypotheses: Hypotheses, crests: Crests) -> float:
    """Bayes' rule. Returns how far the path has jumped, by a sudden step or because another hypothesis now leads."""
    mixture, predicted, regression = hypotheses.mixture, hypotheses.predicted, hypotheses.regression
    _branch(hypotheses, crests)
    radius_nm = min(_MERGING_SIGMAS * math.sqrt(hypotheses.covariance[PATH, PATH]), _MERGING_FRINGES * crests.fringe_nm)
    reduce(hypotheses.children, mixture, radius_nm)
    for h in range(mixture.count):
        # The state follows the path by its regression on it. A sudden step says nothing of the earlier motion.
        parent, state = predicted[mixture.parents[h]], hypotheses.updated[h]
        move_nm = mixture.means_nm[h] - parent[PATH] - mixture.steps_nm[h]
        for i in range(len(state)):
            state[i] = parent[i] + move_nm * regression[i]
        state[PATH] = mixture.means_nm[h]
    return float(predicted[mixture.parents[LEADER], PATH] + mixture.steps_nm[LEADER] - predicted[LEADER, PATH])


@kernel
def _branch(hypotheses: Hypotheses, crests: Crests) -> None:
    """Multiply each hypothesis by each term of the likelihood that is near it."""
    children, variance = hypotheses.children, hypotheses.covariance[PATH, PATH]
    children.count = 0
    for h in range(hypotheses.mixture.count):
        weight, path_nm = hypotheses.mixture.weights[h], hypotheses.predicted[h, PATH]
        own = fringe_at(crests, path_nm)
        inside = 0 <= own < FRINGES
        add(children, weight * (crests.stray + (crests.floors[own] if inside else 0.0)), path_nm, variance, h, 0.0)
        for fringe in range(max(own - 1, 0), min(own + 2, FRINGES)):
            # A crest that is broader than the prediction acts only by its tail, inside the hypothesis's own fringe.
            m = own if inside and crests.variances[fringe] > variance else fringe
            if crests.areas[m] > 0:
                innovation_nm = crests.places_nm[m] + (fringe - m) * crests.fringe_nm - path_nm
                total = variance + crests.variances[m]
                density = math.exp(-(innovation_nm**2) / (2 * total)) / math.sqrt(2 * math.pi * total)
                gain = variance / total
                mean_nm = path_nm + gain * innovation_nm
                add(children, weight * crests.areas[m] * density, mean_nm, gain * crests.variances[m], h, 0.0)
    anywhere, path_nm = _SUDDEN_STEP / (FRINGES * crests.fringe_nm), hypotheses.predicted[LEADER, PATH]
    for m in range(FRINGES):
        if crests.areas[m] > 0:
            place_nm = crests.places_nm[m]
            add(children, anywhere * crests.areas[m], place_nm, crests.variances[m], LEADER, place_nm - path_nm)


@kernel
def share_near_leader(hypotheses: Hypotheses, within_nm: float) -> float:
    share, states = 0.0, hypotheses.updated
    for h in range(hypotheses.mixture.count):
        if abs(states[h, PATH] - states[LEADER, PATH]) < within_nm:
            share += hypotheses.mixture.weights[h]
    return share


@kernel
def predict(hypotheses: Hypotheses, process: Process) -> None:
    """x ← F x for each hypothesis, and then their covariance."""
    for h in range(hypotheses.mixture.count):
        before, after = hypotheses.updated[h], hypotheses.predicted[h]
        after[STEP], after[RATE] = dot(process.coefficients, before[STEP:]), process.rate_pole * before[RATE]
        after[PATH] = before[PATH] + before[RATE] + after[STEP]
        copy(before[STEP:], after[STEP + 1 :])
    if _is_covariance_due(hypotheses, process):
        _predict_covariance(hypotheses, process)


@kernel
def _is_covariance_due(hypotheses: Hypotheses, process: Process) -> bool:
    """It is most of the filter's work, and it settles while the model stays and the strokes are alike.

    In faint light they never are.
    """
    changed, hypotheses.drive = process.wander > 0 or process.drive != hypotheses.drive, process.drive
    before = hypotheses.information
    now = hypotheses.information = 1 / hypotheses.mixture.variances[LEADER] - 1 / hypotheses.covariance[PATH, PATH]
    if changed or not before / _ALIKE_RATIO < now < before * _ALIKE_RATIO:
        hypotheses.unsettled = min(max(hypotheses.unsettled, 0) + _SETTLED_EVERY, len(hypotheses.covariance))
    hypotheses.unsettled -= 1
    return hypotheses.unsettled >= 0 or hypotheses.unsettled % _SETTLED_EVERY == 0


@kernel
def _predict_covariance(hypotheses: Hypotheses, process: Process) -> None:
    """P ← F (P - (before - after) r rᵀ) Fᵀ + Q, where r is the regression, and the variances are the path's.

    The update's half has waited until now, so that it delays no correction and the matrix is read once.
    """
    covariance, regression, coefficients = hypotheses.covariance, hypotheses.regression, process.coefficients
    before, after = covariance[PATH, PATH], hypotheses.mixture.variances[LEADER]
    # The updated state's covariances with the coming step, and with the rate.
    with_step, with_rate, of_steps = hypotheses.scratch[0], hypotheses.scratch[1], regression[STEP:]
    oldest, pole = len(regression) - 1, process.rate_pole
    for i in range(len(regression)):
        with_rate[i] = covariance[RATE, i] - (before - after) * regression[RATE] * regression[i]
    for i in range(oldest, RATE, -1):  # oldest first, since each row moves down by one
        row, scale, total = covariance[i, STEP:], (before - after) * regression[i], 0.0
        moved = covariance[i + 1, STEP + 1 :] if i < oldest else hypotheses.scratch[2]
        for j in range(len(coefficients)):
            value = moved[j] = row[j] - scale * of_steps[j]
            total += coefficients[j] * value
        with_step[i] = total
    for i in range(STEP, oldest):
        covariance[STEP, i + 1] = covariance[i + 1, STEP] = with_step[i]
        covariance[RATE, i + 1] = covariance[i + 1, RATE] = pole * with_rate[i]
        covariance[PATH, i + 1] = covariance[i + 1, PATH] = after * regression[i] + with_rate[i] + with_step[i]
    step_step = covariance[STEP, STEP] = dot(coefficients, with_step[STEP:]) + process.drive
    step_path, step_rate = after * dot(coefficients, of_steps), dot(coefficients, with_rate[STEP:])
    rate_path, rate_rate = with_rate[PATH], with_rate[RATE]
    covariance[RATE, RATE] = pole**2 * rate_rate + process.rate_drive
    covariance[RATE, STEP] = covariance[STEP, RATE] = pole * step_rate
    covariance[PATH, STEP] = covariance[STEP, PATH] = step_path + step_rate + step_step
    covariance[PATH, RATE] = covariance[RATE, PATH] = pole * (rate_path + rate_rate + step_rate)
    covariance[PATH, PATH] = after + rate_rate + step_step + 2 * (rate_path + step_path + step_rate) + process.wander
    _regress(hypotheses)


@kernel
def _regress(hypotheses: Hypotheses) -> None:
    """It is stored, since the compiler would move this division into every loop that uses it."""
    with_path, regression = hypotheses.covariance[PATH], hypotheses.regression
    for i in range(len(regression)):
        regression[i] = with_path[i] / with_path[PATH]

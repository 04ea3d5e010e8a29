"""A sum of Gaussians over one path, and its reduction to a few (Salmond 1990)."""

import numpy as np

from tracker.arrays import Floats, Integers
from tracker.jit.compiler import kernel
from tracker.jit.parts import Part

_LEAST_WEIGHT = 1e-11  # of the heaviest: far under the prior of a step, which can bring any hypothesis back


class Mixture(Part):
    count: int
    weights: Floats  # [component]
    means_nm: Floats
    variances: Floats
    parents: Integers  # the hypothesis that each one continues
    steps_nm: Floats  # and the sudden step that it takes from there, if any

    def __init__(self, most: int) -> None:
        self.weights, self.means_nm, self.variances, self.steps_nm = np.zeros((4, most))
        self.parents = np.zeros(most, np.int64)


@kernel
def add(mixture: Mixture, weight: float, mean_nm: float, variance: float, parent: int, step_nm: float) -> None:
    n = mixture.count
    mixture.weights[n], mixture.means_nm[n], mixture.variances[n] = weight, mean_nm, variance
    mixture.parents[n], mixture.steps_nm[n], mixture.count = parent, step_nm, n + 1


@kernel
def reduce(many: Mixture, few: Mixture, radius_nm: float) -> None:
    """The heaviest component takes in all within the radius, and so on until `few` is full. `many` is used up.

    Each merger keeps its members' weight, mean and variance, and its heaviest member's parent. The weights then sum
    to 1, and the heaviest comes first.
    """
    few.count, total, weights, means_nm = 0, 0.0, many.weights[: many.count], many.means_nm
    while few.count < len(few.weights):
        head = _heaviest(weights)
        if weights[head] <= _LEAST_WEIGHT * total:
            break
        weight = first_moment = second_moment = 0.0
        head_nm, variances = means_nm[head], many.variances
        for n in range(len(weights)):
            apart_nm = means_nm[n] - head_nm
            taken = weights[n] * (abs(apart_nm) <= radius_nm)  # a branch here would often be mispredicted
            weight += taken
            first_moment += taken * apart_nm
            second_moment += taken * (variances[n] + apart_nm**2)
            weights[n] -= taken
        mean_nm, total = first_moment / weight, total + weight
        variance = second_moment / weight - mean_nm**2
        add(few, weight, head_nm + mean_nm, variance, many.parents[head], many.steps_nm[head])
    for n in range(few.count):
        few.weights[n] /= total
    _bring_first(few, _heaviest(few.weights[: few.count]))


@kernel
def _heaviest(weights: Floats) -> int:
    best, most = 0, weights[0]
    for n in range(len(weights)):
        if weights[n] > most:
            best, most = n, weights[n]
    return best


@kernel
def _bring_first(mixture: Mixture, n: int) -> None:
    for values in (mixture.weights, mixture.means_nm, mixture.variances, mixture.steps_nm):
        values[0], values[n] = values[n], values[0]
    mixture.parents[0], mixture.parents[n] = mixture.parents[n], mixture.parents[0]

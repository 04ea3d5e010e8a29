"""From the baselines' OPDs to one piston a telescope, by weighted least squares.

Baselines give only differences, so each group of joined telescopes also needs a reference. That is a telescope whose
line stands still if there is one, and otherwise the mean of those that track, which then does not move.
"""

import math

import numpy as np

from tracker.arrays import Flags, Floats, Integers
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, dot, invert
from tracker.jit.parts import Part

UNSURE, TRACKING, STILL = range(3)  # how good a reference a telescope is
_CLOSURE_MEMORY = 256  # strokes: a star's own phases change far more slowly, and this adds 0.2% to the variance
_PINNING_MEMORY = 1024  # strokes in which a pinned baseline comes back to its crest
_MOST_WEIGHT_RATIO = 4.0  # over the usual: beyond it the light has changed
_MISCLOSED_RAD, _MISCLOSED_SIGMAS = 0.5, 4.0  # a wrong fringe leaves 0.8 rad even in a ring of eight; and for noise
_LEAST_VARIANCE_SHARE = 1e-12  # of the reference's, which is subtracted


class Pistons(Part):
    ends: Integers  # [baseline, first and second]
    # Given each stroke. A surprise is what was measured, less what was expected.
    weights: Floats  # [baseline]: inverse variances, or 0
    surprises_nm: Floats  # [baseline]
    sines_nm: Floats  # [baseline]: the part of its surprise that is linear in a faint stroke's phasor
    radians_nm: Floats  # [baseline]
    ranks: Integers  # [telescope]
    steps_nm: Floats  # [telescope]: the predicted change since the last stroke
    # Learned.
    closures_nm: Floats  # [baseline]: its OPD when the residuals are equal, which a resolved star makes differ from 0
    kept_nm: Floats  # [baseline]: its closure when it last steered on this star, or 0
    pinned: Flags  # [baseline]: it is held on a crest, and the others take up what does not close
    usual_weights: Floats  # [baseline]
    misplaced: Flags  # [baseline]: it was left out of this stroke, since it did not close with the others
    # Results, [telescope].
    pistons_nm: Floats  # the surprise of each, or NaN
    variances: Floats
    linear_nm: Floats  # the part of each piston that the sines make
    # Scratch.
    groups: Integers  # [telescope]: the lowest index that it is joined to
    totals: Floats  # [telescope]: the weight of its baselines
    sums: Floats
    shares: Floats  # in its group's reference
    normal: Floats  # [telescope, telescope]; after `solve`, its inverse

    def __init__(self, pairs: list[tuple[int, int]], telescopes: int) -> None:
        self.ends, self.normal = np.array(pairs, np.int64), np.zeros((telescopes, telescopes))
        self.weights, self.surprises_nm, self.sines_nm, self.closures_nm, self.usual_weights = np.zeros((5, len(pairs)))
        self.radians_nm, self.misplaced = np.zeros(len(pairs)), np.zeros(len(pairs), bool)
        self.kept_nm, self.pinned = np.zeros(len(pairs)), np.zeros(len(pairs), bool)
        self.ranks, self.groups = np.zeros((2, telescopes), np.int64)
        self.steps_nm, self.pistons_nm, self.variances, self.linear_nm = np.zeros((4, telescopes))
        self.totals, self.sums, self.shares = np.zeros((3, telescopes))

    def forget_star(self) -> None:
        self.kept_nm[:] = self.pinned[:] = 0


@kernel
def solve(pistons: Pistons) -> None:
    """A step of one telescope closes, and a fault of one baseline does not. The most surprising baseline is blamed."""
    pistons.misplaced.fill(False)
    _solve(pistons)
    while not _closes(pistons):
        worst, most_nm = 0, -1.0
        for b in range(len(pistons.ends)):
            if pistons.weights[b] and abs(pistons.surprises_nm[b]) > most_nm:
                worst, most_nm = b, abs(pistons.surprises_nm[b])
        pistons.weights[worst], pistons.misplaced[worst] = 0.0, True
        _solve(pistons)


@kernel
def _closes(pistons: Pistons) -> bool:
    for b in range(len(pistons.ends)):
        if pistons.weights[b]:
            beyond_nm = abs(_left_nm(pistons, b)) - _MISCLOSED_RAD * pistons.radians_nm[b]
            if beyond_nm * math.sqrt(pistons.weights[b]) > _MISCLOSED_SIGMAS:
                return False
    return True


@kernel
def _left_nm(pistons: Pistons, b: int) -> float:
    """The part of a baseline's surprise that the pistons do not explain."""
    first, second = pistons.ends[b, 0], pistons.ends[b, 1]
    return float(pistons.surprises_nm[b] - (pistons.pistons_nm[second] - pistons.pistons_nm[first]))


@kernel
def _solve(pistons: Pistons) -> None:
    normal, groups, totals, shares = pistons.normal, pistons.groups, pistons.totals, pistons.shares
    _join(pistons)
    _share_out(pistons, pistons.surprises_nm)
    normal.fill(0.0)
    for b in range(len(pistons.ends)):
        for end in range(2):
            own, other = pistons.ends[b, end], pistons.ends[b, 1 - end]
            normal[own, own] += pistons.weights[b]
            normal[own, other] -= pistons.weights[b]
    # The reference enters as one more equation for each group, with any weight.
    for t in range(len(groups)):
        firmness = totals[groups[t]] if totals[t] else 1.0
        for u in range(len(groups)):
            tie = firmness * shares[t] * shares[u] * (groups[u] == groups[t])
            normal[t, u] += tie
            pistons.sums[t] -= tie * pistons.steps_nm[u]
    invert(normal)
    for t in range(len(groups)):
        pistons.pistons_nm[t] = dot(normal[t], pistons.sums) if totals[t] else math.nan
        loose = 1 / (totals[groups[t]] + TINY)
        pistons.variances[t] = max(normal[t, t] - loose, _LEAST_VARIANCE_SHARE * loose)
    _explain(pistons, pistons.sines_nm, pistons.linear_nm)


@kernel
def _join(pistons: Pistons) -> None:
    """Find the groups, and each telescope's share in its group's reference."""
    groups, ranks, totals = pistons.groups, pistons.ranks, pistons.totals
    for t in range(len(groups)):
        groups[t], totals[t] = t, 0.0
    for b in range(len(pistons.ends)):
        first, second = pistons.ends[b, 0], pistons.ends[b, 1]
        totals[first] += pistons.weights[b]
        totals[second] += pistons.weights[b]
        kept, merged = min(groups[first], groups[second]), max(groups[first], groups[second])
        for t in range(len(groups) if pistons.weights[b] and kept != merged else 0):
            groups[t] = kept if groups[t] == merged else groups[t]
    for t in range(len(groups)):
        equals, best = 0, True
        for u in range(len(groups)):
            equals += groups[u] == groups[t] and ranks[u] == ranks[t]
            best &= groups[u] != groups[t] or ranks[u] <= ranks[t]
        pistons.shares[t] = best / equals


@kernel
def _share_out(pistons: Pistons, values_nm: Floats) -> None:
    """Each baseline's weighted value goes to its second telescope's sum, and from its first's."""
    pistons.sums.fill(0.0)
    for b in range(len(pistons.ends)):
        if pistons.weights[b]:
            pistons.sums[pistons.ends[b, 0]] -= pistons.weights[b] * values_nm[b]
            pistons.sums[pistons.ends[b, 1]] += pistons.weights[b] * values_nm[b]


@kernel
def _explain(pistons: Pistons, values_nm: Floats, explained_nm: Floats) -> None:
    """The pistons that best explain a value on each baseline, with the references at zero."""
    _share_out(pistons, values_nm)
    for t in range(len(explained_nm)):
        explained_nm[t] = dot(pistons.normal[t], pistons.sums)


@kernel
def learn_closures(pistons: Pistons) -> None:
    """Take up what no pistons could explain, so that a baseline can come or go without a jolt.

    Closures that pistons could explain would move the lock, so that part goes to keep the pinned baselines on a crest.
    """
    pulls_nm = pistons.sums
    pulls_nm.fill(0.0)
    for b in range(len(pistons.ends)):
        if pistons.weights[b] and pistons.pinned[b]:
            fringe_nm = 2 * math.pi * pistons.radians_nm[b]
            off_nm = pistons.closures_nm[b] - fringe_nm * math.floor(pistons.closures_nm[b] / fringe_nm + 0.5)
            pulls_nm[pistons.ends[b, 0]] -= off_nm / 2
            pulls_nm[pistons.ends[b, 1]] += off_nm / 2
    for b in range(len(pistons.ends)):
        first, second = pistons.ends[b, 0], pistons.ends[b, 1]
        if pistons.weights[b]:
            # Only the weighted leftovers close, since a stroke's weight and its error share their noise.
            usual = max(pistons.usual_weights[b], pistons.weights[b] / _MOST_WEIGHT_RATIO)
            pistons.usual_weights[b] = usual + (pistons.weights[b] - usual) / _CLOSURE_MEMORY
            pistons.closures_nm[b] += pistons.weights[b] / usual * _left_nm(pistons, b) / _CLOSURE_MEMORY
            pistons.closures_nm[b] -= (pulls_nm[second] - pulls_nm[first]) / _PINNING_MEMORY

"""A look: the matched filter's power, summed over strokes at one delay-line position."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Scalars, Singles
from tracker.jit.compiler import kernel
from tracker.optics.templates import Templates
from tracker.sensing.group_delay import Filter, best_crest, credible, power, trial_nm

_LONGEST_BLOCK = 8  # strokes over which a fringe is taken to stand still
_LONGEST_LOOK = 2000


class LookState(Scalars):
    active: bool
    wait: int  # strokes that the delay line is given to settle
    waited: int
    least_visibility: float  # the look lasts until this would have shown
    block: int  # strokes in the coherent block so far
    blocks: int
    strokes: int
    full_power: float  # what full visibility would have added to the power, per unit of template energy
    position_nm: float
    # The result.
    found: bool
    opd_nm: float
    visibility: float  # an upper limit, if nothing was found


class Look(NamedTuple):
    s: LookState
    coherent: Singles  # [feature]
    power: Floats  # [trial]
    display: Floats  # [trial + 1]: power for telemetry, and then the number of blocks in it


def new_look(templates: Templates) -> Look:
    trials, _, features = templates.bank.shape
    return Look(LookState.new(), np.zeros(features, np.float32), np.zeros(trials), np.zeros(trials + 1))


@kernel
def significance(total: float, count: float) -> float:
    """Chernoff's bound, in nats, on a sum of `count` unit exponentials reaching `total`."""
    return total - count - count * math.log(total / count) if total > count else 0.0


@kernel
def add_to_block(t: Templates, f: Filter, look: Look, visibility: float) -> int:
    """Add a stroke. When a block is full, leave it in the filter and return its length."""
    s, coherent, features = look.s, look.coherent, f.features
    if s.block == 0:
        coherent.fill(0)
    for n in range(len(features)):
        coherent[n] += features[n]
    s.block += 1
    snr_squared = (visibility * f.s.scale) ** 2 * t.energy[len(t.energy) // 2] / 2
    if s.block * snr_squared < 2.5 and s.block < _LONGEST_BLOCK:
        return 0
    length, s.block = s.block, 0
    if length > 1:
        for n in range(len(features)):
            features[n] = coherent[n] / math.sqrt(length)
        f.s.stamp += 1
    return length


@kernel
def show(t: Templates, f: Filter, look: Look) -> None:
    last, backward = len(look.power) - 1, look.display[-1] % 2
    for n in range(last + 1):
        trial = last - n if backward else n  # to and fro, so that a bank larger than the cache is found partly in it
        look.display[trial] += power(t, f, trial)
    look.display[-1] += 1


@kernel
def continue_look(t: Templates, f: Filter, look: Look, position_nm: float) -> bool:
    """Take one stroke, and say whether the look is over."""
    s = look.s
    if s.strokes == 0:
        look.power.fill(0.0)
        s.block, s.blocks, s.full_power = 0, 0, 0.0
    s.strokes += 1
    length = add_to_block(t, f, look, s.least_visibility)
    if length == 0:
        return False
    show(t, f, look)
    s.blocks += 1
    s.full_power += length * f.s.scale**2 / 4
    best, highest = 0, -math.inf
    for trial in range(len(look.power)):
        look.power[trial] += power(t, f, trial)
        merit = credible(look.power[trial] - s.blocks, s.full_power * t.energy[trial] + 4 * math.sqrt(s.blocks))
        if merit * t.preference[trial] > highest:
            best, highest = trial, merit * t.preference[trial]
    excess, middle = look.power[best] - s.blocks, len(look.power) // 2
    s.found = significance(look.power[best], s.blocks) > f.s.threshold
    would_add = s.least_visibility**2 * s.full_power * t.energy[middle]
    deep_enough = significance(s.blocks + would_add / 1.3, s.blocks) > f.s.threshold or s.strokes >= _LONGEST_LOOK
    # A marginal peak goes on until its visibility is well known, since that tells a sidelobe.
    if not (deep_enough or significance(look.power[best], s.blocks) > 3 * f.s.threshold):
        return False
    s.visibility = math.sqrt(max(excess, 0.0) / (s.full_power * t.energy[best] + 1e-30))
    s.opd_nm, s.position_nm, s.active = best_crest(t, f, trial_nm(t, best)), position_nm, False
    return True

"""A look: the matched filter's power, summed over strokes at one delay-line position."""

import math

import numpy as np

from tracker.arrays import Floats, Singles
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, dot
from tracker.jit.parts import Part
from tracker.optics.templates import Templates
from tracker.sensing.group_delay import MatchedFilter, best_crest, central_snr_squared, credible, power

_BLOCK_SNR_SQUARED = 2.5  # beyond this, adding powers loses little against adding amplitudes
_LONGEST_LOOK = 250  # of the longest blocks: the search must move on
_POWER_MARGIN = 1.3  # a fringe between two trials, or a little unlucky, must still show
_SLACK_SIGMAS = 4.0  # what noise can add to the power of full visibility
_CLEAR_THRESHOLDS = 3.0  # a peak this high gives its visibility to about a tenth
_OVER_SIDELOBE = 2.5  # in visibility: beyond all the margins that the search allows a sidelobe

_LEAST_PRIOR = 0.1  # of a packet far from where it is expected: the path may have jumped
_SEPARATE_RATIO = 4.0  # in power, over what a brighter packet leaks to a trial: it has a packet of its own


class Look(Part):
    longest_block: int  # strokes over which a fringe is taken to stand still
    active: bool
    done: bool  # and its result is not yet used
    least_visibility: float  # the look lasts until this would have shown
    expected_nm: float  # the prior of the OPD
    spread_nm: float
    strokes: int
    block: int  # strokes in the coherent block so far
    blocks: int
    coherent: Singles  # [feature]
    power: Floats  # [trial]
    full_power: float  # what full visibility would have added to the power, per unit of template energy
    # The result.
    found: bool
    opd_nm: float
    visibility: float  # an upper limit, if nothing was found
    # For telemetry.
    shown_power: Floats  # [trial]
    shown_blocks: int

    def __init__(self, templates: Templates) -> None:
        trials, _, features = templates.bank.shape
        self.coherent = np.zeros(features, np.float32)
        self.power, self.shown_power = np.zeros((2, trials))

    def start(self, least_visibility: float, expected_nm: float = 0.0, spread_nm: float = math.inf) -> None:
        self.active, self.done, self.strokes = True, False, 0
        self.least_visibility, self.expected_nm, self.spread_nm = least_visibility, expected_nm, spread_nm

    def stop(self) -> None:
        self.active = self.done = False

    def take_shown(self) -> Floats | None:
        """The mean power at each trial OPD since the last call."""
        shown = self.shown_power / self.shown_blocks if self.shown_blocks else None
        self.shown_power[:] = self.shown_blocks = 0
        return shown


@kernel
def significance(total: float, count: float) -> float:
    """Chernoff's bound, in nats, on a sum of `count` unit exponentials reaching `total`."""
    return total - count - count * math.log(total / count) if total > count else 0.0


@kernel
def add_to_block(look: Look, matched: MatchedFilter, visibility: float) -> int:
    """Add a stroke. When a block is full, leave it in the filter and return its length."""
    coherent, features = look.coherent, matched.features
    if look.block == 0:
        coherent.fill(0)
    for n in range(len(features)):
        coherent[n] += features[n]
    look.block += 1
    if (
        look.block * visibility**2 * central_snr_squared(matched) < _BLOCK_SNR_SQUARED
        and look.block < look.longest_block
    ):
        return 0
    length, look.block = look.block, 0
    if length > 1:
        for n in range(len(features)):
            features[n] = coherent[n] / math.sqrt(length)
        matched.stamp += 1
    return length


@kernel
def show(look: Look, matched: MatchedFilter) -> None:
    last, backward = len(look.power) - 1, look.shown_blocks % 2
    for n in range(last + 1):
        trial = last - n if backward else n  # to and fro, so that a bank larger than the cache is found partly in it
        look.shown_power[trial] += power(matched, trial)
    look.shown_blocks += 1


@kernel
def continue_look(look: Look, matched: MatchedFilter) -> bool:
    """Take one stroke, and say whether the look is over."""
    energy, preference = matched.energy, matched.templates.preference
    if look.strokes == 0:
        look.power.fill(0.0)
        look.block, look.blocks, look.full_power = 0, 0, 0.0
    look.strokes += 1
    length = add_to_block(look, matched, look.least_visibility)
    if length == 0:
        return False
    show(look, matched)
    look.blocks += 1
    look.full_power += length * matched.scale**2 / 4
    blocks, full, slack = look.blocks, look.full_power, _SLACK_SIGMAS * math.sqrt(look.blocks)
    best, highest = 0, -math.inf
    for trial in range(len(look.power)):
        look.power[trial] += power(matched, trial)
        merit = credible(look.power[trial] - blocks, full * energy[trial] + slack) * preference[trial]
        if merit > highest:
            best, highest = trial, merit
    nats = significance(look.power[best], blocks)
    would_add = look.least_visibility**2 * full * energy[len(energy) // 2] / _POWER_MARGIN
    deep_enough = (
        significance(blocks + would_add, blocks) > matched.threshold
        or look.strokes >= _LONGEST_LOOK * look.longest_block
    )
    # A marginal peak goes on until its visibility is well known, or is surely no sidelobe's.
    excess = look.power[best] - blocks
    least_power = excess - _SLACK_SIGMAS / 2 * math.sqrt(blocks + 2 * max(excess, 0.0))
    central = (
        nats > matched.threshold
        and least_power > (_OVER_SIDELOBE * matched.templates.sidelobe) ** 2 * full * energy[best]
    )
    # A packet in an unlikely place does not end the look, since a fainter one may yet show in a likely one.
    clear = (central or nats > _CLEAR_THRESHOLDS * matched.threshold) and _prior(look, matched, best) > 0.5
    if not (deep_enough or clear):
        return False
    best = _likeliest(look, matched, best)
    look.active, look.done, look.found, look.opd_nm = False, True, nats > matched.threshold, best_crest(matched, best)
    look.visibility = math.sqrt(max(look.power[best] - blocks, 0.0) / (full * energy[best] + TINY))
    return True


@kernel
def _prior(look: Look, matched: MatchedFilter, trial: int) -> float:
    """Relative to its peak."""
    opd_nm = (trial - len(look.power) // 2) * matched.templates.step_nm
    return max(math.exp(-(((opd_nm - look.expected_nm) / look.spread_nm) ** 2) / 2), _LEAST_PRIOR)


@kernel
def _likeliest(look: Look, matched: MatchedFilter, brightest: int) -> int:
    """Each star of a wide pair has a packet. Of those in view, the one with the most power times prior."""
    powers, most = look.power, look.power[brightest] - look.blocks
    chosen, highest = brightest, most * _prior(look, matched, brightest)
    for trial in range(1, len(powers) - 1):
        own = powers[trial] - look.blocks
        if own > highest and powers[trial] >= max(powers[trial - 1], powers[trial + 1]):
            merit, real = own * _prior(look, matched, trial), significance(powers[trial], look.blocks)
            separate = merit > highest and own > _SEPARATE_RATIO * _overlap(matched.templates, trial, brightest) * most
            if separate and real > matched.threshold:
                chosen, highest = trial, merit
    return chosen


@kernel
def _overlap(templates: Templates, one: int, other: int) -> float:
    """The share of a fringe's power that shows at another trial, as a sidelobe or a repeat."""
    a, b = templates.bank[one], templates.bank[other]
    real, imag = dot(a[0], b[0]) + dot(a[1], b[1]), dot(a[0], b[1]) - dot(a[1], b[0])
    return float((real**2 + imag**2) / (templates.energy[one] * templates.energy[other]))

"""Noticing a modulator that has stopped.

The beams still interfere then, but the fringe lies across the channels and not across the bins. So the spectrum has
a ripple, which changes from one look to the next as the OPD does.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, dot
from tracker.jit.parts import Part

NOW, BEFORE = range(2)
_LEAST_DEPTH = 0.25  # of the flux, rms: more than a fibre's coupling changes with colour
_SURE_SIGMAS = 8.0  # of χ², which has a long tail with few channels
_FRINGE_SHARE = 0.3  # of the depth: a fringe with this visibility in the bins shows that they are modulated
_ENOUGH_LOOKS = 3  # a change of star makes one
_MEMORY = 10_000  # strokes of looks with no ripple, after which the last ones no longer count


class Ripple(Part):
    fluxes: Floats  # [NOW and BEFORE, channel], summed over a look
    variances: Floats
    looks: int  # that showed it
    quiet: int  # strokes since the last of them

    def __init__(self, channels: int) -> None:
        self.fluxes, self.variances = np.zeros((2, 2, channels))

    @property
    def persists(self) -> bool:
        return self.looks >= _ENOUGH_LOOKS

    def forget(self) -> None:
        self.looks = 0


@kernel
def add_spectrum(ripple: Ripple, flux: Floats, variance: Floats, afresh: bool) -> None:
    if afresh:
        ripple.fluxes[NOW].fill(0.0)
        ripple.variances[NOW].fill(0.0)
    for c in range(len(flux)):
        ripple.fluxes[NOW, c] += flux[c]
        ripple.variances[NOW, c] += variance[c]
    ripple.quiet += 1


@kernel
def compare_spectra(ripple: Ripple, trusted: Floats, noise_scale: float, visibility: float) -> None:
    """At the end of a look, which found a fringe of that visibility, or else 0."""
    fluxes, variances = ripple.fluxes, ripple.variances
    now, before = max(dot(fluxes[NOW], trusted), TINY), max(dot(fluxes[BEFORE], trusted), TINY)
    chi_square = full = freedom = 0.0
    for c in range(len(trusted)):
        variance = noise_scale * (variances[NOW, c] / now**2 + variances[BEFORE, c] / before**2)
        if trusted[c] and variances[NOW, c] and variances[BEFORE, c]:
            chi_square += (fluxes[NOW, c] / now - fluxes[BEFORE, c] / before) ** 2 / variance
            full += (fluxes[NOW, c] / now + fluxes[BEFORE, c] / before) ** 2 / (4 * variance)
            freedom += 1
        fluxes[BEFORE, c], variances[BEFORE, c] = fluxes[NOW, c], variances[NOW, c]
    excess = chi_square - freedom
    depth = math.sqrt(excess / (full + TINY)) if excess > _SURE_SIGMAS * math.sqrt(2 * freedom) else 0.0
    if visibility > _FRINGE_SHARE * max(depth, 1.0) or ripple.quiet > _MEMORY:
        ripple.looks = 0
    if depth > _LEAST_DEPTH and visibility < _FRINGE_SHARE * depth:
        ripple.looks, ripple.quiet = ripple.looks + 1, 0

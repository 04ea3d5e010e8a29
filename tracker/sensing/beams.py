"""Each beam's flux in one stroke, and taking the beams' unequal shares out of the counts.

A combiner's outputs take unequal shares of each beam, so unequal beams leave a pattern that would read as a fringe.
"""

import numpy as np

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, dot
from tracker.jit.parts import Part
from tracker.optics.photometry import Photometry
from tracker.sensing.light import Light, add_noise
from tracker.sensing.phasors import Phasors


class Beams(Part):
    """Of the whole array."""

    photometry: Photometry
    fitted: bool  # there is a calibration, and the combiner leaves the freedom
    flux: Floats  # [telescope, channel], over the lamp's
    band_flux: Floats  # [telescope]: its mean over the channels that were last known
    known: Floats  # [channel]: 1 if every sample of it could be used, or else 0
    variance: Floats  # [baseline, channel]: of a sample, from its own counts

    def __init__(self, photometry: Photometry) -> None:
        baselines, telescopes, _, channels = photometry.rows.shape
        self.photometry, self.fitted = photometry, channels > 0
        self.flux, self.band_flux = np.zeros((telescopes, channels)), np.zeros(telescopes)
        self.known, self.variance = np.zeros(channels), np.zeros((baselines, channels))


class Pair(Part):
    """One baseline's two beams. Arrays end in [channel]."""

    fitted: bool
    known: Floats  # as in `Beams`, and 1 where beams are not fitted
    flux_e: Floats  # [first and second]: electrons a bin
    product: Floats  # of the two, less the part that is noise
    added_power: Floats  # the noise power that balancing gave the phasor

    def __init__(self, channels: int) -> None:
        self.known, self.flux_e = np.ones(channels), np.zeros((2, channels))
        self.product, self.added_power = np.zeros((2, channels))


@kernel
def begin_fit(beams: Beams) -> None:
    beams.flux.fill(0.0)
    beams.variance.fill(0.0)
    for c in range(len(beams.known)):
        beams.known[c] = beams.photometry.free[c]


@kernel
def add_baseline(beams: Beams, baseline: int, phasors: Phasors, fresh: bool) -> None:
    rows, camera, (bins, channels) = beams.photometry.rows[baseline], phasors.camera, phasors.electrons.shape
    known, variance = beams.known, beams.variance[baseline]
    for i in range(bins):
        electrons, valid = phasors.electrons[i], phasors.valid[i]
        for t in range(len(rows)):
            flux, row = beams.flux[t], rows[t, i]
            for c in range(channels):
                flux[c] += row[c] * electrons[c]
        for c in range(channels):
            variance[c] += (camera.excess[c] * electrons[c] + camera.read_variance[c]) / bins
            known[c] *= 1 - camera.usable[c] + valid[c] * phasors.trusted[c] * fresh


@kernel
def end_fit(beams: Beams) -> None:
    """One spoiled sample spoils its channel on every baseline, so the other channels stand in for it."""
    count = dot(beams.known, beams.known)
    for t in range(len(beams.flux)):
        flux = beams.flux[t]
        if count:
            beams.band_flux[t] = dot(flux, beams.known) / count
        for c in range(len(flux)):
            if not beams.known[c]:
                flux[c] = beams.band_flux[t]


@kernel
def balance(beams: Beams, baseline: int, first: int, second: int, phasors: Phasors, light: Light, pair: Pair) -> None:
    """Leave an even level and the fringe in a baseline's counts, and say what its two beams gave."""
    photometry, camera, (bins, channels) = beams.photometry, phasors.camera, phasors.electrons.shape
    for t in range(len(beams.flux)):
        for i in range(bins):
            electrons, pattern, flux = phasors.electrons[i], photometry.patterns[baseline, t, i], beams.flux[t]
            for c in range(channels):
                electrons[c] -= flux[c] * pattern[c]
    pair.fitted, levels, added, own = True, photometry.levels[baseline], 0.0, TINY
    for c in range(channels):
        pair.flux_e[0, c] = beams.flux[first, c] * levels[0, c]
        pair.flux_e[1, c] = beams.flux[second, c] * levels[1, c]
        covariance = power = 0.0
        for other in range(len(beams.variance)):
            covariance += photometry.product_noise[baseline, other, c] * beams.variance[other, c]
            power += photometry.phasor_noise[baseline, other, c] * beams.variance[other, c]
        pair.known[c], pair.added_power[c] = beams.known[c], power
        pair.product[c] = pair.flux_e[0, c] * pair.flux_e[1, c] - covariance
        added += beams.known[c] * camera.usable[c] * power
        own += beams.known[c] * camera.usable[c] * max(beams.variance[baseline, c], camera.read_variance[c])
    # A part of a phasor has a variance of 2/bins a sample's, and all that is added may fall in one part.
    add_noise(light, max(added, 0.0) * bins / (2 * own))

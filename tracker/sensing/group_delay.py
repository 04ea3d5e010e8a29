"""The matched filter over trial OPDs: where the fringe is, and which fringe it is."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats, Scalars, Singles
from tracker.jit.compiler import kernel
from tracker.jit.linear import dot
from tracker.optics.model import Camera
from tracker.optics.templates import FEATURE_CUT, MOST_VISIBILITY, Templates
from tracker.sensing.light import Light
from tracker.sensing.phasors import Phasors


class FilterState(Scalars):
    scale: float  # a template's expected multiple at full visibility
    stamp: int  # counts inputs, so that each score is computed once
    threshold: float  # in nats, from the false-alarm rate


class Filter(NamedTuple):
    s: FilterState
    sums: Floats  # [channel]: scratch
    explained: Floats  # [channel]: the features' summed squares, in e²
    features: Singles  # [feature × channel]: unit variance where there is no fringe
    scores: Complexes  # [trial]
    stamps: Floats  # [trial]


def new_filter(templates: Templates) -> Filter:
    trials, _, features = templates.bank.shape
    return Filter(
        FilterState.new(),
        np.zeros(len(templates.gain)),
        np.zeros(len(templates.gain)),
        np.zeros(features, np.float32),
        np.zeros(trials, complex),
        np.zeros(trials),
    )


@kernel
def extract_features(camera: Camera, t: Templates, f: Filter, p: Phasors, light: Light) -> None:
    count, bins, channels = t.basis.shape
    level, profile, sums = max(light.s.level, 0.0), light.profile, f.sums
    excess, read_variance, usable, gain = camera.excess, camera.read_variance, camera.usable, t.gain
    noise_scale = light.s.noise_scale
    if p.s.masked:
        _fill_masked(camera, p, light)
    explained = f.explained
    explained.fill(0.0)
    for n in range(count):
        sums.fill(0.0)
        for i in range(bins):
            basis, electrons = t.basis[n, i], p.electrons[i]
            for c in range(channels):
                sums[c] += basis[c] * electrons[c]
        features, exposure = f.features[n * channels :], t.basis_exposure[n]
        for c in range(channels):
            variance = noise_scale * (excess[c] * level * profile[c] * exposure[c] + read_variance[c])
            features[c] = usable[c] * sums[c] / math.sqrt(variance)
            explained[c] += sums[c] ** 2
    signal = norm = 0.0
    for c in range(channels):
        flux = level * profile[c]
        signal += gain[c] * flux * camera.visibility[c] / math.sqrt(noise_scale * (excess[c] * flux + read_variance[c]))
        norm += gain[c] * gain[c]
    f.s.scale = signal / norm
    f.s.stamp += 1


@kernel
def leftover(camera: Camera, t: Templates, f: Filter, p: Phasors, light: Light) -> tuple[float, float]:
    """χ² and its degrees of freedom, for the part of the counts that no flux or fringe could make."""
    count, bins, channels = t.basis.shape
    along, explained, profile, level = f.sums, f.explained, light.profile, max(light.s.level, 0.0)
    along.fill(0.0)
    for i in range(bins):
        exposure, electrons = camera.exposure[i], p.electrons[i]
        for c in range(channels):
            along[c] += exposure * electrons[c]
            explained[c] -= electrons[c] ** 2 / (1 + FEATURE_CUT**2)
    length = dot(camera.exposure, camera.exposure)
    chi_square = used = 0.0
    for c in range(channels):
        left = -(1 + FEATURE_CUT**2) * explained[c] - along[c] ** 2 / length
        chi_square += camera.usable[c] * left / (camera.excess[c] * level * profile[c] + camera.read_variance[c])
        used += camera.usable[c]
    return max(chi_square, 0.0), used * (bins - 1 - count)


@kernel
def _fill_masked(camera: Camera, p: Phasors, light: Light) -> None:
    """Stand the channel's own fit in for a sample with no weight, since templates have no gaps."""
    for c in range(len(camera.k)):
        solved = p.normal[0, c] > 0
        for i in range(len(camera.exposure)):
            fitted = p.fit[0, c] + p.fit[1, c] * p.fringe[0, i, c] + p.fit[2, c] * p.fringe[1, i, c]
            if not solved:
                p.electrons[i, c] *= p.valid[i, c]
            elif not p.valid[i, c]:
                p.electrons[i, c] = camera.exposure[i] * fitted


@kernel
def score(t: Templates, f: Filter, trial: int) -> complex:
    if f.stamps[trial] != f.s.stamp:
        features, real_part, imag_part = f.features, t.bank[trial, 0], t.bank[trial, 1]
        real = imag = np.float32(0)
        for n in range(len(features)):
            real += features[n] * real_part[n]
            imag += features[n] * imag_part[n]
        f.scores[trial], f.stamps[trial] = complex(real, imag), f.s.stamp
    return complex(f.scores[trial])


@kernel
def power(t: Templates, f: Filter, trial: int) -> float:
    """Exponential with mean 1 in noise; a fringe of SNR s adds s²/2."""
    z = score(t, f, trial)
    return float(
        t.whitening[trial, 0] * z.real**2 + t.whitening[trial, 1] * z.imag**2 + t.whitening[trial, 2] * z.real * z.imag
    )


@kernel
def credible(signal_power: float, full_power: float) -> float:
    """The part of a signal's power that a fringe could explain, given that visibility cannot pass 1."""
    if signal_power <= MOST_VISIBILITY**2 * full_power:
        return signal_power
    return 2 * MOST_VISIBILITY * math.sqrt(signal_power * full_power) - MOST_VISIBILITY**2 * full_power


@kernel
def _between(t: Templates, f: Filter, opd_nm: float) -> tuple[complex, float]:
    """The score at any OPD by Catmull-Rom interpolation, and the length of the template there."""
    last = len(t.energy) - 1
    place = min(max(opd_nm / t.step_nm + last / 2, 0.0), float(last))
    first = int(place)
    x = place - first
    weights = (-x * (1 - x) ** 2 / 2, 1 - x * x * (5 - 3 * x) / 2, x * (1 + x * (4 - 3 * x)) / 2, -x * x * (1 - x) / 2)
    z, square, energy = 0j, 0j, 0.0
    for n in range(4):
        trial = min(max(first + n - 1, 0), last)
        z += weights[n] * score(t, f, trial)
        square += weights[n] * t.square[trial]
        energy += weights[n] * t.energy[trial]
    carrier = cmath.rect(1.0, t.carrier_k * opd_nm)
    return z * carrier, math.sqrt(max(energy - (square * carrier * carrier).real, 1e-3 * abs(energy)) / 2)


@kernel
def strength(t: Templates, f: Filter, opd_nm: float) -> tuple[float, float]:
    """The SNR of a fringe at exactly this OPD, and what full visibility would give."""
    z, length = _between(t, f, opd_nm)
    return z.imag / length, f.s.scale * length


@kernel
def best_crest(t: Templates, f: Filter, near_nm: float) -> float:
    """The OPD that best explains the features, among the fringes around an envelope's peak."""
    best, best_merit = near_nm, -10.0
    for half_fringes in range(-4, 5):
        opd = near_nm + half_fringes * math.pi / t.carrier_k
        for _ in range(2):
            z, _length = _between(t, f, opd)
            opd += math.atan2(z.real, z.imag) / t.carrier_k
        distance = abs(opd - near_nm) * t.carrier_k / (2 * math.pi)
        snr, full_snr = strength(t, f, opd)
        merit = credible(max(snr, 0.0) ** 2, full_snr**2) / 2 * (1 - 0.005 * distance) - 0.5 * distance
        if abs(opd) <= 1.001 * t.reach_nm and merit > best_merit:
            best, best_merit = opd, merit
    return best


@kernel
def trial_nm(t: Templates, trial: int) -> float:
    return (trial - (len(t.energy) - 1) / 2) * t.step_nm

"""One stroke's phasors, from coefficient tables that follow the OPD and the noise model."""

import math

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp, dot
from tracker.jit.parts import Part
from tracker.optics.model import Camera
from tracker.optics.tables import SINGULAR
from tracker.sensing.light import Light

FLUX, REAL, IMAG = range(3)  # the paper's rows A, B and C
SINE, COSINE = range(2)
# A symmetric 3 × 3 matrix over flux, real and imaginary, as its upper triangle.
FLUX_FLUX, FLUX_REAL, FLUX_IMAG, REAL_REAL, REAL_IMAG, IMAG_IMAG = range(6)
_DARKEST = 0.05  # of the flux: no sample is trusted to be darker, since the predicted phase is not exact


class Phasors(Part):
    camera: Camera
    # This stroke.
    electrons: Floats  # [bin, channel]
    valid: Floats  # [bin, channel]: 1 or 0
    masked: int  # samples with no weight
    saturated: int
    hits: int
    fit: Floats  # [FLUX, REAL and IMAG, channel]
    real: float  # the pooled phasor
    imag: float
    flux: float  # the pooled level
    # The tables.
    reference_nm: float  # the OPD at which they stand; phases count from it
    level: float  # the flux for which they are weighted
    age: int  # strokes since they were made
    stale: bool  # they leave out samples, so they serve one stroke only
    fringe: Floats  # [SINE and COSINE, bin, channel]: Im F and Re F at the reference
    carrier: Floats  # [SINE and COSINE, channel] of k × reference, plus the star's phase
    weight: Floats  # [bin, channel]
    rows: Floats  # [FLUX, REAL and IMAG, bin, channel]
    covariance: Floats  # [FLUX_FLUX to IMAG_IMAG, channel], of the fit; 0 where a channel cannot be solved
    phase_weight: Floats  # [channel]: each one's weight in the pooled phasor
    flux_weight: Floats
    amplitude: float  # the pooled phasor's length at unit level and visibility
    sigma: float  # its noise
    k: float  # its wavenumber
    flux_variance: float
    # Running values.
    trusted: Floats  # [channel]: 1 for those that are usable and behave, or else 0
    visibility: float  # of the whole band
    relative_visibility: Floats  # [channel]
    turns: Complexes  # [channel]: the star's phases, as unit phasors

    def __init__(self, camera: Camera) -> None:
        bins, channels = camera.exposure.shape
        self.camera, self.stale, self.relative_visibility = camera, True, camera.visibility.copy()
        self.electrons, self.valid, self.weight = np.zeros((3, bins, channels))
        self.fringe, self.rows = np.zeros((2, bins, channels)), np.zeros((3, bins, channels))
        self.fit, self.carrier, self.covariance = (np.zeros((rows, channels)) for rows in (3, 2, 6))
        self.phase_weight, self.flux_weight = np.zeros((2, channels))
        self.trusted, self.turns = camera.usable.copy(), np.ones(channels, complex)


@kernel
def load_counts(phasors: Phasors, counts: Floats, baseline: int, full_scale: float, odd: bool) -> None:
    """Counts [bin, baseline, channel] to electrons, in the order of a forward stroke. Saturated ones are marked."""
    camera, (bins, _, channels) = phasors.camera, counts.shape
    bias, gain, usable, saturation = camera.bias_adu, camera.gain_e_per_adu, camera.usable, camera.saturation_adu
    saturated = 0.0
    for i in range(bins):
        source = counts[bins - 1 - i if odd and camera.triangle else i, baseline]
        electrons, valid = phasors.electrons[i], phasors.valid[i]
        for c in range(channels):
            electrons[c] = (source[c] - bias[c]) * gain[c]
        for c in range(channels):
            valid[c] = usable[c] * (source[c] < min(full_scale, saturation[c]))
            saturated += usable[c] - valid[c]
    phasors.saturated = phasors.masked = int(saturated)
    phasors.hits = 0


@kernel
def make_tables(phasors: Phasors, light: Light, reference_nm: float, visibility: float, masked: bool) -> None:
    """The tables for this OPD. Weights come from the running flux and visibility, since the counts would bias them."""
    camera, (bins, channels), level = phasors.camera, phasors.electrons.shape, max(light.level, 0.0)
    phasors.reference_nm, phasors.level, phasors.age, phasors.stale = reference_nm, level, 0, masked
    _predict_fringe(phasors, reference_nm)
    matrix, profile, relative = phasors.covariance, light.profile, phasors.relative_visibility
    excess, read_variance = camera.excess, camera.read_variance
    matrix.fill(0.0)
    for i in range(bins):
        exposure, weight = camera.exposure[i], phasors.weight[i]
        sine, cosine = phasors.fringe[SINE, i], phasors.fringe[COSINE, i]
        valid = phasors.valid[i] if masked else camera.usable
        for c in range(channels):
            mean = exposure[c] * level * profile[c] * max(1 + min(visibility * relative[c], 1.0) * sine[c], _DARKEST)
            weight[c] = valid[c] * exposure[c] / (excess[c] * mean + read_variance[c])
        _add_firsts(matrix[FLUX_FLUX], matrix[FLUX_REAL], matrix[FLUX_IMAG], weight, exposure, sine, cosine)
        _add_seconds(matrix[REAL_REAL], matrix[REAL_IMAG], matrix[IMAG_IMAG], weight, exposure, sine, cosine)
    _invert(matrix)
    for i in range(bins):
        weight, sine, cosine, rows = phasors.weight[i], phasors.fringe[SINE, i], phasors.fringe[COSINE, i], phasors.rows
        _table_row(rows[FLUX, i], matrix[FLUX_FLUX], matrix[FLUX_REAL], matrix[FLUX_IMAG], weight, sine, cosine)
        _table_row(rows[REAL, i], matrix[FLUX_REAL], matrix[REAL_REAL], matrix[REAL_IMAG], weight, sine, cosine)
        _table_row(rows[IMAG, i], matrix[FLUX_IMAG], matrix[REAL_IMAG], matrix[IMAG_IMAG], weight, sine, cosine)
    _pool_channels(phasors, profile)


@kernel
def _predict_fringe(phasors: Phasors, opd_nm: float) -> None:
    """F = P·exp(jkd), turned by the star's phase, with P interpolated in the model's table."""
    camera = phasors.camera
    nodes, _, bins, channels = camera.envelope.shape
    place = clamp(opd_nm / camera.envelope_step_nm + nodes // 2, 0.0, nodes - 1.0)
    node = min(int(place), nodes - 2) if place > 0 else 0
    part, below, above = place - node, camera.envelope[node], camera.envelope[node + 1]
    sin, cos = phasors.carrier[SINE], phasors.carrier[COSINE]
    for c in range(channels):
        carrier = complex(math.cos(camera.k[c] * opd_nm), math.sin(camera.k[c] * opd_nm)) * phasors.turns[c]
        cos[c], sin[c] = carrier.real, carrier.imag
    for i in range(bins):
        sine, cosine = phasors.fringe[SINE, i], phasors.fringe[COSINE, i]
        real_below, imag_below, real_above, imag_above = below[0, i], below[1, i], above[0, i], above[1, i]
        for c in range(channels):
            real = real_below[c] + part * (real_above[c] - real_below[c])
            imag = imag_below[c] + part * (imag_above[c] - imag_below[c])
            sine[c], cosine[c] = real * sin[c] + imag * cos[c], real * cos[c] - imag * sin[c]


# The normal matrix is summed in two halves, since a loop that writes six arrays does not vectorise.
@kernel
def _add_firsts(
    ones: Floats, sines: Floats, cosines: Floats, weight: Floats, exposure: Floats, sine: Floats, cosine: Floats
) -> None:
    for c in range(len(weight)):
        term = weight[c] * exposure[c]
        ones[c], sines[c], cosines[c] = ones[c] + term, sines[c] + term * sine[c], cosines[c] + term * cosine[c]


@kernel
def _add_seconds(
    sines: Floats, mixed: Floats, cosines: Floats, weight: Floats, exposure: Floats, sine: Floats, cosine: Floats
) -> None:
    for c in range(len(weight)):
        term, x, y = weight[c] * exposure[c], sine[c], cosine[c]
        sines[c], mixed[c], cosines[c] = sines[c] + term * x * x, mixed[c] + term * x * y, cosines[c] + term * y * y


@kernel
def _invert(matrix: Floats) -> None:
    """Symmetric 3 × 3 inverses in place, by cofactors; zero where a channel cannot be solved."""
    for n in range(matrix.shape[1]):
        a, b, c, d, e, f = matrix[0, n], matrix[1, n], matrix[2, n], matrix[3, n], matrix[4, n], matrix[5, n]
        first, second, third = d * f - e * e, c * e - b * f, b * e - c * d
        determinant = a * first + b * second + c * third
        scale = 1 / determinant if determinant > SINGULAR * a * a * a else 0.0
        matrix[0, n], matrix[1, n], matrix[2, n] = first * scale, second * scale, third * scale
        matrix[3, n], matrix[4, n] = (a * f - c * c) * scale, (b * c - a * e) * scale
        matrix[5, n] = (a * d - b * b) * scale


@kernel
def _table_row(
    row: Floats, by_one: Floats, by_sine: Floats, by_cosine: Floats, weight: Floats, sine: Floats, cosine: Floats
) -> None:
    for c in range(len(row)):
        row[c] = weight[c] * (by_one[c] + by_sine[c] * sine[c] + by_cosine[c] * cosine[c])


@kernel
def _pool_channels(phasors: Phasors, profile: Floats) -> None:
    """The minimum-variance weights with which channels add up to one OPD and one flux."""
    k, flux_variance, imag_variance = phasors.camera.k, phasors.covariance[FLUX_FLUX], phasors.covariance[IMAG_IMAG]
    amplitude = slope = variance = information = 0.0
    for c in range(len(profile)):
        phasors.phase_weight[c] = phasors.flux_weight[c] = 0.0
        if flux_variance[c] > 0 and phasors.trusted[c]:
            expected = profile[c] * phasors.relative_visibility[c]
            weight = phasors.phase_weight[c] = expected * k[c] / imag_variance[c]
            amplitude += weight * expected
            slope += weight * expected * k[c]
            variance += weight * weight * imag_variance[c]
            phasors.flux_weight[c] = profile[c] / flux_variance[c]
            information += phasors.flux_weight[c] * profile[c]
    phasors.amplitude, phasors.sigma = amplitude, math.sqrt(variance) + TINY
    phasors.k = slope / amplitude if amplitude > 0 else phasors.camera.middle_k
    phasors.flux_variance = 1 / max(information, TINY**0.1)


@kernel
def apply_tables(phasors: Phasors) -> None:
    """Each channel's flux and phasor, and the band's."""
    (bins, channels), fit = phasors.electrons.shape, phasors.fit
    fit.fill(0.0)
    for row in range(len(fit)):
        total = fit[row]
        for i in range(bins):
            coefficients, electrons = phasors.rows[row, i], phasors.electrons[i]
            for c in range(channels):
                total[c] += coefficients[c] * electrons[c]
    phasors.flux = dot(phasors.flux_weight, fit[FLUX]) * phasors.flux_variance
    phasors.real, phasors.imag = dot(phasors.phase_weight, fit[REAL]), dot(phasors.phase_weight, fit[IMAG])


@kernel
def refit(phasors: Phasors, light: Light, reference_nm: float, visibility: float) -> None:
    """This stroke again, with tables for another OPD or flux."""
    make_tables(phasors, light, reference_nm, visibility, phasors.masked > 0)
    apply_tables(phasors)

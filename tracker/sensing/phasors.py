"""One stroke's phasors, from coefficient tables that follow the OPD and the noise model."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Scalars
from tracker.jit.compiler import kernel
from tracker.jit.linear import dot
from tracker.optics.model import Camera
from tracker.optics.tables import SINGULAR
from tracker.sensing.light import Light


class PhasorState(Scalars):
    reference_nm: float  # the OPD at which the tables stand; phases count from it
    level: float  # the flux for which they are weighted
    age: int  # strokes since they were made
    masked: int  # this stroke's samples with no weight
    saturated: int
    hits: int
    stale: bool  # the tables leave out samples, so they serve one stroke only
    visibility: float  # running, of the whole band
    amplitude: float  # the pooled phasor's length at unit level and visibility
    sigma: float  # its noise
    k: float  # its wavenumber
    real: float
    imag: float
    flux: float  # this stroke's level
    flux_variance: float


class Phasors(NamedTuple):
    s: PhasorState
    electrons: Floats  # [bin, channel]
    valid: Floats  # [bin, channel]: 1 or 0
    fringe: Floats  # [sine and cosine, bin, channel]: Im F and Re F at the reference
    weight: Floats  # [bin, channel]
    rows: Floats  # [ABC, bin, channel]
    normal: Floats  # [6, channel]: the normal matrix, and then its inverse, as 00 01 02 11 12 22
    turn: Floats  # [cosine and sine, channel] of k × reference
    pooling: Floats  # [phasor and flux, channel]: each channel's weight in the band's sums
    fit: Floats  # [flux, real and imaginary, channel]
    visibility: Floats  # [channel]: running, relative to the band's


def new_phasors(camera: Camera) -> Phasors:
    bins, channels = len(camera.exposure), len(camera.k)
    return Phasors(
        PhasorState.new(stale=True),
        np.zeros((bins, channels)),
        np.ones((bins, channels)),
        np.zeros((2, bins, channels)),
        np.zeros((bins, channels)),
        np.zeros((3, bins, channels)),
        np.zeros((6, channels)),
        np.zeros((2, channels)),
        np.zeros((2, channels)),
        np.zeros((3, channels)),
        camera.visibility.copy(),
    )


@kernel
def load(camera: Camera, p: Phasors, counts: Floats, full_scale: float, backward: bool) -> None:
    """Counts to electrons, in the order of a forward stroke. Saturated samples are marked."""
    bins, channels = counts.shape
    bias, gain, usable, saturation = (camera.bias_adu, camera.gain_e_per_adu, camera.usable, camera.saturation_adu)
    saturated = 0.0
    for i in range(bins):
        source, electrons, valid = counts[bins - 1 - i if backward else i], p.electrons[i], p.valid[i]
        for c in range(channels):
            electrons[c] = (source[c] - bias[c]) * gain[c]
        for c in range(channels):
            valid[c] = usable[c] * (source[c] < min(full_scale, saturation[c]))
            saturated += usable[c] - valid[c]
    p.s.saturated = p.s.masked = int(saturated)
    p.s.hits = 0


@kernel
def weigh(camera: Camera, p: Phasors, light: Light, reference_nm: float, visibility: float, masked: bool) -> None:
    """Make the tables for this OPD, with weights from the running flux and visibility."""
    s, (bins, channels) = p.s, p.electrons.shape
    s.reference_nm, s.level, s.age, s.stale = reference_nm, max(light.s.level, 0.0), 0, masked
    _predict_fringe(camera, p, reference_nm)
    normal, profile, relative, level = p.normal, light.profile, p.visibility, s.level
    excess, read_variance = camera.excess, camera.read_variance
    normal.fill(0.0)
    for i in range(bins):
        t, sine, cosine, weight = camera.exposure[i], p.fringe[0, i], p.fringe[1, i], p.weight[i]
        valid = p.valid[i] if masked else camera.usable
        for c in range(channels):
            mean = t * level * profile[c] * max(1 + min(visibility * relative[c], 1.0) * sine[c], 0.05)
            weight[c] = valid[c] / (excess[c] * mean + read_variance[c])
        _add_product(normal[0], normal[1], normal[2], weight, sine, cosine, t * t)
        _add_squares(normal[3], normal[4], normal[5], weight, sine, cosine, t * t)
    _invert(normal)
    for i in range(bins):
        t, sine, cosine, weight = camera.exposure[i], p.fringe[0, i], p.fringe[1, i], p.weight[i]
        _table_row(p.rows[0, i], normal[0], normal[1], normal[2], weight, sine, cosine, t)
        _table_row(p.rows[1, i], normal[1], normal[3], normal[4], weight, sine, cosine, t)
        _table_row(p.rows[2, i], normal[2], normal[4], normal[5], weight, sine, cosine, t)
    _weigh_channels(camera, p, profile)


@kernel
def _predict_fringe(camera: Camera, p: Phasors, opd_nm: float) -> None:
    """F = P·exp(jkd), with P interpolated in the model's table."""
    nodes, _, bins, channels = camera.envelope.shape
    place = min(max(opd_nm / camera.envelope_step_nm + nodes // 2, 0.0), nodes - 1.000001)
    node = int(place)
    part = place - node
    cos, sin = p.turn[0], p.turn[1]
    for c in range(channels):
        cos[c], sin[c] = math.cos(camera.k[c] * opd_nm), math.sin(camera.k[c] * opd_nm)
    for i in range(bins):
        below, above, sine, cosine = (camera.envelope[node], camera.envelope[node + 1], p.fringe[0, i], p.fringe[1, i])
        real_below, imag_below, real_above, imag_above = below[0, i], below[1, i], above[0, i], above[1, i]
        for c in range(channels):
            real = real_below[c] + part * (real_above[c] - real_below[c])
            imag = imag_below[c] + part * (imag_above[c] - imag_below[c])
            sine[c], cosine[c] = real * sin[c] + imag * cos[c], real * cos[c] - imag * sin[c]


@kernel
def _add_product(one: Floats, s: Floats, c: Floats, weight: Floats, sine: Floats, cosine: Floats, t2: float) -> None:
    for n in range(len(weight)):
        w = weight[n] * t2
        one[n], s[n], c[n] = one[n] + w, s[n] + w * sine[n], c[n] + w * cosine[n]


@kernel
def _add_squares(ss: Floats, sc: Floats, cc: Floats, weight: Floats, sine: Floats, cosine: Floats, t2: float) -> None:
    for n in range(len(weight)):
        w, x, y = weight[n] * t2, sine[n], cosine[n]
        ss[n], sc[n], cc[n] = ss[n] + w * x * x, sc[n] + w * x * y, cc[n] + w * y * y


@kernel
def _invert(m: Floats) -> None:
    """Symmetric 3 × 3 inverses in place; zero where a channel cannot be solved."""
    for n in range(m.shape[1]):
        a, b, c, d, e, f = m[0, n], m[1, n], m[2, n], m[3, n], m[4, n], m[5, n]
        first, second, third = d * f - e * e, c * e - b * f, b * e - c * d
        determinant = a * first + b * second + c * third
        scale = 1 / determinant if determinant > SINGULAR * a * a * a else 0.0
        m[0, n], m[1, n], m[2, n] = first * scale, second * scale, third * scale
        m[3, n], m[4, n], m[5, n] = (a * f - c * c) * scale, (b * c - a * e) * scale, (a * d - b * b) * scale


@kernel
def _table_row(
    row: Floats, one: Floats, s: Floats, c: Floats, weight: Floats, sine: Floats, cosine: Floats, t: float
) -> None:
    for n in range(len(row)):
        row[n] = t * weight[n] * (one[n] + s[n] * sine[n] + c[n] * cosine[n])


@kernel
def _weigh_channels(camera: Camera, p: Phasors, profile: Floats) -> None:
    """The minimum-variance weights with which channels add up to one OPD and one flux."""
    s, inverse, pooling = p.s, p.normal, p.pooling
    amplitude = slope = variance = information = 0.0
    for c in range(len(profile)):
        pooling[0, c] = pooling[1, c] = 0.0
        if inverse[0, c] > 0:
            expected = profile[c] * p.visibility[c]
            weight = pooling[0, c] = expected * camera.k[c] / inverse[5, c]
            amplitude += weight * expected
            slope += weight * expected * camera.k[c]
            variance += weight * weight * inverse[5, c]
            pooling[1, c] = profile[c] / inverse[0, c]
            information += pooling[1, c] * profile[c]
    s.amplitude, s.sigma = amplitude, math.sqrt(variance) + 1e-300
    s.k = slope / amplitude if amplitude > 0 else camera.middle_k
    s.flux_variance = 1 / max(information, 1e-30)


@kernel
def apply_tables(p: Phasors) -> None:
    """Each channel's flux and phasor, and the band's."""
    bins, channels = p.electrons.shape
    p.fit.fill(0.0)
    for row in range(3):
        total = p.fit[row]
        for i in range(bins):
            coefficients, electrons = p.rows[row, i], p.electrons[i]
            for c in range(channels):
                total[c] += coefficients[c] * electrons[c]
    p.s.flux = dot(p.pooling[1], p.fit[0]) * p.s.flux_variance
    p.s.real, p.s.imag = dot(p.pooling[0], p.fit[1]), dot(p.pooling[0], p.fit[2])


@kernel
def learn_visibility(p: Phasors, light: Light, phase_cosine: float, strokes: int) -> None:
    """Each channel's visibility relative to the band's, which sets its weight."""
    band = light.s.level * p.s.visibility
    total = weight = 0.0
    for c in range(len(p.visibility)):
        if p.normal[3, c] > 0:
            expected = band * light.profile[c]
            quality = expected**2 / p.normal[3, c]
            gain = max(min(0.02, 0.001 * quality), 1 / (strokes + 20 + 50 / quality))
            p.visibility[c] = max(
                p.visibility[c] + gain * (p.fit[1, c] / (expected * phase_cosine) - p.visibility[c]), 0.01
            )
            total += light.profile[c] * p.visibility[c]
            weight += light.profile[c]
    if total > 0:
        for c in range(len(p.visibility)):
            p.visibility[c] *= weight / total

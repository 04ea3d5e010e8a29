"""What a baseline has seen of its star: each channel's running phasor, and whether the tables still describe it."""

import math

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp
from tracker.jit.parts import Part
from tracker.optics.model import Model
from tracker.sensing.light import Light
from tracker.sensing.phasors import IMAG, IMAG_IMAG, REAL, REAL_REAL, Phasors

ALONG, ACROSS, LIGHT, VARIANCE = range(4)  # the phasor along and across the star's, the flux, and the phasor's noise
_FIRST_CHECK, _CHECK_EVERY = 8, 32  # strokes
# The memory is as long as it takes to know the slide this well, and to keep noise under a hundredth of the power.
# The filter then notices a slip to another fringe well before the slip could be learned as a slide.
_SLIDE_SIGMA_RAD, _NOISE_SHARE = 0.15, 0.01
_MEMORY_STROKES = (256.0, 8192.0)
# The visibility is fitted again once it is surely wrong, and by enough to matter.
_SURE_SIGMAS, _LONG_TAIL = 4.5, 12.0  # of χ², whose tail is longer than a Gaussian's by about that
_MATERIAL_POWER, _MATERIAL_SLIDE_RAD = 0.003, 0.3


class Star(Part):
    resolved: bool  # channels may have phases of their own
    needed: float  # the sum of squared SNRs that the memory must hold
    sums: Floats  # [ALONG to VARIANCE, channel], which fade
    strokes: int  # ever added to them
    sure: bool  # some were of a fringe that was surely there
    span: float  # of the memory, in strokes
    changed: bool  # a new fit is due
    # The last fit.
    visibility: Complexes  # [channel], over a point source's, with an rms of 1
    zero_nm: float  # by how much all the fits so far have raised the OPDs
    slide_nm: float
    slide_sigma_nm: float
    tentative: bool  # it is of a fringe that has not been tracked
    refine_at: int  # `strokes` at which it is worth making again in any case, or 0

    def __init__(self, model: Model) -> None:
        camera = model.camera
        self.sums, self.visibility = np.zeros((4, len(camera.k))), np.ones(len(camera.k), complex)
        middle_k = np.average(camera.k, weights=camera.share)
        spread = float(np.average((camera.k / middle_k - 1) ** 2, weights=camera.share))
        for_slide = 1 / (2 * spread * _SLIDE_SIGMA_RAD**2) if model.shows_slide else 0.0
        self.needed = max(for_slide, len(camera.k) / _NOISE_SHARE)

    @property
    def has_phases(self) -> bool:
        return bool(np.angle(self.visibility).any())

    @property
    def seen(self) -> Complexes:
        """[channel]: the summed phasors, with the phases of the last fit taken out."""
        return np.asarray(self.sums[ALONG] + 1j * self.sums[ACROSS])

    def contrast(self, phasors: Phasors) -> float:
        """That the tables see in the sums."""
        expected = self.sums[LIGHT] * phasors.relative_visibility * phasors.trusted
        weight = expected / np.where(self.sums[VARIANCE] > 0, self.sums[VARIANCE], np.inf)
        return float(weight @ self.sums[ALONG] / (weight @ expected + TINY))

    def forget(self) -> None:
        self.sums[:], self.strokes, self.sure = 0.0, 0, False

    def take(self, visibility: Complexes, change: Complexes, slide_nm: float, slide_sigma_nm: float) -> None:
        """A fit that turns each phasor by `change`. One of few strokes is made again when their number has doubled."""
        turned = self.seen * change
        self.sums[ALONG], self.sums[ACROSS] = turned.real, turned.imag
        self.visibility[:], self.slide_nm, self.slide_sigma_nm = visibility, slide_nm, slide_sigma_nm
        young = self.strokes < 2 * max(self.span, _MEMORY_STROKES[0])
        self.changed, self.refine_at = False, 2 * self.strokes if young and self.has_phases else 0


@kernel
def add_phasors(star: Star, phasors: Phasors, light: Light, opd_nm: float, snr: float) -> None:
    """Turned back to the stroke's OPD, which is near enough to the tables' for a short series."""
    k, away_nm, level, scale = phasors.camera.k, opd_nm - phasors.reference_nm, light.level, light.noise_scale
    real, imag, along, across = phasors.fit[REAL], phasors.fit[IMAG], star.sums[ALONG], star.sums[ACROSS]
    for c in range(len(k)):
        angle = k[c] * away_nm
        cos, sin = 1 - angle * angle / 2, angle * (1 - angle * angle / 6)
        along[c] += real[c] * cos + imag[c] * sin
        across[c] += imag[c] * cos - real[c] * sin
    one, other, flux, variance = (
        phasors.covariance[REAL_REAL],
        phasors.covariance[IMAG_IMAG],
        star.sums[LIGHT],
        star.sums[VARIANCE],
    )
    for c in range(len(k)):
        flux[c] += level * light.profile[c] * (one[c] > 0)
        variance[c] += scale * max(one[c], other[c])
    star.strokes += 1
    if star.strokes % _CHECK_EVERY == 0:
        _fade(star, snr)
    if star.strokes % (_CHECK_EVERY if star.strokes > _CHECK_EVERY else _FIRST_CHECK) == 0:
        star.changed = 0 < star.refine_at <= star.strokes or _differs(star, phasors)


@kernel
def turn_phasors(star: Star, k: Floats, by_nm: float) -> None:
    """Count their phases from an OPD that is this much further on."""
    along, across = star.sums[ALONG], star.sums[ACROSS]
    for c in range(len(k)):
        cos, sin = math.cos(k[c] * by_nm), math.sin(k[c] * by_nm)
        along[c], across[c] = along[c] * cos + across[c] * sin, across[c] * cos - along[c] * sin


@kernel
def _fade(star: Star, snr: float) -> None:
    star.span = clamp(star.needed / (snr**2 + TINY), _MEMORY_STROKES[0], _MEMORY_STROKES[1])
    kept = 1 - _CHECK_EVERY / star.span
    for row in range(len(star.sums)):
        for c in range(star.sums.shape[1]):
            star.sums[row, c] *= kept * kept if row == VARIANCE else kept


@kernel
def _differs(star: Star, phasors: Phasors) -> bool:
    """By least squares, once a change of contrast and one of the OPD are taken out."""
    sums, k = star.sums, phasors.camera.k
    count = along = across = ones = ks = squares = contrast = turn = shift = 0.0
    for c in range(len(k)):
        if phasors.trusted[c] and sums[VARIANCE, c] > 0:
            expected, weight = sums[LIGHT, c] * phasors.relative_visibility[c], 1 / sums[VARIANCE, c]
            count, along, across = (
                count + 1,
                along + weight * sums[ALONG, c] ** 2,
                across + weight * sums[ACROSS, c] ** 2,
            )
            power, crossed = weight * expected**2, weight * expected * sums[ACROSS, c]
            ones, ks, squares = ones + power, ks + power * k[c], squares + power * k[c] ** 2
            contrast, turn, shift = (
                contrast + weight * expected * sums[ALONG, c],
                turn + crossed,
                shift + crossed * k[c],
            )
    if count < 2 or not contrast > 0:
        return False
    signal = contrast**2 / ones
    if _is_material(along - signal, count - 1, signal):
        return True
    # A slide is the part of a common turn that no shift of the OPD can make.
    turn, lever = turn - shift * ks / squares, max(ones - ks**2 / squares, TINY)
    slid = turn**2 > _SURE_SIGMAS**2 * lever and abs(turn) * ones > _MATERIAL_SLIDE_RAD * lever * contrast
    return star.resolved and (slid or _is_material(across - shift**2 / squares, count - 1, signal))


@kernel
def _is_material(chi_square: float, freedom: float, signal: float) -> bool:
    return chi_square - freedom > max(_SURE_SIGMAS * math.sqrt(2 * freedom) + _LONG_TAIL, _MATERIAL_POWER * signal)

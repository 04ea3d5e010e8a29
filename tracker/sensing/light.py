"""The running flux and noise, from which weights are taken."""

import math

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp, dot
from tracker.jit.parts import Part
from tracker.optics.model import Camera

_UNKNOWN = 1e30  # the variance of a level that has not been measured
_JUMP_SIGMAS = 5.0  # noise alone goes this far once in two million strokes
_LEVEL_PRECISION = 0.1  # weights that are this far off cost under 1% of the information
_LEVEL_MEMORY = 2048  # strokes, at most: enough at the faintest light that can be tracked
_USUAL_MEMORY = 64  # strokes, at least
_BACKGROUND_SHARE = 0.05  # of the star: what leaks past a closed shutter
_USABLE_SNR = 2.0  # light that gives this is never mere background
_DIM_SHARE = 0.5  # of the least light: it is lit only when surely over this, so noise alone seldom takes it back under
_HYSTERESIS = 1.2  # so that a level at the threshold does not flicker
_COLLAPSE = 0.3  # of the usual level: a fall this deep need not wait for certainty
_FASTEST_RISE = 8.0  # the most that one stroke can pull the usual level up, as a multiple of it
_GLARE = 100.0  # times the usual level: beyond any scintillation
_PROFILE_VARIANCE = 0.1  # how far a real spectrum's shares lie from the modelled ones
_PROFILE_NOISE = 0.001  # the variance left in each running share
_PROFILE_GAINS = (2e-4, 0.05)  # a stroke: it follows a change of star within seconds, and ignores a flicker
_FRESH_STROKES = 16  # for which the last star's profile counts
_LEAST_SHARE = 1e-6  # keeps a dead channel's weights finite
_NOISE_MEMORY = 256  # strokes
_MOST_CHI_SQUARE = 4.0  # times the expected: one wild stroke must not count as lasting noise
_NOISE_TOLERANCE = 0.1  # excess variance that is left alone, since it changes sigma by only 5%
_NOISE_SIGMAS = 4.25  # of χ², before an excess is believed


class Light(Part):
    faintest_snr: float  # less light than would give this at full visibility counts as none
    level: float  # electrons a bin in the average channel
    variance: float  # of the level
    gain: float  # with which the last stroke entered it
    usual: float  # the level's slow average while lit
    at_lock: float  # the usual level when the fringe was last held
    lit: bool
    strokes: int  # lit ones
    excess_chi_square: float  # running χ² less its degrees of freedom
    freedom: float
    detector_scale: float  # real variance over modelled variance, at least 1
    added_noise: float  # the share that balancing the beams adds to that
    noise_scale: float  # both together
    profile: Floats  # [channel]: flux over the level

    def __init__(self, camera: Camera) -> None:
        self.variance, self.profile = _UNKNOWN, camera.share.copy()
        self.forget_noise()

    def forget_colour(self) -> None:
        """The profile is then learned as quickly as at the start."""
        self.strokes = min(self.strokes, _FRESH_STROKES)

    def forget_noise(self) -> None:
        """What other optics left unexplained says nothing of the detector."""
        self.excess_chi_square = self.freedom = self.added_noise = 0.0
        self.detector_scale = self.noise_scale = 1.0


@kernel
def follow_level(light: Light, measured: float, variance: float) -> None:
    """Filter just enough to know the level, and jump at a clear change."""
    surprise = measured - light.level
    if surprise**2 > _JUMP_SIGMAS**2 * (variance + light.variance) or light.variance == _UNKNOWN:
        light.level, light.variance, light.gain = measured, variance, 1.0
        return
    # A gain g leaves g/2 of a stroke's variance.
    wanted = clamp(2 * (_LEVEL_PRECISION * max(light.level, light.usual)) ** 2 / variance, 1 / _LEVEL_MEMORY, 1.0)
    gain = max(wanted, light.variance / (light.variance + variance))
    light.gain = gain
    light.level += gain * surprise
    light.variance = (1 - gain) ** 2 * light.variance + gain**2 * variance


@kernel
def decide_if_lit(light: Light, snr_per_level: float) -> None:
    level, sigma, unit = light.level, math.sqrt(light.variance), 1 / max(snr_per_level, TINY)
    least = max(light.faintest_snr * unit, min(_BACKGROUND_SHARE * light.at_lock, _USABLE_SNR * unit))
    surely_under = level + 2 * sigma < least
    collapsed = level < least + 2 * sigma and level + 3 * sigma < _COLLAPSE * light.usual
    if not light.lit:
        if level > _HYSTERESIS * least and level - _JUMP_SIGMAS * sigma > _DIM_SHARE * least:
            light.lit, light.usual = True, level
    elif surely_under or collapsed:
        light.lit = False
    else:
        light.usual += (min(level, _FASTEST_RISE * light.usual) - light.usual) * min(light.gain, 1 / _USUAL_MEMORY)


@kernel
def is_dim(light: Light, snr_per_level: float) -> bool:
    """Too little light to expect a fringe in, even if it is not yet sure to be dark. An OPD would divide by nil."""
    return light.level * snr_per_level < _DIM_SHARE * light.faintest_snr


@kernel
def is_glare(light: Light) -> bool:
    """A flash or a corrupt frame, far brighter than the star. Light that lasts soon becomes the usual."""
    return light.level > _GLARE * light.usual


@kernel
def learn_profile(light: Light, flux: Floats, flux_variance: Floats, share: Floats, trusted: Floats) -> None:
    """Move each channel's share from the modelled one to the measured one, as fast as noise allows."""
    profile, (slowest, fastest) = light.profile, _PROFILE_GAINS
    light.strokes += 1
    level, strokes, scale = light.level, light.strokes, max(light.level, light.usual / 2)
    for c in range(len(profile)):
        noise = flux_variance[c] / scale**2  # 0 for a channel that was not solved
        steady = clamp(2 * _PROFILE_NOISE / max(noise, TINY), slowest, fastest)
        gain = max(steady, 1 / (strokes + noise / _PROFILE_VARIANCE)) * (noise > 0)
        profile[c] = max(profile[c] + gain * (flux[c] - profile[c] * level) / scale, _LEAST_SHARE)
    # Only level × profile is measured, so noise would otherwise let the two drift apart.
    rescale = dot(share, trusted) / dot(profile, trusted)
    for c in range(len(profile)):
        profile[c] *= rescale


@kernel
def noise_ratio(light: Light) -> float:
    """Real over modelled variance, as measured. With bins too few to show it, 1."""
    return 1 + light.excess_chi_square / max(light.freedom, 1.0)


@kernel
def learn_noise(light: Light, chi_square: float, freedom: float) -> None:
    """Notice a detector that is noisier than configured, from what no fringe could explain."""
    keep, most = 1 - 1 / _NOISE_MEMORY, _MOST_CHI_SQUARE * light.detector_scale * (freedom + _MOST_CHI_SQUARE)
    light.excess_chi_square = keep * light.excess_chi_square + min(chi_square, most * (freedom > 0)) - freedom
    light.freedom = keep * light.freedom + freedom
    excess, scatter = light.excess_chi_square / max(light.freedom, 1.0), math.sqrt(2 / max(light.freedom, 1.0))
    light.detector_scale = 1 + excess if excess > _NOISE_TOLERANCE + _NOISE_SIGMAS * scatter else 1.0
    add_noise(light, light.added_noise)


@kernel
def add_noise(light: Light, share: float) -> None:
    light.added_noise, light.noise_scale = share, light.detector_scale * (1 + share)

"""The running flux and noise, from which weights are taken."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Scalars
from tracker.jit.compiler import kernel
from tracker.optics.model import Camera

FAINTEST_SNR = 0.4  # less light than would give this at full visibility counts as none


class LightState(Scalars):
    level: float  # electrons a bin in the average channel
    variance: float  # of the level
    usual: float  # the level's slow average while lit
    at_lock: float  # the usual level when the fringe was last held
    lit: bool
    strokes: int  # lit ones
    misfit: float  # running χ² less its degrees of freedom
    freedom: float
    noise_scale: float  # real variance over modelled variance, at least 1


class Light(NamedTuple):
    s: LightState
    profile: Floats  # [channel]: flux over the level


def new_light(camera: Camera) -> Light:
    return Light(LightState.new(variance=1e30, noise_scale=1.0), camera.share.copy())


@kernel
def follow_level(s: LightState, measured: float, variance: float) -> None:
    """Filter just enough to know the level to a tenth, and jump at a clear change."""
    surprise = measured - s.level
    if surprise**2 > 25 * (variance + s.variance) or s.variance > 1e29:
        s.level, s.variance = measured, variance
        return
    wanted = min(1.0, max(1 / 64, 0.02 * max(s.level, s.usual) ** 2 / variance))
    gain = max(wanted, s.variance / (s.variance + variance))
    s.level += gain * surprise
    s.variance = (1 - gain) ** 2 * s.variance + gain**2 * variance


@kernel
def judge_light(s: LightState, snr_per_level: float) -> None:
    """Decide whether there is light, with hysteresis."""
    unit = 1 / max(snr_per_level, 1e-30)
    # Background behind a closed shutter is not the star.
    least = max(FAINTEST_SNR * unit, min(0.05 * s.at_lock, 2 * unit))
    sigma = math.sqrt(s.variance)
    if not s.lit:
        if s.level > 1.2 * least and s.level - 5 * sigma > least / 2:
            s.lit, s.usual = True, s.level
    elif s.level + 2 * sigma < least or (s.level < least + 2 * sigma and s.level + 3 * sigma < 0.3 * s.usual):
        s.lit = False
    else:
        s.usual += (min(s.level, 8 * s.usual) - s.usual) / 64


@kernel
def is_glare(s: LightState) -> bool:
    """A flash or a corrupt frame, far brighter than the star. Light that lasts soon becomes the usual."""
    return s.level > 100 * s.usual


@kernel
def learn_profile(light: Light, flux: Floats, flux_variance: Floats) -> None:
    """Move each channel's share from the modelled one to the measured one, as fast as noise allows."""
    s, profile = light.s, light.profile
    s.strokes += 1
    level = max(s.level, 0.5 * s.usual)
    for c in range(len(profile)):
        noise = flux_variance[c] / level**2  # 0 for a channel that was not solved
        gain = max(0.002 / max(noise, 0.04), 1 / (s.strokes + 10 * noise), 2e-4) * (noise > 0)
        profile[c] = max(profile[c] + gain * (flux[c] - profile[c] * s.level) / level, 1e-6)


@kernel
def learn_noise(s: LightState, chi_square: float, freedom: float) -> None:
    """Notice a detector that is noisier than configured, from what no fringe could explain."""
    keep = 1 - 1 / 256
    s.misfit = keep * s.misfit + min(chi_square, (4 * s.noise_scale) * (freedom + 4) * (freedom > 0)) - freedom
    s.freedom = keep * s.freedom + freedom
    excess = s.misfit / max(s.freedom, 1.0)
    s.noise_scale = 1 + excess if excess > 0.1 + 6 / np.sqrt(max(s.freedom, 1.0)) else 1.0

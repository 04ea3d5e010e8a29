"""Noticing a camera that sends old pictures again. Noise makes every true picture unique."""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import dot
from tracker.jit.parts import Part

_REMEMBERED = 256  # pictures: more than a driver's ring of buffers
_SURE_NATS = 28.0  # against so many repeats in a row by chance: once in 30 years at 1 kHz
_LEAST_PICTURES = 32  # distinct ones, before a repeat is a surprise
_BUSY_SAMPLES = 24  # that differ from the bin before: a picture with fewer may well repeat in the dark


class Freshness(Part):
    key: Floats  # [bin, channel]: random weights, whose sum over a picture is its fingerprint
    fingerprints: Floats
    pictures: int  # that were not stale
    repeats: int  # among those
    run: int  # successive repeats
    stale: bool

    def __init__(self, bins: int, channels: int) -> None:
        self.key, self.fingerprints = np.random.default_rng(0).random((bins, channels)), np.full(_REMEMBERED, np.nan)


@kernel
def check_picture(freshness: Freshness, electrons: Floats, noisy: bool) -> None:
    """`noisy` says whether the camera has shown noise. Without it, identical pictures are no fault."""
    fingerprint, seen, remembered = 0.0, 0, freshness.fingerprints
    for i in range(len(electrons)):
        fingerprint += dot(electrons[i], freshness.key[i])
    for n in range(len(remembered)):
        seen += remembered[n] == fingerprint
    if not _is_busy(electrons):
        freshness.run, freshness.stale = 0, False
        return
    if seen:
        freshness.run += 1
        chance = (freshness.repeats + 1) / (freshness.pictures + 2)
        freshness.stale |= (
            noisy and freshness.pictures >= _LEAST_PICTURES and -freshness.run * math.log(chance) > _SURE_NATS
        )
        return
    if not freshness.stale:
        freshness.repeats += freshness.run
        freshness.pictures += freshness.run
    remembered[freshness.pictures % _REMEMBERED] = fingerprint
    freshness.pictures, freshness.run, freshness.stale = freshness.pictures + 1, 0, False


@kernel
def _is_busy(electrons: Floats) -> bool:
    (bins, channels), changes = electrons.shape, 0
    enough = min(_BUSY_SAMPLES, (bins - 1) * channels // 2 + 1)
    for i in range(1, bins):
        for c in range(channels):
            changes += electrons[i, c] != electrons[i - 1, c]
        if changes >= enough:
            return True
    return False

"""Random numbers for the simulator, the benchmarks and the tests, with one switch that shifts every seed.

A closed loop turns another processor's rounding into another seed. So a check that holds only on a lucky seed will
fail for somebody, and `FRINGE_SEED_SHIFT=1`, 2 and so on find such checks.
"""

import os

import numpy as np

SHIFT = int(os.environ.get("FRINGE_SEED_SHIFT") or 0)
_STRIDE = 2**40  # beyond any seed that is written down, so that two shifts share none


def shifted(seed: int) -> int:
    return seed + SHIFT * _STRIDE


def seeded(seed: int, *more: int) -> np.random.Generator:
    """Further numbers give further streams for the same seed."""
    return np.random.default_rng([shifted(seed), *more])  # noqa: TID251


def as_built(seed: int) -> np.random.Generator:
    """For an instrument's own flaws, which no shift may change: a stored calibration describes them."""
    return np.random.default_rng(seed)  # noqa: TID251

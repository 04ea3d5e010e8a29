"""Closure phases, from phasors that were co-added first, so that faint light does not bias them."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.config.schema import Config
from tracker.protocol.wire import finite

_UNIFORM_RAD = math.pi / math.sqrt(3)  # the scatter of a phase that is not known at all
_UNEQUAL_SHARE = 0.02  # of the strokes: with more that only some baselines averaged, their pistons do not cancel
_MOVING_RAD = 0.7  # rms: beyond it the blur's own phase is no longer small
# These put the delay or V² in doubt, and leave a closure phase alone.
_HARMLESS = (
    "no_fringe",
    "unproven",
    "sudden_step",
    "metrology_offset",
    "metrology_scale",
    "metrology_jump",
    "metrology_noise",
    "beam_shares",
)


def triangles(config: Config) -> list[tuple[tuple[int, int, int], list[tuple[int, int]]]]:
    """Each one's telescopes a, b and c, then the baselines ab, bc and ca with the sign of each."""
    sides = {pair: (index, 1) for index, pair in enumerate(config.pairs)}
    sides |= {pair[::-1]: (index, -1) for pair, (index, _) in sides.items()}
    return [
        ((a, b, c), [sides[a, b], sides[b, c], sides[c, a]])
        for a, b, c in combinations(range(config.telescope_count), 3)
        if {(a, b), (b, c), (c, a)} <= sides.keys()
    ]


def closure(config: Config, averages: list[dict[str, Any]], motions_rad: list[float]) -> dict[str, Any]:
    """The message for one window, from each baseline's average and the rms motion of its fringe."""
    phases, sigmas = (
        np.array([average[key] for average in averages], float) for key in ("phase_rad", "phase_sigma_rad")
    )
    message: dict[str, Any] = {"triangles": [], "phase_rad": [], "phase_sigma_rad": [], "flags": []}
    for corners, sides in triangles(config):
        used, signs = map(list, zip(*sides, strict=True))
        strokes, motion = [averages[b]["strokes"] for b in used], max(motions_rad[b] for b in used)
        unequal = 1 - min(strokes) / max(strokes)
        # A skewed blur has a phase of its own, and so have the strokes that only some baselines took.
        variance = (sigmas[used] ** 2).sum(axis=0) + (motion**3 / 6) ** 2 + (unequal * motion) ** 2
        flags = [flag for b in used for flag in averages[b]["flags"] if flag not in _HARMLESS]
        flags += ["fast_fringe"] * (motion > _MOVING_RAD) + ["not_tracking"] * (unequal > _UNEQUAL_SHARE)
        message["triangles"].append([config.telescope_names[t] for t in corners])
        message["phase_rad"].append(list(map(finite, np.angle(np.exp(1j * (signs @ phases[used]))))))
        message["phase_sigma_rad"].append(list(map(finite, np.minimum(np.sqrt(variance), _UNIFORM_RAD))))
        message["flags"].append(list(dict.fromkeys(flags)))
    window = {key: averages[0][key] for key in ("first_stroke", "target")}
    return {"v": 1, "type": "closure", **window, "strokes": min(average["strokes"] for average in averages), **message}


def band_closures(message: dict[str, Any]) -> tuple[Floats, Floats]:
    """Each triangle's phase as a weighted mean of its channels' phasors, and its sigma. NaN if none was measured."""
    phases, sigmas = (np.array(message[key], float) for key in ("phase_rad", "phase_sigma_rad"))
    known = np.isfinite(phases) & (sigmas > 0)
    weights = np.where(known, sigmas, np.inf) ** -2.0
    total = np.where(known.any(axis=1), weights.sum(axis=1), np.nan)
    phasors = (weights * np.exp(1j * np.where(known, phases, 0))).sum(axis=1)
    return np.where(np.isnan(total), np.nan, np.angle(phasors)), total**-0.5

"""The fringe F[bin, channel] that each sample sees at an OPD (Turyshev, eq:wjc*)."""

from dataclasses import dataclass

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.config.schema import Modulation
from tracker.optics.spectrum import Channel


@dataclass(frozen=True)
class Response:
    mean_k: Floats  # [channel]
    k: Floats  # [channel, node]
    weight: Complexes  # [channel, node, bin]
    exposure: Floats  # [bin, channel]: each sample's share of its channel's light, with a mean of 1

    def fringe(self, opd_nm: Floats, derivative: int = 0) -> Complexes:
        """F[opd, bin, channel]: a sample's mean is exposure × I × (1 + V Im F)."""
        k = self.k[:, None, :]
        turns = np.exp(1j * (k * opd_nm[:, None]))
        if derivative:
            turns *= (1j * k) ** derivative
        return np.transpose(turns @ self.weight, (1, 2, 0))

    def envelope(self, opd_nm: Floats) -> Complexes:
        """The paper's P[opd, bin, channel]: F without its carrier."""
        return self.fringe(opd_nm) * np.exp(-1j * opd_nm[:, None, None] * self.mean_k)


def bin_centres_nm(modulation: Modulation) -> Floats:
    if modulation.positions_nm:
        return np.array(modulation.positions_nm)
    steps = np.arange(modulation.bins, dtype=float) + 0.5 - modulation.bins / 2
    return modulation.centre_nm + steps * modulation.stroke_nm / modulation.bins


def build_response(channels: list[Channel], modulation: Modulation, reach_nm: float) -> Response:
    """Exact to rounding for OPDs within ±reach_nm."""
    centres = bin_centres_nm(modulation) * (modulation.kind != "static")
    shifts = np.array(modulation.phases) * (modulation.kind == "static")
    exposure = np.array(modulation.durations or np.ones(modulation.bins))
    exposure = exposure / exposure.mean()
    sweep = exposure * modulation.stroke_nm / modulation.bins * (modulation.kind == "ramp")
    furthest = reach_nm + np.abs(centres).max() + sweep.max()
    rules = [_compress(c.k, c.weight[:, None] if c.by_bin is None else c.by_bin, furthest) for c in channels]
    k = np.zeros((len(rules), max(len(k) for k, _ in rules)))
    weight = np.zeros((*k.shape, modulation.bins), complex)
    for index, (own_k, own_weight) in enumerate(rules):
        k[index, : len(own_k)], weight[index, : len(own_k)] = own_k, own_weight
    if channels[0].by_bin is None:
        weight *= np.exp(1j * (k[..., None] * centres + shifts)) * np.sinc(k[..., None] * sweep / (2 * np.pi))
    exposures = np.column_stack([exposure if c.exposure is None else c.exposure for c in channels])
    return Response(np.array([channel.mean_k for channel in channels]), k, weight, exposures)


def _compress(k: Floats, weight: Complexes, furthest_nm: float) -> tuple[Floats, Complexes]:
    """Move a fine rule [node, bin] onto a few Chebyshev nodes with the same moments.

    exp(jku) is smooth in k however rough the spectrum is, so this loses nothing.
    """
    middle, half = (k.max() + k.min()) / 2, np.ptp(k) / 2
    turns = half * furthest_nm
    count = int(turns + 6 * turns ** (1 / 3)) + 5
    if len(k) <= count or half == 0:
        return k, weight
    angles = np.pi * (np.arange(count) + 0.5) / count
    orders = np.arange(count)
    moments = np.cos(np.arccos(np.clip((k - middle) / half, -1, 1)) * orders[:, None]) @ weight
    moments[0] /= 2
    return middle + half * np.cos(angles), np.cos(angles[:, None] * orders) @ moments * (2 / count)

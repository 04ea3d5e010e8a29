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
    centres = bin_centres_nm(modulation)
    exposure = np.array(modulation.durations or np.ones(modulation.bins))
    exposure = exposure / exposure.mean()
    sweep = exposure * modulation.stroke_nm / modulation.bins * (modulation.kind == "ramp")
    furthest = reach_nm + np.abs(centres).max() + sweep.max()
    rules = [_compress(channel, furthest) for channel in channels]
    nodes = max(len(k) for k, _ in rules)
    k = np.zeros((len(rules), nodes))
    weight = np.zeros(k.shape, complex)
    for index, (own_k, own_weight) in enumerate(rules):
        k[index, : len(own_k)], weight[index, : len(own_k)] = own_k, own_weight
    per_bin = np.exp(1j * k[..., None] * centres) * np.sinc(k[..., None] * sweep / (2 * np.pi))
    return Response(
        np.array([channel.mean_k for channel in channels]),
        k,
        weight[..., None] * per_bin,
        np.repeat(exposure[:, None], len(k), axis=1),
    )


def _compress(channel: Channel, furthest_nm: float) -> tuple[Floats, Complexes]:
    """Move a fine rule onto a few Chebyshev nodes with the same moments.

    exp(jku) is smooth in k however rough the spectrum is, so this loses nothing.
    """
    middle, half = (channel.k.max() + channel.k.min()) / 2, np.ptp(channel.k) / 2
    turns = half * furthest_nm
    count = int(turns + 6 * turns ** (1 / 3)) + 5
    if len(channel.k) <= count or half == 0:
        return channel.k, channel.weight
    angles = np.pi * (np.arange(count) + 0.5) / count
    orders = np.arange(count)
    moments = channel.weight @ np.cos(np.arccos(np.clip((channel.k - middle) / half, -1, 1))[:, None] * orders)
    moments[0] /= 2
    return middle + half * np.cos(angles), np.cos(angles[:, None] * orders) @ moments * (2 / count)

"""The white-light fringe, Σ z exp(-j k d) over the channels' phasors z: its crests, and the peak of its envelope.

A star's own phases look like a change of the OPD. So the zero of a baseline is defined as a crest of this fringe.
"""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats

_ROUNDS = 12  # of Newton's method: enough to climb from the foot of a packet
_STILL_RAD = 1e-4  # after a step this small, the next would be under a picometre
_LONGEST_STEP_RAD = 0.5  # of the carrier for a crest, and of the band's rms width for the envelope
_CELLS = 4  # to a channel, for channels that are uneven; and as many OPDs to the width of a packet
_NOISE_SIGMAS = 4.0


class Place(NamedTuple):
    opd_nm: float
    sigma_nm: float  # infinite if there is no peak there


class WhiteLight(NamedTuple):
    k: Floats  # [channel]
    phasors: Complexes  # the correlated flux
    variances: Floats  # of each one's real or imaginary part

    def about(self, opd_nm: float) -> "WhiteLight":
        return self._replace(phasors=self.phasors * np.exp(-1j * self.k * opd_nm))

    @property
    def middle_k(self) -> float:
        return float(np.average(self.k, weights=np.abs(self.phasors) + 1e-300))

    def envelope(self, opd_nm: Floats) -> Floats:
        return np.asarray(np.abs(np.exp(-1j * opd_nm[:, None] * self.k) @ self.phasors))

    def least_highest(self) -> float:
        """What the envelope surely reaches, at some OPD that the channels can tell apart."""
        cells = _CELLS * (len(self.k) - 1)
        grid = np.zeros(_CELLS * cells, complex)
        np.add.at(grid, np.rint((self.k - self.k.min()) / np.ptp(self.k) * cells).astype(int), self.phasors)
        return float(np.abs(np.fft.fft(grid)).max() - _NOISE_SIGMAS * math.sqrt(self.variances.sum()))

    def crest(self, near_nm: float = 0.0) -> Place:
        """The one that lies uphill."""
        k, middle_k, curvature = self.k, self.middle_k, 0.0
        for _ in range(_ROUNDS):
            turned = self.about(near_nm).phasors
            curvature = float(k**2 @ turned.real)
            near_nm += (step_nm := _climb(float(k @ turned.imag), curvature, _LONGEST_STEP_RAD / middle_k))
            if abs(step_nm) * middle_k < _STILL_RAD:
                break
        return Place(near_nm, math.sqrt(k**2 @ self.variances) / curvature if curvature > 0 else math.inf)

    def peak(self, near_nm: float = 0.0) -> Place:
        """Of the envelope, likewise. A pair of stars, or a null in the band, may give it several."""
        spread = self.k - self.middle_k
        width = math.sqrt(np.average(spread**2, weights=np.abs(self.phasors) + 1e-300))
        if width < _STILL_RAD * self.middle_k:
            return Place(near_nm, math.inf)
        powers = np.array([np.ones(len(spread)), -1j * spread, -(spread**2)])
        for _ in range(_ROUNDS):
            value, first, second = powers @ self.about(near_nm).phasors
            slope, curvature = (value.conj() * first).real, -(abs(first) ** 2) - (value.conj() * second).real
            near_nm += (step_nm := _climb(float(slope), float(curvature), _LONGEST_STEP_RAD / width))
            if abs(step_nm) * width < _STILL_RAD:
                break
        noise = math.sqrt(np.abs(value.conj() * powers[1] + first.conj()) ** 2 @ self.variances)
        return Place(near_nm, float(noise / curvature) if curvature > 0 else math.inf)


def _climb(slope: float, curvature: float, longest: float) -> float:
    return slope / curvature if abs(slope) < curvature * longest else math.copysign(longest, slope) * (slope != 0)

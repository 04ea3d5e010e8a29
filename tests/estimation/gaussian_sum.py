"""The Gaussian-sum filter in plain NumPy, as docs/explanation/filter.md gives it, and strokes to feed it."""

from typing import NamedTuple

import numpy as np

from tracker.estimation.likelihood import Likelihood

K = 0.01  # rad/nm
FRINGE = 2 * np.pi / K
OFFSETS = np.arange(-3, 4) * FRINGE
OUTLIER, BLANK, STEP = 1e-4, 1e-4, 3e-8


def normal(x, variance):
    return np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


class Terms(NamedTuple):
    """L(d) = stray + floor of d's fringe + Σ area × normal(d - place, variance)"""

    middles: np.ndarray
    stray: float
    floors: np.ndarray
    areas: np.ndarray
    places: np.ndarray
    variances: np.ndarray


def terms(likelihood):
    kappa = np.abs(likelihood.phasors)
    top = max((likelihood.nats + kappa).max(), 0.0)
    peaks, floors = np.exp(likelihood.nats + kappa - top), np.exp(likelihood.nats - kappa - top)
    variances = 1 / (K**2 * np.sqrt(kappa**2 + 0.4))
    areas = (peaks - floors) * np.sqrt(2 * np.pi * variances)
    stray = BLANK * np.exp(-top) + OUTLIER * np.mean(floors + areas / FRINGE)
    middles = likelihood.centre_nm + OFFSETS
    return Terms(middles, stray, floors, areas, middles + np.angle(likelihood.phasors) / K, variances)


class Filter:
    """A state is the path, its slow rate, and then its last steps. The heaviest hypothesis comes first."""

    def __init__(self, process, path, covariance):
        size, drive = len(covariance), process.drive
        self.F = np.eye(size, k=-1)
        self.F[0] = [1, 1, *process.coefficients]
        self.F[1] = process.rate_pole * np.eye(size)[1]
        self.F[2] = [0, 0, *process.coefficients]
        self.Q = np.zeros((size, size))
        self.Q[:3, :3] = [[drive + process.wander, 0, drive], [0, process.rate_drive, 0], [drive, 0, drive]]
        self.weights, self.x, self.P = np.ones(1), path * np.eye(1, size), covariance

    def children(self, L):
        """Rows of weight, mean, variance, parent and sudden step."""
        p = self.P[0, 0]
        for h, (weight, d) in enumerate(zip(self.weights, self.x[:, 0], strict=True)):
            own = round((d - L.middles[0]) / FRINGE)
            yield weight * (L.stray + (L.floors[own] if own in range(7) else 0)), d, p, h, 0
            for fringe in {own - 1, own, own + 1} & set(range(7)):
                m = own if own in range(7) and L.variances[fringe] > p else fringe
                innovation, r = L.places[m] + (fringe - m) * FRINGE - d, L.variances[m]
                gain = p / (p + r)
                yield weight * L.areas[m] * normal(innovation, p + r), d + gain * innovation, (1 - gain) * p, h, 0
        for area, place, variance in zip(L.areas, L.places, L.variances, strict=True):
            yield STEP * area / (7 * FRINGE), place, variance, 0, place - self.x[0, 0]

    def update(self, likelihood):
        weights, means, variances, parents, steps = np.array(list(self.children(terms(likelihood)))).T
        p, merged = self.P[0, 0], []
        regression, radius = self.P[0] / p, min(2 * np.sqrt(p), FRINGE / 6)
        while len(merged) < 8 and weights.max() > 1e-11 * sum(weight for weight, _, _ in merged):
            head = weights.argmax()
            members = weights * (np.abs(means - means[head]) <= radius)
            mean = np.average(means, weights=members)
            x = self.x[int(parents[head])].copy()
            x[0] += steps[head]
            variance = np.average(variances + (means - mean) ** 2, weights=members)
            merged.append((members.sum(), x + regression * (mean - x[0]), variance))
            weights = weights - members
        merged.sort(key=lambda hypothesis: -hypothesis[0])
        weights, self.x, variances = map(np.array, zip(*merged, strict=True))
        self.weights = weights / weights.sum()
        self.P = self.P - (p - variances[0]) * np.outer(regression, regression)

    def predict(self):
        self.x, self.P = self.x @ self.F.T, self.F @ self.P @ self.F.T + self.Q


_CHANNELS = K * np.linspace(0.67, 1.33, 16)


def stroke(rng, path_nm, expected_nm, snr):
    """The likelihood from 16 channels of known strength. A bright stroke is centred on its own crest."""
    likelihood, noise = Likelihood(), rng.normal(size=(16, 2)) @ [1, 1j]

    def phasors(at_nm):
        return np.exp(-1j * np.multiply.outer(at_nm - path_nm, _CHANNELS)) @ (snr / 4 + noise) / 4

    likelihood.k, likelihood.sigma_nm, likelihood.valid = K, 1 / (snr * K), True
    likelihood.centre_nm = path_nm + np.angle(phasors(path_nm)) / K if snr > 4 else expected_nm
    likelihood.phasors[:], likelihood.nats[:] = snr * phasors(likelihood.centre_nm + OFFSETS), -(snr**2) / 2
    likelihood.opd_nm = likelihood.centre_nm + likelihood.phasors[3].imag / (snr**2 * K)
    return likelihood

"""One channel's response in a sweep: a level and a fringe for each bin, with a spectrum about its passband."""

import numpy as np

from tracker.arrays import Complexes, Flags, Floats

_SKIRTS = 1.6  # widths to each side of a channel's middle: room for both neighbours' leakage
_NODE_K, _LEAST_NODES = 2.4e-5, 33  # rad/nm: the response then repeats only beyond any search
# The prior of a sample's spectrum: a smooth passband, and weaker, rougher light anywhere within its skirts.
_SMOOTH_WIDTHS, _ROUGH_WIDTHS, _ROUGH_SHARE = 0.6, 0.15, 0.1
_GRID_ROOT = 64
_GRID = _GRID_ROOT**2  # OPDs between which envelopes are interpolated
_RATE_POINTS = 64  # OPDs, each for as many strokes, so that a few strays far out have no say
_LEAST_PATTERN = 1e-4  # of the strongest, in amplitude
OUTLIER_SIGMAS = 6.0


class ChannelFit:
    def __init__(self, k: float, width: float, span_nm: tuple[float, float]) -> None:
        self.k, self._grid = k, np.linspace(*span_nm, _GRID)
        across = np.linspace(-_SKIRTS, _SKIRTS, max(_LEAST_NODES, round(2 * _SKIRTS * width / _NODE_K)))
        spacing, apart = across[1] - across[0], across[:, None] - across
        inside, skirts = (
            np.clip((0.5 - np.abs(across)) / spacing + 0.5, 0, 1),
            np.clip(4 * (_SKIRTS - np.abs(across)), 0, 1),
        )
        prior = np.outer(inside, inside) * np.exp(-((apart / _SMOOTH_WIDTHS) ** 2) / 2)
        prior += _ROUGH_SHARE**2 * np.outer(skirts, skirts) * np.exp(-((apart / _ROUGH_WIDTHS) ** 2) / 2)
        power, vectors = np.linalg.eigh(prior * spacing**2)
        self.nodes, spectra = k + width * across, vectors * np.sqrt(power.clip(0))
        # Only the patterns that these OPDs can tell apart are kept.
        coarse = np.exp(1j * np.outer(np.linspace(*span_nm, 64), self.nodes - k)) @ spectra
        _, strengths, mixes = np.linalg.svd(coarse, full_matrices=False)
        self._spectra = spectra @ mixes[strengths > _LEAST_PATTERN * strengths[0]].conj().T
        # An even grid's waves are products of two short tables, which spares nearly all of the exponentials.
        far_nm, near_nm = self._grid[::_GRID_ROOT], self._grid[:_GRID_ROOT] - self._grid[0]
        far, near = (np.exp(1j * np.outer(opd_nm, self.nodes - k)) for opd_nm in (far_nm, near_nm))
        self._envelopes = (near @ (far[..., None] * self._spectra)).reshape(_GRID, -1)
        self.level, self.coefficients = np.zeros(0), np.zeros((0, 0), complex)
        self.sigmas = 0.0  # the fringe's significance

    @property
    def weight(self) -> Complexes:
        """[node, bin], in electrons."""
        return np.asarray(self._spectra @ self.coefficients)

    def fringe(self, opd_nm: Floats, derivative: int = 0) -> Complexes:
        """[opd, bin]"""
        return np.asarray(np.exp(1j * np.outer(opd_nm, self.nodes)) * (1j * self.nodes) ** derivative @ self.weight)

    def fit(
        self, electrons: Floats, opd_nm: Floats, placed: Flags, noise: tuple[float, float], careful: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Returns each sample's residual, its slope with the OPD, and its weight, all [stroke, bin].

        Only the `placed` strokes are fitted.
        """
        place = np.clip((opd_nm - self._grid[0]) / (self._grid[1] - self._grid[0]), 0, _GRID - 1.001)
        below = place.astype(int)
        envelopes = self._envelopes[below] + (place - below)[:, None] * np.diff(self._envelopes, axis=0)[below]
        waves = envelopes * np.exp(1j * self.k * opd_nm)[:, None]
        design = np.column_stack([waves.imag, waves.real, np.ones(len(waves))])
        level, (read_variance, excess), count = max(float(electrons.mean()), 0.0), noise, waves.shape[1]
        variance = excess * level + read_variance
        ridge = np.diag([1 / (level**2 + variance)] * (2 * count) + [0.0])  # a fringe is about as large as its level
        rows = design[placed]
        solution = np.linalg.solve(rows.T @ rows / variance + ridge, rows.T @ electrons[placed] / variance)
        model = design @ solution
        variances = excess * np.maximum(model, 0.05 * level) + read_variance
        chi = (electrons - model) ** 2 / variances
        usual = max(float(np.minimum(chi[placed], 10 * chi[placed].mean()).mean()), 1.0)
        weights = (chi < OUTLIER_SIGMAS**2 * usual) / variances
        for i in range(electrons.shape[1] if careful else 0):
            weighted = design.T * (weights[:, i] * placed)
            solution[:, i] = np.linalg.solve(weighted @ design + ridge, weighted @ electrons[:, i])
        self.coefficients, self.level = solution[:count] + 1j * solution[count:-1], solution[-1]
        model = design @ solution
        explained, freedom = (
            ((model - model.mean(axis=0)) ** 2).sum() / (electrons - model)[placed].var(),
            solution[:-1].size,
        )
        self.sigmas = float((explained - freedom) / np.sqrt(2 * freedom))
        # The carrier gives nearly all of the slope, and the rest only changes the weights.
        return electrons - model, self.k * (waves @ self.coefficients).real, weights

    def mean_k(self, opd_nm: Floats) -> float:
        """The rate at which the phase turns, where the fringe is strong and these strokes have measured it well."""
        visited_nm = np.quantile(opd_nm, (np.arange(_RATE_POINTS) + 0.5) / _RATE_POINTS)
        fringe, slope = self.fringe(visited_nm), self.fringe(visited_nm, 1)
        strength = np.abs(fringe) ** 4
        return float(
            (strength * (slope * fringe.conj()).imag).sum() / ((strength * np.abs(fringe) ** 2).sum() + 1e-300)
        )

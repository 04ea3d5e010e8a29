"""From mean electrons to the counts that a camera sends."""

import numpy as np

from tracker.arrays import Array, Floats, Integers
from tracker.config.schema import Config


class Ccd:
    def __init__(self, config: Config, dtype: str, rng: np.random.Generator, channels: Integers | None = None) -> None:
        """For images, `channels` has each pixel's."""
        detector = config.detector
        self._rng, self._dtype = rng, np.dtype(dtype)
        self._bias, self._gain, self._read_noise, excess, saturation = (
            np.asarray(value)[channels] if channels is not None and isinstance(value, list) else np.asarray(value)
            for value in (
                detector.bias_adu,
                detector.gain_e_per_adu,
                detector.read_noise_e,
                detector.excess_noise,
                detector.saturation_adu or np.inf,
            )
        )
        self._spread = excess - 1
        self._multiplies = bool(self._spread.any())
        self._digital = self._dtype.kind in "iu"
        self._lowest = float(np.iinfo(self._dtype).min) if self._digital else -np.inf
        self._highest = np.minimum(saturation, np.iinfo(self._dtype).max if self._digital else np.inf)
        # Each step that is left out saves a microsecond or two, on every baseline of every stroke.
        self._converts = bool((self._gain != 1).any() or self._bias.any())
        self._saturates = bool(np.isfinite(self._highest).any())
        bad = config.instrument.bad_channels
        self._bad = np.isin(np.arange(config.shape[-1]) if channels is None else channels, bad) if bad else None

    def read(self, mean_e: Floats, interference_e: Floats | float = 0.0) -> Array:
        """Counts for mean electrons [..., channel]. A bad channel reads hot and noisy."""
        electrons = self._rng.poisson(mean_e).astype(float)
        if self._multiplies:  # a multiplying register: each electron's gain is gamma-distributed, with mean 1
            spread = np.maximum(self._spread, 1e-9)
            electrons = self._rng.gamma(electrons / spread, spread)
        electrons += self._read_noise * self._rng.standard_normal(mean_e.shape) + interference_e
        if self._bad is not None:
            electrons[..., self._bad] = self._rng.uniform(0, 5000, electrons[..., self._bad].shape)
        counts = electrons / self._gain + self._bias if self._converts else electrons
        if self._digital:
            counts = np.maximum(np.rint(counts), self._lowest)
        return np.asarray(np.minimum(counts, self._highest) if self._saturates else counts, self._dtype)

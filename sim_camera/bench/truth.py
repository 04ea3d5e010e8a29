"""Where a star's fringes truly lie under their envelope, by brute force on a flat spectrum."""

import time
from collections.abc import Sequence

import numpy as np

from sim_camera.scene import Star
from sim_camera.star import coherences
from tracker.config.settings import Settings

_LINES = 200  # across the band
_SEARCHED_FRINGES, _HUMP_SHARE = 10, 0.6
_NEAR_FRINGES = 1.25  # from its envelope, within which the lock must stay on a point source


class Fringes:
    def __init__(self, settings: Settings, star: Star, air_m: Sequence[float]) -> None:
        short_nm, long_nm = settings.config.instrument.span_nm
        edges = np.linspace(2 * np.pi / short_nm, 2 * np.pi / long_nm, _LINES + 1)
        self._k = (edges[1:] + edges[:-1]) / 2
        self.fringe_nm = float(2 * np.pi / self._k.mean())
        self.visibilities = np.array(
            [seen(self._k) for seen in coherences(settings, star, air_m, time.time())]
        )  # [baseline, line]
        trials_nm = self.fringe_nm * np.linspace(-_SEARCHED_FRINGES, _SEARCHED_FRINGES, 401)
        envelopes = np.abs(self.visibilities @ np.exp(1j * self._k[:, None] * trials_nm))
        inner, high = envelopes[:, 1:-1], _HUMP_SHARE * envelopes.max(axis=1, keepdims=True)
        humps = (inner >= envelopes[:, :-2]) & (inner >= envelopes[:, 2:]) & (inner > high)
        # A resolved star's envelope has humps, and each telescope of an array may be held on another one.
        furthest_nm = np.abs(trials_nm[1:-1][humps.any(axis=0)]).max() * min(len(envelopes), 2)
        self.near_nm = float(_NEAR_FRINGES * self.fringe_nm + furthest_nm)

    @property
    def least_visibility(self) -> float:
        """Of any baseline, rms over the band."""
        return float(np.sqrt((np.abs(self.visibilities) ** 2).mean(axis=1).min()))

    def crest_nm(self, baseline: int, slide_nm: float, near_nm: float) -> float:
        """The OPD of the highest point of the white-light fringe, within half a fringe of `near_nm`."""
        turned = self.visibilities[baseline] * np.exp(-1j * self._k.mean() * slide_nm)
        for span_nm in self.fringe_nm / 2 * 0.1 ** np.arange(5):
            trials_nm = near_nm + span_nm * np.linspace(-1, 1, 21)
            near_nm = trials_nm[(np.exp(1j * trials_nm[:, None] * self._k) @ turned).real.argmax()]
        return float(near_nm)

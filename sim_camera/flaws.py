"""How an instrument as built differs from its configuration. The tracker is not told."""

from dataclasses import replace
from typing import Any

import numpy as np

from sim_camera.seeds import as_built
from tracker.arrays import Floats
from tracker.config.schema import Config, Section, key
from tracker.config.settings import Settings
from tracker.config.validation import validate
from tracker.errors import InputError

_MOST_SHARE_ERROR = 0.45


class Flaws(Section):
    stretch: float = key(
        1.0, "The stroke's true length over the configured one; negative if it runs backward", ge=-10, le=10
    )
    bow_nm: float = key(0.0, "How far the ends of the stroke lie beyond a straight one", ge=-1e6, le=1e6)
    throughput_scatter: float = key(0.0, "The rms of the logarithm of each sample's throughput", ge=0, le=1)
    share_scatter: float = key(
        0.0, "The rms by which a beam's share of each bin differs from a half, on each baseline", ge=0, le=0.2
    )
    instrument: dict[str, Any] = key({}, "True values of `[instrument]` keys, such as band_nm, leakage or dispersion")
    source: dict[str, Any] = key({}, "Likewise for `[source]`")
    modulation: dict[str, Any] = key({}, "Likewise for `[modulation]`, such as phases_rad")

    def first_shares(self, baselines: int, bins: int) -> Floats:
        """[baseline, bin, 1]. The second beam has the rest."""
        scatter = as_built(1).normal(0, self.share_scatter, (baselines, bins, 1))
        return np.asarray(0.5 + scatter.clip(-_MOST_SHARE_ERROR, _MOST_SHARE_ERROR))

    def as_built(self, settings: Settings) -> Settings:
        data = settings.config.model_dump()
        for section in ("instrument", "source", "modulation"):
            data[section] |= getattr(self, section)
        config = validate(Config, data, f"{settings.origin}: simulator.flaws")
        told = settings.config
        if not self.stretch or config.shape != told.shape:
            raise InputError(
                f"{settings.origin}: simulator.flaws must keep a stroke, and the numbers of bins and channels"
            )
        if (config.instrument.throughput, config.source.spectrum or told.source.spectrum) != (
            told.instrument.throughput,
            told.source.spectrum,
        ):
            raise InputError(
                f"{settings.origin}: simulator.flaws cannot name files: give the simulator its own configuration"
            )
        return replace(settings, config=config)

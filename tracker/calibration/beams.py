"""Each beam's share of every sample, from strokes that were taken with one shutter open at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tracker.arrays import Array, Flags, Floats
from tracker.calibration.dark import measure_dark
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.measured import load_lamp
from tracker.optics.model import all_detector_arrays, build_models
from tracker.protocol.strokes import Stroke

_SATURATED_SHARE = 1e-3  # of the strokes: fewer are cosmic rays
_LIT_SIGMAS = 20.0  # of a baseline's whole light
_STRAY_SHARE = 0.05  # of a beam's light, on a baseline that it does not feed: crosstalk is far less
_LAMP_CHANGE, _MODEL_ERROR = 0.3, 0.003  # expected of the lamp between two shutters, and of a sample's throughput
_MOST_MISFIT, _LEAST_WEIGHT = 0.05, 0.05  # beyond these the beams do not add up to the sweep's light


class Beam(NamedTuple):
    """Electrons as [baseline, channel, bin]."""

    mean_e: Floats
    sigma_e: Floats
    strokes: int


def beam_names(config: Config) -> list[str]:
    return [f"telescope {name}" for name in config.array.telescopes or ()] or ["the first arm", "the second arm"]


class BeamMeter:
    def __init__(self, settings: Settings) -> None:
        """The settings name the sweep."""
        self._config, self._detector = settings.config, all_detector_arrays(settings)
        self._usable: Flags = np.array([model.camera.usable > 0 for model in build_models(settings)])
        self._lamp_e = load_lamp(settings)
        self._feeds = np.eye(self._config.telescope_count, dtype=bool)[np.array(self._config.pairs)].any(axis=1)

    def measure(self, telescope: int, strokes: Iterable[Stroke], origin: str) -> Beam:
        """Raises InputError unless the strokes show that beam, and no other."""
        config, (bias, gain, _, saturation), saturated = self._config, self._detector, 0

        def forward() -> Iterator[Array]:
            nonlocal saturated
            for stroke in strokes:
                counts = stroke.counts.reshape(config.modulation.bins, *bias.shape)
                saturated += bool(((counts >= np.minimum(saturation, stroke.full_scale_adu)) & self._usable).any())
                backward = config.modulation.waveform == "triangle" and stroke.number % 2
                yield ((counts[::-1] if backward else counts) - bias).reshape(1, -1)

        # A dark's statistics suit any steady light, and leave out cosmic rays.
        steady = measure_dark(forward(), f"{origin}: a beam")
        if saturated > _SATURATED_SHARE * steady.strokes + 1:
            raise InputError(f"{origin} saturates in {saturated / steady.strokes:.1%} of its strokes: dim the lamp")
        mean_e, noise_e = (np.moveaxis(adu.reshape(-1, *gain.shape) * gain, 0, -1) for adu in steady[:2])
        beam = Beam(mean_e, noise_e / np.sqrt(steady.strokes), steady.strokes)
        self._check_alone(telescope, beam, origin)
        return beam

    def _check_alone(self, telescope: int, beam: Beam, origin: str) -> None:
        samples = np.array([beam.mean_e, beam.sigma_e**2, self._lamp_e])
        light, variance, lamp = (samples * self._usable[..., None]).sum(axis=(2, 3))
        names, share = beam_names(self._config), light / lamp
        lit = (light > _LIT_SIGMAS * np.sqrt(variance)) & (share > _STRAY_SHARE * share.max())
        if np.array_equal(lit, self._feeds[:, telescope]):
            return
        wanted = f"{origin} should show {names[telescope]} alone"
        if not lit.any():
            raise InputError(f"{wanted}, and has no light. Check its shutter and the lamp")
        if others := [name for name, feeds in zip(names, self._feeds.T, strict=True) if np.array_equal(lit, feeds)]:
            raise InputError(f"{wanted}, and shows {others[0]}. The order is that of array.telescopes")
        baselines = ", ".join(np.array(self._config.baseline_names)[lit])
        raise InputError(f"{wanted}, and has light on {baselines}. Check the shutters, and the detector's bias or dark")

    def shares(self, beams: list[Beam]) -> tuple[Floats, float]:
        """[baseline, channel, bin, telescope], and their rms error.

        Each beam is first scaled so that all add up to the sweep's light, since the lamp may have changed meanwhile.
        """
        usable, lamp_e = self._usable, self._lamp_e
        measured = np.stack([(beam.mean_e, beam.sigma_e) for beam in beams], axis=-1)
        light = measured[0]
        lamp_by_channel, by_channel = np.einsum("kbci,bc->kc", [lamp_e, light.sum(axis=3)], usable)
        colour = lamp_by_channel / np.maximum(by_channel, 1e-30)
        design, errors = (measured * colour[:, None, None])[:, usable] / lamp_e[usable][..., None]
        design, error = design.reshape(-1, len(beams)), float(np.sqrt((errors**2).sum(axis=-1).mean()))
        prior = np.hypot(error, _MODEL_ERROR) / _LAMP_CHANGE * np.eye(len(beams))
        weights = 1 + np.linalg.lstsq(np.vstack([design, prior]), np.pad(1 - design.sum(axis=1), (0, len(beams))))[0]
        misfit = float(np.sqrt(np.mean((design @ weights - 1) ** 2)))
        if misfit > _MOST_MISFIT + 2 * error or weights.min() < _LEAST_WEIGHT * weights.max():
            raise InputError(
                "the beams do not add up to the light of the sweep. Check that one shutter was open at a time, "
                "and that the sweep was made with this alignment and this dark"
            )
        light = np.where(usable[..., None, None], light * weights, self._feeds[:, None, None, :])
        return (light / np.maximum(light.sum(axis=-1, keepdims=True), 1e-30)).clip(-1, 2), error

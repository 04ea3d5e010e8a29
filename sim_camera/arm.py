"""One telescope's arm: its external path, its light and its delay line."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import count, islice, repeat
from typing import NamedTuple

import numpy as np

from sim_camera.delay_line import DelayLine, slope
from sim_camera.disturbance import coloured, disturbance, oscillator
from sim_camera.scene import Scene
from sim_camera.seeds import seeded
from tracker.config.settings import Settings


class Beam(NamedTuple):
    """Means over a stroke, and changes during it."""

    external_nm: float
    external_change_nm: float
    flux: float  # relative to the scene's
    flux_change: float
    slide_nm: float  # the group delay less the phase delay, from the air that changes


def scintillation(scene: Scene, rate_hz: float, rng: np.random.Generator) -> Iterator[float]:
    """Log-normal, with a mean of 1."""
    memory, value = math.exp(-1 / (scene.scintillation_s * rate_hz)), rng.normal()
    while True:
        if scene.scintillation:
            value = memory * value + math.sqrt(1 - memory**2) * rng.normal()
        yield math.exp(scene.scintillation * value - scene.scintillation**2 / 2)


def coupling(scene: Scene, rate_hz: float, rng: np.random.Generator) -> Iterator[float]:
    """Light into a fibre, with a mean of 1: a steady field plus a Gaussian one."""
    if not scene.speckle:
        return repeat(1.0)
    real, imag = (
        coloured(
            lambda hz: np.exp(-2 * (np.pi * hz * scene.speckle_s) ** 2), math.sqrt(scene.speckle / 2), rate_hz, stream
        )
        for stream in rng.spawn(2)
    )
    steady = math.sqrt(1 - scene.speckle)
    return ((steady + x) ** 2 + y**2 for x, y in zip(real, imag, strict=True))


def slide(scene: Scene, rate_hz: float, rng: np.random.Generator) -> Iterator[float]:
    """Humidity wanders smoothly, as a critically damped oscillator does."""
    mode = [1 / (2 * np.pi * scene.vapour_s), 1.0, scene.vapour_nm]
    vapour = oscillator(mode, rate_hz, rng) if scene.vapour_nm else repeat(0.0)
    return (wet_nm + scene.slide_nm_s * n / rate_hz for n, wet_nm in enumerate(vapour))


class Arm:
    def __init__(
        self, scene: Scene, settings: Settings, index: int, motion: np.random.Generator, light: np.random.Generator
    ) -> None:
        """A baseline's first arm is still, and has no delay line."""
        config, self._scene = settings.config, scene
        self._rate_hz = config.modulation.stroke_hz
        own_rng = seeded(scene.seed, index)  # so that a seed gives the same path on any line
        self.line = DelayLine(scene, config, own_rng) if index in config.moving_telescopes else None
        own = scene.telescopes.get(config.telescope_names[index])
        scene = scene.model_copy(update=own.model_dump(exclude_none=True)) if own else scene
        self._speed_nm = scene.speed_nm_s / self._rate_hz
        self.air_m = scene.air_m if self.line else 0.0
        self._slides = slide(scene, self._rate_hz, own_rng.spawn(1)[0]) if self.line else repeat(0.0)
        paths = disturbance(scene, settings, motion) if self.line else repeat(0.0)
        dark = (any(start <= n / self._rate_hz < start + span for start, span in scene.dropouts) for n in count())
        beam, coupled = scene.beams[index] if scene.beams else 1.0, coupling(scene, self._rate_hz, light)
        fluxes = (beam * flux * (not hidden) for flux, hidden in zip(coupled, dark, strict=True))
        self._dark_strokes, self._jumped_nm = 0, 0.0
        self._stream = zip(paths, fluxes, strict=True)
        first, second = islice(self._stream, 2)
        self._window = deque([first, first, second], 3)

    def block(self, strokes: int) -> None:
        """From now on, as one of the scene's dropouts would."""
        self._dark_strokes = max(self._dark_strokes, strokes)

    def jump(self, by_nm: float) -> None:
        self._jumped_nm += by_nm

    def known_nm(self, stroke: int) -> float:
        """The part of the path that a model foretells."""
        return self._speed_nm * stroke if self.line else 0.0

    def advance(self, stroke: int) -> Beam:
        (path_before, flux_before), (path_nm, flux), (path_after, flux_after) = self._window
        self._window.append(next(self._stream))
        change_nm = slope(path_before, path_nm, path_after) + self.known_nm(1)
        path_nm += self.known_nm(stroke) + self._jumped_nm
        if self._dark_strokes:
            self._dark_strokes -= 1
            return Beam(path_nm, change_nm, 0.0, 0.0, next(self._slides))
        return Beam(path_nm, change_nm, flux, slope(flux_before, flux, flux_after), next(self._slides))

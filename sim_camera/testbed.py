"""The whole simulated instrument, a stroke at a time, with no clock."""

import math
from typing import NamedTuple

import numpy as np

from sim_camera.ccd import Ccd
from sim_camera.delay_line import DelayLine
from sim_camera.disturbance import disturbance
from sim_camera.faults import Injector
from sim_camera.flaws import Flaws
from sim_camera.light import Light
from sim_camera.scene import Scene
from tracker.arrays import Array
from tracker.config.settings import Settings
from tracker.protocol.strokes import strokes_between


class Exposure(NamedTuple):
    stroke: int  # as the camera counts
    counts: Array  # [bin, channel], in the order of time
    delay_line_nm: float | None  # metrology, if the scene has it
    external_nm: float  # the truth
    opd_nm: float


class Testbed:
    """The OPD stands still within a stroke."""

    __test__ = False

    def __init__(self, settings: Settings, scene: Scene, light: Light | None = None) -> None:
        self.scene, self.stroke = scene, 0
        self.light = light if light and scene.flaws == Flaws() else Light(settings, scene.flaws)
        self.delay_line = DelayLine(scene, settings.config)
        motion, noise, self._rng = np.random.default_rng(scene.seed).spawn(3)
        self._external = disturbance(scene, settings, motion)
        self._ccd = Ccd(settings.config, scene.dtype, noise)
        self._rate_hz = settings.config.modulation.stroke_hz
        self._triangle = settings.config.modulation.waveform == "triangle"
        self._twinkle = self._rng.normal()
        self._faults = [Injector(fault, settings.config, self._rng) for fault in scene.faults]
        self._number = 0

    def expose(self) -> Exposure:
        scene, stroke = self.scene, self.stroke
        self.stroke += 1
        external_nm, position_nm = next(self._external), self.delay_line.advance(stroke)
        flux_e = self._flux_e(stroke / self._rate_hz)
        for fault in self._faults:
            fault.begin(stroke)
            position_nm = fault.position(position_nm)
        mean = self.light.mean(external_nm - position_nm, flux_e, scene.visibility)
        for fault in self._faults:
            mean = fault.light(mean, flux_e, external_nm)
        if scene.cosmic_ray_hz:
            for _ in range(self._rng.poisson(scene.cosmic_ray_hz / self._rate_hz)):
                mean.flat[self._rng.integers(mean.size)] += scene.cosmic_ray_e
        interference_e = sum(fault.interference(mean.shape) for fault in self._faults)
        counts = self._ccd.read(mean[::-1] if self._triangle and stroke % 2 else mean, interference_e)
        number, reading_nm = stroke, position_nm
        for fault in self._faults:
            number, counts, reading_nm = fault.number(number), fault.picture(counts), fault.reading(reading_nm)
        self._number = number
        return Exposure(number, counts, reading_nm if scene.metrology else None, external_nm, external_nm - position_nm)

    def obey(self, number: int, setpoint_nm: float) -> None:
        """Pass on the answer to the stroke that the camera gave this number."""
        age = strokes_between(number, self._number) + 1
        self.delay_line.command(self.stroke - 1 - age, setpoint_nm)

    def _flux_e(self, seconds: float) -> float:
        scene = self.scene
        if any(start <= seconds < start + duration for start, duration in scene.dropouts):
            return 0.0
        if not scene.scintillation:
            return scene.flux_e
        memory = math.exp(-1 / (scene.scintillation_s * self._rate_hz))
        self._twinkle = memory * self._twinkle + math.sqrt(1 - memory**2) * self._rng.normal()
        return scene.flux_e * math.exp(scene.scintillation * self._twinkle - scene.scintillation**2 / 2)

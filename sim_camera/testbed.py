"""The whole simulated instrument, a stroke at a time, with no clock."""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from sim_camera.arm import Arm, Beam, scintillation
from sim_camera.ccd import Ccd
from sim_camera.delay_line import slope
from sim_camera.faults import Fault, Injector
from sim_camera.hold_ups import HoldUps
from sim_camera.imager import Imager
from sim_camera.light import Light
from sim_camera.scene import Scene, Slew, Star
from sim_camera.seeds import seeded
from sim_camera.star import light_of_each_baseline, projected_m
from tracker.arrays import Array, Floats
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.times import unix_s
from tracker.protocol.numbering import strokes_between
from tracker.protocol.wire import by_line


class Exposure(NamedTuple):
    """For an array, each length is a list: by baseline for the OPD, and else by telescope."""

    stroke: int  # as the camera counts
    counts: Array  # [bin, channel], [bin, baseline, channel] or images, in the order of time
    delay_line_nm: Any  # metrology, or None
    external_nm: Any  # the truth
    opd_nm: Any
    feedforward_nm: Any = None
    fluxes: Sequence[float] = ()  # of each arm, relative to the scene's
    lost: bool = False  # its frame is never sent
    slides_nm: Sequence[float] = ()  # of each arm, from the air that changes


class Testbed:
    __test__ = False

    def __init__(self, settings: Settings, scene: Scene, light: Light | None = None) -> None:
        """`light` saves making the instrument's again."""
        config = self._config = settings.config
        if unknown := set(scene.telescopes) - (set(config.telescope_names) - {""}):
            raise InputError(
                f"{settings.origin}: simulator.telescopes names {sorted(unknown)}, and array.telescopes does not"
            )
        counts = dict.fromkeys(("visibilities", "phases_rad"), len(config.pairs)) | {"beams": config.telescope_count}
        for name, count in counts.items():
            if (values := getattr(scene, name)) and len(values) != count:
                raise InputError(f"{settings.origin}: simulator.{name} must have {count} values")
        self._start_s = unix_s(scene.start_utc) if scene.start_utc else None
        self._shares = scene.flaws.first_shares(len(config.pairs), config.modulation.bins)
        self.scene, self.stroke, self._number, self._shared_nm = scene, 0, 0, 0.0
        motion, noise, self._rng, speckle, busy = seeded(scene.seed).spawn(5)
        self._hold_ups = HoldUps(scene, busy)
        self.arms = [Arm(scene, settings, index, motion, speckle) for index in range(config.telescope_count)]
        self._settings, self._plain = settings, light
        self.slews = {round(slew.start_s * config.modulation.stroke_hz): slew for slew in scene.slews}
        self.point_at(scene.star, scene.flux_e)
        self.delay_lines = [arm.line for arm in self.arms if arm.line]
        self._ccd, self._pairs, self._is_array = (
            Ccd(config, scene.dtype, noise),
            config.pairs,
            len(self.delay_lines) > 1,
        )
        self._imager = Imager(settings, scene, noise) if scene.image or config.detector.pixel_map else None
        self._twinkles = scintillation(scene, config.modulation.stroke_hz, self._rng)
        first, second = islice(self._twinkles, 2)
        self._twinkle = deque([first, first, second], 3)
        self._faults = [Injector(fault, config, self._rng) for fault in scene.faults]
        if any(slew.star != Star() for slew in scene.slews):
            projected_m(settings, 0.0)  # so that missing stations are refused now, and not at the slew

    @property
    def unix_s(self) -> float:
        """Of the coming stroke."""
        return time.time() if self._start_s is None else self._start_s + self.stroke / self._config.modulation.stroke_hz

    def _slew(self, slew: Slew) -> None:
        self._start_s = self._start_s and self._start_s + slew.skipped_s
        if slew.target:
            self._settings = replace(self._settings, config=self._config.model_copy(update={"target": slew.target}))
        self.point_at(slew.star, self.scene.flux_e if slew.flux_e is None else slew.flux_e)

    def point_at(self, star: Star, flux_e: float) -> None:
        self.scene = self.scene.model_copy(update={"star": star, "flux_e": flux_e})
        air_m = [arm.air_m for arm in self.arms]
        self._lights = light_of_each_baseline(self._settings, self.scene, air_m, self.unix_s, self._plain)
        self.light = self._lights[0]

    def inject(self, fault: Fault) -> None:
        """Add a fault to the scene's. Its start is counted from now."""
        start_s = fault.start_s + self.stroke / self._config.modulation.stroke_hz
        self._faults = [older for older in self._faults if not older.is_over]  # or a long night would crawl
        self._faults.append(Injector(fault.model_copy(update={"start_s": start_s}), self._config, self._rng))

    def expose(self, shared_nm: float = 0.0) -> Exposure:
        """`shared_nm` is a path that this baseline has in common with another."""
        if slew := self.slews.get(self.stroke):
            self._slew(slew)
        scene, stroke, faults = self.scene, self.stroke, self._faults
        self.stroke += 1
        beams = [arm.advance(stroke) for arm in self.arms]
        if shared_nm:
            beams[-1] = beams[-1]._replace(
                external_nm=beams[-1].external_nm + shared_nm,
                external_change_nm=beams[-1].external_change_nm + shared_nm - (self._shared_nm or shared_nm),
            )
        self._shared_nm = shared_nm
        positions_nm = [arm.line.advance(stroke) if arm.line else 0.0 for arm in self.arms]
        for fault in faults:
            fault.begin(stroke)
            positions_nm[fault.telescope] = fault.position(positions_nm[fault.telescope])
        residuals_nm = [beam.external_nm - position for beam, position in zip(beams, positions_nm, strict=True)]
        opds_nm = [residuals_nm[second] - residuals_nm[first] for first, second in self._pairs]
        backward = self._config.modulation.waveform == "triangle" and stroke % 2 == 1
        counts = self._read([self._light(index, beams, opd_nm, backward) for index, opd_nm in enumerate(opds_nm)])
        self._twinkle.append(next(self._twinkles))
        self._number = stroke
        if scene.metrology_sampled:
            positions_nm = [
                nm + getattr(arm.line, "ahead_nm", 0.0) for nm, arm in zip(positions_nm, self.arms, strict=True)
            ]
        for fault in faults:
            self._number, positions_nm[fault.telescope] = (
                fault.number(self._number),
                fault.reading(positions_nm[fault.telescope]),
            )
        fed_nm = [arm.known_nm(stroke + self._config.control.delay_strokes) for arm in self.arms]
        is_read = scene.metrology and (scene.metrology_share == 1 or self._rng.random() < scene.metrology_share)
        lengths = (
            positions_nm if is_read else None,
            [beam.external_nm for beam in beams],
            opds_nm,
            fed_nm if scene.feedforward else None,
        )
        fluxes = [beam.flux for beam in beams]
        reading, external, opd, fed = lengths if self._is_array else (values and values[-1] for values in lengths)
        lost = any(fault.loses("lost_frames") for fault in faults)
        return Exposure(
            self._number, counts, reading, external, opd, fed, fluxes, lost, [beam.slide_nm for beam in beams]
        )

    def _light(self, baseline: int, beams: list[Beam], opd_nm: float, backward: bool) -> tuple[Floats, Floats | float]:
        """Mean electrons and interference, in the order of time."""
        scene, (first, second) = self.scene, self._pairs[baseline]
        one, other, faults = (
            beams[first],
            beams[second],
            [fault for fault in self._faults if fault.baseline == baseline],
        )
        share = (one.flux + other.flux) / 2
        flux_e = scene.flux_e * self._twinkle[1] * share
        contrast = scene.visibilities[baseline] if scene.visibilities else scene.visibility
        if scene.contrast_drift:
            cycles = self.unix_s / scene.contrast_drift_s + baseline / len(self._pairs)
            contrast *= 1 - scene.contrast_drift * math.sin(math.pi * cycles) ** 2
        first_share = self._shares[baseline] if scene.flaws.share_scatter else 0.5
        one_e, other_e = (scene.flux_e * self._twinkle[1] * beam.flux for beam in (one, other))
        one_e, other_e = one_e * first_share, other_e * (1 - first_share)
        visibility = 2 * contrast * (one_e * other_e) ** 0.5 / (one_e + other_e) if flux_e else 0.0
        travel_nm = rise = 0.0
        if scene.within_stroke and share:
            first_nm, second_nm = (
                beams[t].external_change_nm - getattr(self.arms[t].line, "moving_nm", 0.0) for t in (first, second)
            )
            travel_nm = second_nm - first_nm
            rise = slope(*self._twinkle) / self._twinkle[1] + (one.flux_change + other.flux_change) / (2 * share)
        sign = -1 if backward else 1
        slide_nm = other.slide_nm - one.slide_nm
        if scene.phases_rad:  # a slide turns all channels alike
            slide_nm -= scene.phases_rad[baseline] / self.light.middle_k
        mean = self._lights[baseline].mean(opd_nm, one_e + other_e, visibility, sign * travel_nm, sign * rise, slide_nm)
        for fault in faults:
            mean = fault.light(mean, flux_e, other.external_nm - one.external_nm)
        self._add_cosmic_rays(mean)
        return mean[::sign], sum(fault.interference(mean.shape) for fault in faults)

    def _read(self, lights: list[tuple[Floats, Floats | float]]) -> Array:
        if self._imager:
            images = self._imager.read(*np.stack([np.broadcast_arrays(*light) for light in lights], axis=2))
            for fault in self._faults:
                images = fault.picture(images)
            return images
        means, pickups = zip(*lights, strict=True)
        pickup = np.array([np.broadcast_to(own, means[0].shape) for own in pickups]) if self._faults else 0.0
        pictures = self._ccd.read(np.array(means), pickup)  # in one go, since each draw has a large overhead
        for fault in self._faults:
            pictures[fault.baseline] = fault.picture(pictures[fault.baseline])
        return np.ascontiguousarray(pictures.swapaxes(0, 1)) if self._is_array else pictures[0]

    def _add_cosmic_rays(self, mean: Floats) -> None:
        if self.scene.cosmic_ray_hz:
            for _ in range(
                self._rng.poisson(self.scene.cosmic_ray_hz / self._config.modulation.stroke_hz / len(self._pairs))
            ):
                mean.flat[self._rng.integers(mean.size)] += self.scene.cosmic_ray_e

    def obey(self, number: int, setpoints_nm: Sequence[float], forecasts_nm: Sequence[Sequence[float]] = ()) -> None:
        """Pass on the answer to the stroke that the camera gave this number, with a value for each line."""
        if any(fault.loses("lost_corrections") for fault in self._faults):
            return
        stroke = self.stroke - 2 - strokes_between(number, self._number)
        for answered, setpoints, forecasts in self._hold_ups.pass_on((stroke, setpoints_nm, forecasts_nm)):
            for index, line in enumerate(self.delay_lines):
                line.command(answered, setpoints[index], forecasts[index] if forecasts else ())

    def follow(self, correction: dict[str, Any]) -> None:
        """The same from a message. One that is no correction for these lines is ignored."""
        try:
            setpoints, _, forecasts = by_line(correction)
            if len(setpoints) == len(self.delay_lines) and math.isfinite(sum(setpoints) + sum(map(sum, forecasts))):
                self.obey(int(correction["stroke"]), setpoints, forecasts)
        except (KeyError, TypeError, ValueError, IndexError):
            return

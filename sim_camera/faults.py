"""Faults of cameras, modulators, delay lines and metrology, which a scene can inject."""

import math
from collections import deque
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tracker.arrays import Array, Floats
from tracker.config.schema import Config, Section, key

# Each kind's usual size, and what the size means.
KINDS: dict[str, tuple[float, str]] = {
    "frozen_picture": (1, "The camera resends a ring of this many old pictures"),
    "late_pictures": (1, "Pictures arrive this many strokes behind the metrology"),
    "bin_slip": (1, "Each stroke starts this many bins early"),
    "reversed_channels": (0, "The channels come in reverse"),
    "reversed_bins": (0, "The bins come in reverse"),
    "transposed": (0, "The counts come channel by channel"),
    "pickup": (0.5, "A tone of this many electrons, at `hz`, in every channel"),
    "laser_leak": (10, "Light of 632.8 nm with a fringe of its own, this many times the flux, in `channel`"),
    "flickering_pixel": (100, "The bias of `channel` flips by this many electrons, about once a stroke"),
    "dead_channel": (0, "`channel` reads only its bias"),
    "counter_wrap": (16, "The stroke counter has this many bits, and wraps at the fault's start"),
    "counter_wrap_to_one": (16, "The same, but it goes on from 1, as a GigE camera's does"),
    "counter_glitch": (31, "One frame's counter has this bit flipped"),
    "camera_restart": (0, "The counter begins again from 0"),
    "lost_frames": (1, "This share of the frames is never sent"),
    "lost_corrections": (1, "This share of the corrections reaches no line"),
    "modulator_stopped": (0, "The modulator stands in the middle of its stroke"),
    "line_gain": (0.98, "The line moves this share of its setpoint; the metrology is true"),
    "wrong_sign": (0, "The line moves against its setpoint, and reports the setpoint"),
    "line_stuck": (0, "The line stands still"),
    "metrology_jump": (316.4, "The reading gains this many nm"),
    "metrology_gain": (1.02, "The reading is multiplied by this"),
    "metrology_drift": (50, "The reading gains this many nm a second"),
    "metrology_noise": (200, "The reading has this much noise, in nm rms"),
    "metrology_late": (1, "The reading is this many strokes old"),
    "metrology_frozen": (0, "The reading stands still"),
}
_COUNTS = {"frozen_picture": (1, 1000), "late_pictures": (1, 64), "metrology_late": (1, 64)}
_RANGES = _COUNTS | {
    "counter_wrap": (8, 62),
    "counter_wrap_to_one": (8, 62),
    "counter_glitch": (0, 61),
    "lost_frames": (0, 1),
    "lost_corrections": (0, 1),
    "laser_leak": (0, math.inf),
    "metrology_noise": (0, math.inf),
}
_LASER_K, _LASER_VISIBILITY = 2 * math.pi / 632.8, 0.9


class Fault(Section):
    kind: Literal[tuple(KINDS)] = key(..., "What goes wrong")  # type: ignore[valid-type]
    start_s: float = key(0.0, "When it begins", ge=0, le=1e9)
    seconds: Annotated[float, Field(gt=0, le=1e9)] | None = key(None, "How long it lasts; by default for good")
    size: Annotated[float, Field(ge=-1e6, le=1e6)] | None = key(None, "In place of the kind's usual size")
    channel: int = key(0, "For a fault of one channel", ge=0)
    baseline: int = key(0, "For a fault of the camera, in an array", ge=0)
    telescope: int = key(-1, "For a fault of a line or its metrology, in an array; by default the last", ge=-1)
    hz: float = key(1020.0, "For pickup", ge=0, le=1e9)

    @model_validator(mode="after")
    def _sized(self) -> Self:
        low, high = _RANGES.get(self.kind, (-math.inf, math.inf))
        if self.size is not None and not low <= self.size <= high:
            raise ValueError(f"the size of {self.kind} must be from {low:g} to {high:g}")
        return self


class Injector:
    """One fault at work. Each method takes a true value, and returns it as the fault leaves it."""

    def __init__(self, fault: Fault, config: Config, rng: np.random.Generator) -> None:
        self._fault, self._rng, modulation = fault, rng, config.modulation
        self._size = KINDS[fault.kind][0] if fault.size is None else fault.size
        self._rate_hz, self._channel = modulation.stroke_hz, fault.channel % config.instrument.channel_count
        moving = config.moving_telescopes
        self.baseline, self.telescope = fault.baseline % len(config.pairs), moving[fault.telescope % len(moving)]
        self._first = round(fault.start_s * self._rate_hz)
        self._end = self._first + (fault.seconds or math.inf) * self._rate_hz
        self._times = np.arange(modulation.bins) / modulation.bins
        self._sweep_nm = (self._times - self._times.mean()) * modulation.stroke_nm
        self._pictures: deque[Array] = deque(maxlen=int(self._size) + 1 if fault.kind in _COUNTS else 2)
        self._readings: deque[float] = deque(maxlen=self._pictures.maxlen)
        self._held_nm, self._flipped, self._stroke = math.nan, 0, 0
        self._kind: str | None = None  # while it is at work

    def begin(self, stroke: int) -> None:
        self._stroke, self._kind = stroke, self._fault.kind if self._first <= stroke < self._end else None

    @property
    def is_over(self) -> bool:
        """A counter that has wrapped or restarted stays so."""
        return self._stroke >= self._end and not self._fault.kind.startswith(("counter", "camera"))

    def _hold(self, value_nm: float) -> float:
        self._held_nm = value_nm if math.isnan(self._held_nm) else self._held_nm
        return self._held_nm

    def position(self, position_nm: float) -> float:
        if self._kind == "line_stuck":
            return self._hold(position_nm)
        return position_nm * {"line_gain": self._size, "wrong_sign": -1.0}.get(self._kind or "", 1.0)

    def reading(self, reading_nm: float) -> float:
        self._readings.append(reading_nm)
        match self._kind:
            case "wrong_sign":
                return -reading_nm
            case "metrology_jump":
                return reading_nm + self._size
            case "metrology_gain":
                return reading_nm * self._size
            case "metrology_drift":
                return reading_nm + self._size * (self._stroke - self._first) / self._rate_hz
            case "metrology_noise":
                return reading_nm + self._rng.normal(0, self._size)
            case "metrology_late":
                return self._readings[0]
            case "metrology_frozen":
                return self._hold(reading_nm)
        return reading_nm

    def light(self, mean_e: Floats, flux_e: float, external_nm: float) -> Floats:
        """[bin, channel], changed in place."""
        if self._kind == "laser_leak":
            fringe = _LASER_VISIBILITY * np.sin(_LASER_K * (self._sweep_nm - external_nm))
            mean_e[:, self._channel] += self._size * flux_e * (1 + fringe)
        elif self._kind == "dead_channel":
            mean_e[:, self._channel] = 0
        elif self._kind == "modulator_stopped":
            mean_e[:] = mean_e[len(mean_e) // 2]
        return mean_e

    def interference(self, shape: tuple[int, ...]) -> Floats | float:
        """Electrons that the electronics add, [bin, channel]."""
        if self._kind == "pickup":
            return self._size * np.sin(
                2 * np.pi * self._fault.hz * (self._stroke + self._times[:, None]) / self._rate_hz + 1
            )
        if self._kind != "flickering_pixel":
            return 0.0
        extra, flips = (
            np.zeros(shape),
            self._flipped + np.cumsum(self._rng.random(len(self._times)) < 1 / len(self._times)),
        )
        extra[:, self._channel], self._flipped = self._size * (flips % 2), int(flips[-1] % 2)
        return extra

    def picture(self, counts: Array) -> Array:
        pictures = self._pictures
        if self._kind == "frozen_picture" and len(pictures) > 1:
            ring = min(int(self._size), len(pictures))
            return pictures[len(pictures) - ring + (self._stroke - self._first) % ring].copy()
        pictures.append(counts.copy())
        match self._kind:
            case "late_pictures":
                return pictures[0].copy()
            case "bin_slip":
                start = -int(self._size) % len(counts)
                return np.concatenate([pictures[0], counts])[start or len(counts) :][: len(counts)]
            case "reversed_channels":
                return counts[:, ::-1].copy()
            case "reversed_bins":
                return counts[::-1].copy()
            case "transposed":
                return counts.T.reshape(counts.shape)
        return counts

    def loses(self, kind: str) -> bool:
        """Whether this stroke's frame or correction is lost."""
        return self._kind == kind and self._rng.random() < self._size

    def number(self, number: int) -> int:
        since = self._stroke - self._first
        match self._fault.kind:
            case "counter_wrap":
                return int(since % 2 ** int(self._size))
            case "counter_wrap_to_one":
                return int(1 + since % (2 ** int(self._size) - 1))
            case "counter_glitch" if since == 0:
                return number ^ 1 << int(self._size)
            case "camera_restart" if since >= 0:
                return since
        return number

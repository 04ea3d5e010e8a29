"""A delay line with latency, mechanics and travel, which follows a forecast when it hears nothing new."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from sim_camera.mechanics import mechanics
from sim_camera.scene import Scene
from tracker.config.schema import Config

_SETTLED_SHARE = 0.5  # of what a lagging line still has to go


def slope(before: float, now: float, after: float) -> float:
    """The change during a stroke: that of a smooth path, and none beside a step."""
    come, go = now - before, after - now
    return 0.0 if come * go <= 0 else come if abs(come) < abs(go) else go


class DelayLine:
    def __init__(self, scene: Scene, config: Config, rng: np.random.Generator) -> None:
        self._delay = scene.delay_strokes or config.control.delay_strokes
        response = scene.response or [1.0]
        self._response = [value / sum(response) for value in response]
        self._follow = 1 - math.exp(-2 * math.pi * (scene.bandwidth_hz or math.inf) / config.modulation.stroke_hz)
        self._stages = mechanics(scene, config.modulation.stroke_hz, rng)
        self._travel_nm = scene.travel_nm or math.inf
        self._pending: deque[tuple[int, Sequence[float]]] = deque()
        self._plan: tuple[int, Sequence[float]] = (0, [0.0])  # its first stroke, and a setpoint for each from there
        self._in_force = deque([0.0] * len(response), len(response))
        self._position_nm = self._lagged_nm = 0.0
        self.moving_nm = 0.0  # during this stroke
        self.ahead_nm = 0.0  # of its mean position, late in this stroke
        self.late = 0  # setpoints that came after the stroke they were for had begun

    def command(self, answered_stroke: int, setpoint_nm: float, forecast_nm: Sequence[float] = ()) -> None:
        self._pending.append((answered_stroke + self._delay, [setpoint_nm, *forecast_nm]))

    def advance(self, stroke: int) -> float:
        """The mean position during this stroke."""
        # One from far ahead answers an earlier run of the camera.
        while self._pending and not stroke < self._pending[0][0] <= stroke + self._delay:
            self._plan = self._pending.popleft()
            self.late += self._plan[0] < stroke
        before_nm = self._position_nm
        self._in_force.appendleft(_planned_nm(self._plan, stroke))
        wanted_nm = sum(weight * value for weight, value in zip(self._response, self._in_force, strict=True))
        reached_nm = lagged_nm = self._lagged_nm = wanted_nm + (1 - self._follow) * (self._lagged_nm - wanted_nm)
        for stage in self._stages:
            reached_nm = stage(reached_nm)
        self._position_nm = min(max(reached_nm, -self._travel_nm), self._travel_nm)
        # It moves during a stroke as far as it follows a forecast, or still lags. Otherwise it steps between strokes.
        ahead_nm = _planned_nm(self._plan, stroke + 1) - lagged_nm
        self.moving_nm = slope(before_nm, self._position_nm, self._position_nm + ahead_nm)
        self.ahead_nm = _SETTLED_SHARE * (wanted_nm - lagged_nm)
        return self._position_nm


def _planned_nm(plan: tuple[int, Sequence[float]], stroke: int) -> float:
    first, setpoints_nm = plan
    return setpoints_nm[min(max(stroke - first, 0), len(setpoints_nm) - 1)]

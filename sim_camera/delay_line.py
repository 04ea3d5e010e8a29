"""A delay line with latency, bandwidth and travel."""

import math
from collections import deque

from sim_camera.scene import Scene
from tracker.config.schema import Config


class DelayLine:
    def __init__(self, scene: Scene, config: Config) -> None:
        self._delay = scene.delay_strokes or config.control.delay_strokes
        response = scene.response or [1.0]
        self._response = [value / sum(response) for value in response]
        self._follow = 1 - math.exp(-2 * math.pi * (scene.bandwidth_hz or math.inf) / config.modulation.stroke_hz)
        self._travel_nm = scene.travel_nm or math.inf
        self._pending: deque[tuple[int, float]] = deque()
        self._in_force = deque([0.0] * len(response), len(response))
        self._position_nm = 0.0
        self.late = 0  # setpoints that came after the stroke they were for had begun

    def command(self, answered_stroke: int, setpoint_nm: float) -> None:
        self._pending.append((answered_stroke + self._delay, setpoint_nm))

    def advance(self, stroke: int) -> float:
        """The position during this stroke."""
        setpoint_nm = self._in_force[0]
        # One from far ahead answers an earlier run of the camera.
        while self._pending and not stroke < self._pending[0][0] <= stroke + self._delay:
            due, setpoint_nm = self._pending.popleft()
            self.late += due < stroke
        self._in_force.appendleft(setpoint_nm)
        wanted_nm = sum(weight * value for weight, value in zip(self._response, self._in_force, strict=True))
        lagged_nm = wanted_nm + (1 - self._follow) * (self._position_nm - wanted_nm)
        self._position_nm = min(max(lagged_nm, -self._travel_nm), self._travel_nm)
        return self._position_nm

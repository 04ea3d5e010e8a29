"""Taking a guide tracker's corrections as feed-forward."""

import time
from typing import Any

import numpy as np
import zmq

from tracker import limits
from tracker.arrays import Floats
from tracker.config.settings import Settings
from tracker.protocol import wire
from tracker.service.sockets import Sockets
from tracker.service.subscription import Subscription

_QUEUE = 2000
_LOST_STROKES = 64  # with no correction: a shorter gap is bridged by the forecast, and then made good
# For the guide's answer to the same stroke, which races this camera's frame.
_WAIT_STROKES, _LONGEST_WAIT_S = 0.5, 0.002
_NAP_S = 3e-5  # the guide may be waiting for this CPU
_WRAP = 2**16  # the narrowest counter


class Guide:
    """Its path changes only while the guide tracks, so that neither losing it nor finding it again is a jump."""

    def __init__(self, sockets: Sockets, settings: Settings) -> None:
        config = settings.config
        key = config.feedforward.guide_key
        self.subscription = Subscription(
            sockets, str(config.feedforward.corrections), settings.path(key) if key else None, _QUEUE
        )
        self._gain, self._wait_s = (
            config.feedforward.gain,
            min(_WAIT_STROKES / config.modulation.stroke_hz, _LONGEST_WAIT_S),
        )
        self._path_nm = np.zeros(len(config.moving_telescopes))
        self._used: dict[str, Any] | None = None  # the newest correction that is not ahead of the camera
        self._waiting: dict[str, Any] | None = None  # the first that is
        self._last_nm: Floats | None = None
        self.problem: str | None = "silent"
        self.coming_nm: list[list[float]] = []  # [line][stroke]: the path's further changes, by the guide's forecast

    def path_nm(self, stroke: int, wait: bool) -> Floats:
        """One value for each line."""
        self._catch_up(stroke, time.monotonic() + self._wait_s * (wait and self.problem != "silent"))
        age = _LOST_STROKES if self._used is None else (stroke - self._used["stroke"]) % _WRAP
        plans_nm = None
        if self._used is None or age >= _LOST_STROKES:
            self.problem, self._used = "silent", None
        elif self._used.get("state") != "tracking":
            self.problem = "not tracking"
        else:
            plans_nm = self._plans_nm(self._used, age)
            self.problem = "its corrections are for other lines" if plans_nm is None else None
        now_nm = None if plans_nm is None else plans_nm[:, 0]
        self.coming_nm = [] if plans_nm is None else (self._gain * (plans_nm[:, 1:] - plans_nm[:, :1])).tolist()
        if now_nm is not None and self._last_nm is not None:
            self._path_nm = self._path_nm + self._gain * (now_nm - self._last_nm)
        self._last_nm = now_nm
        return self._path_nm

    def _catch_up(self, stroke: int, deadline_s: float) -> None:
        socket = self.subscription.socket
        for _ in range(_QUEUE):
            if self._waiting:
                if 0 < (self._waiting["stroke"] - stroke) % _WRAP < _QUEUE:
                    return
                self._used, self._waiting = self._waiting, None
                if self._used["stroke"] == stroke:
                    return
            while not socket.get(zmq.EVENTS):
                if time.monotonic() >= deadline_s:
                    return
                time.sleep(_NAP_S)
            message = wire.unpack(socket.recv_multipart()[0]) or {}
            self._waiting = message if type(message.get("stroke")) is int else None

    def _plans_nm(self, correction: dict[str, Any], age: int) -> Floats | None:
        """[line, stroke], from the one that this answer serves."""
        try:
            setpoints, _, forecasts = wire.by_line(correction)
            plans = np.array([[now, *coming] for now, coming in zip(setpoints, forecasts, strict=True)], float)
        except (KeyError, TypeError, ValueError):
            return None
        if plans.ndim != 2 or len(plans) != len(self._path_nm) or not np.abs(plans).max() <= limits.FEEDFORWARD_NM:
            return None
        return plans[:, min(age, plans.shape[1] - 1) : age + limits.FORECAST_STROKES + 1]

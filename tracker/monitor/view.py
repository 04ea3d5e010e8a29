"""What the page shows: the daemon's status, warnings and changes of state, and the histories."""

import math
import threading
import time
from collections import deque
from typing import Any

import numpy as np

from tracker import limits
from tracker.acquisition.symptoms import SYMPTOMS
from tracker.averaging.closure import band_closures
from tracker.monitor.history import History, rounded
from tracker.monitor.trends import Trends

MOST_BASELINES = math.comb(limits.TELESCOPES, 2)
_CHANGES = 12
_GONE_S = 1.0


class View:
    """One thread adds messages, and others take snapshots."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._heard_s = -math.inf
        self._status: dict[str, Any] = {}
        self._changes: deque[dict[str, Any]] = deque(maxlen=_CHANGES)
        self._histories: dict[tuple[str, ...], History] = {}
        self._trends = Trends()
        self._closures: dict[str, Any] | None = None

    def add(self, message: dict[str, Any]) -> None:
        """Raises KeyError, TypeError or ValueError for a message that is not a tracker's."""
        with self._lock:
            if message["type"] == "status":
                if message.get("uptime_s", 0) < self._status.get("uptime_s", 0):  # it may now be another array
                    self._closures = None
                self._status, self._heard_s = message | {"stroke_hz": float(message["stroke_hz"])}, time.monotonic()
                self._trends.add(message, self._heard_s)
            elif message["type"] == "state":
                self._changes.appendleft(message | {"t_ms": round(1000 * time.time())})
            elif message["type"] == "closure":
                self._closures = _closures(message)
            else:
                if (names := tuple(message.get("baseline", ()))) not in self._histories:
                    if len(self._histories) > MOST_BASELINES:  # another daemon has taken the endpoint
                        self._histories.clear()
                    self._histories[names] = History()
                self._histories[names].add(message)

    def snapshot(self, baseline: int = 0, seconds: float = 1.0) -> dict[str, Any]:
        with self._lock:
            status, connected = self._status, time.monotonic() - self._heard_s < _GONE_S
            pairs = [tuple(own["baseline"]) for own in status.get("baselines", ())] or [()]
            history = self._histories.get(pairs[baseline % len(pairs)]) or History()
            return {
                "connected": connected,
                "status": status,
                "warnings": list(map(_warning, status.get("warnings", ()), status.get("advice", ()))),
                "changes": list(self._changes),
                "trends": self._trends.snapshot(seconds, self._heard_s),
                "closures": self._closures,
                **history.snapshot(seconds, status.get("stroke_hz", 1000.0)),
            }


def _warning(name: str, advice: str) -> dict[str, str]:
    """The advice in its parts. That of a daemon of another release may have to stay whole."""
    remedy = SYMPTOMS[name].remedy if name in SYMPTOMS and advice.endswith(SYMPTOMS[name].remedy) else ""
    return {"name": name, "cause": advice.removeprefix(f"{name}: ").removesuffix(remedy).strip(), "remedy": remedy}


def _closures(message: dict[str, Any]) -> dict[str, Any]:
    means_rad, sigmas_rad = band_closures(message)
    return {
        "names": ["–".join(corners) for corners in message["triangles"]],
        "flagged": [bool(flags) for flags in message["flags"]],
        "mean_deg": rounded(np.degrees(means_rad), 2),
        "sigma_deg": rounded(np.degrees(sigmas_rad), 2),
        "channels_deg": rounded(np.degrees(np.array(message["phase_rad"], float)), 1),
    }

"""What the page shows: the daemon's status and changes of state, and each baseline's history."""

import math
import threading
import time
from collections import deque
from typing import Any

from tracker import limits
from tracker.monitor.history import History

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

    def add(self, message: dict[str, Any]) -> None:
        """Raises KeyError, TypeError or ValueError for a message that is not a tracker's."""
        with self._lock:
            if message["type"] == "status":
                self._status, self._heard_s = message | {"stroke_hz": float(message["stroke_hz"])}, time.monotonic()
            elif message["type"] == "state":
                self._changes.appendleft(message | {"t_ms": round(1000 * time.time())})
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
            shown = history.snapshot(seconds, status.get("stroke_hz", 1000.0))
            return {"connected": connected, "status": status, "changes": list(self._changes), **shown}

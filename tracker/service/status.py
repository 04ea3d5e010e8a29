"""What the helper knows of the loop: the source of status, health and metrics."""

import math
import threading
import time
from collections import Counter, deque
from dataclasses import asdict
from typing import Any

import numpy as np

from tracker import __version__
from tracker.acquisition.states import NAMES, Reason, State
from tracker.acquisition.warnings import explain
from tracker.arrays import Array
from tracker.averaging.average import band_means
from tracker.config.schema import Config
from tracker.protocol import wire
from tracker.protocol.counters import Counters
from tracker.service.link import Batch

LATENCY_BOUNDS_S = (10e-6, 20e-6, 35e-6, 50e-6, 75e-6, 100e-6, 200e-6, 500e-6, 1e-3, 2e-3, 10e-3, 0.1)
_RECENT_S = 1.0
SILENT_S = 0.5


class Status:
    """One thread updates it, and others read it, under `lock`."""

    def __init__(self, config: Config) -> None:
        self.lock = threading.RLock()
        self.config = config
        self.counters = Counters()
        self.changes: Counter[str] = Counter(dict.fromkeys(map(str, Reason), 0))
        self.commands: Counter[str] = Counter(accepted=0, refused=0)
        self.state_strokes = np.zeros(len(State), np.int64)
        self.lock_losses = 0
        self.latency_counts = np.zeros(len(LATENCY_BOUNDS_S) + 1, np.int64)
        self.latency_sum_s = 0.0
        self.average: dict[str, Any] = {}
        self.average_warnings: dict[str, str] = {}
        self.averages: Counter[str] = Counter(good=0, flagged=0)
        self.averages_dropped = 0
        self.recorder: dict[str, Any] = {"recording": None, "strokes_recorded": 0, "strokes_not_recorded": 0}
        self._loop: dict[str, Any] = {
            "state": NAMES[State.HOLDING if config.control.closed else State.OPEN],
            "stroke": None,
            "setpoint_nm": None,
            "offset_nm": 0.0,
            "controller": "integrator",
            "measured_delay_strokes": None,
            "noise_scale": 1.0,
            "stroke_s": -math.inf,
            "frame_s": -math.inf,
            "warnings": {},
            "obstacle": None,
            "sweep_homes_nm": None,
        }
        self._heard_s = -math.inf
        self._started_s = time.monotonic()
        self._recent: deque[tuple[float, Array]] = deque()

    @property
    def ready(self) -> bool:
        return self._heard_s > 0

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._heard_s > SILENT_S

    @property
    def sweeping(self) -> bool:
        return self._loop["sweep_homes_nm"] is not None

    @property
    def camera_is_idle(self) -> bool:
        return self._is_overdue("stroke_s")

    def update(self, batch: Batch, samples: Array) -> None:
        with self.lock:
            self._heard_s = now_s = time.monotonic()
            self._loop, self.counters = batch.status, batch.counters
            self._recent.append((now_s, samples))
            while self._recent[0][0] < now_s - max(_RECENT_S, 3 / self.config.modulation.stroke_hz):
                self._recent.popleft()
            if batch.latencies_s:
                bins = np.searchsorted(LATENCY_BOUNDS_S, batch.latencies_s)
                self.latency_counts += np.bincount(bins, minlength=len(self.latency_counts))
                self.latency_sum_s += sum(batch.latencies_s)
            self.state_strokes += np.bincount(samples["state"], minlength=len(State))
            for _, before, _, reason in batch.changes:
                self.changes[reason] += 1
                self.lock_losses += is_lock_loss(before, reason)

    def problem(self) -> str | None:
        """Why the daemon is not healthy, if it is not."""
        if not self.ready:
            return "starting"
        if self.stalled:
            return "the loop has stalled"
        if self._is_overdue("frame_s"):
            return "the camera is silent" + (f" ({why})" if (why := self._loop["obstacle"]) else "")
        return "frames arrive, and make no valid stroke" if self._is_overdue("stroke_s") else None

    def _is_overdue(self, key: str) -> bool:
        """A loop that is starting or has stalled knows nothing of the camera."""
        heard = self.ready and not self.stalled
        return heard and time.monotonic() - self._loop[key] > max(SILENT_S, 3 / self.config.modulation.stroke_hz)

    def warnings(self) -> dict[str, str]:
        """Each name, with its detail."""
        rejecting = self._is_overdue("stroke_s") and not self._is_overdue("frame_s")
        return dict(self.average_warnings | self._loop["warnings"] | ({"frames_rejected": ""} if rejecting else {}))

    def summary(self) -> dict[str, Any]:
        with self.lock:
            now_s, loop, recent = time.monotonic(), dict(self._loop), list(self._recent)
            counters, problem, silent = asdict(self.counters), self.problem(), self._is_overdue("frame_s")
            warnings = self.warnings()
        age_s = now_s - loop.pop("stroke_s")
        del loop["frame_s"], loop["obstacle"]
        counters["averages_dropped"] += self.averages_dropped
        measures: dict[str, float | None] = {"stroke_rate_hz": 0.0, "snr": 0.0, "flux_e": None, "residual_nm": None}
        if not problem and len(recent) > 1 and len(samples := np.concatenate([part for _, part in recent[1:]])):
            opd = samples["opd_nm"][np.isfinite(samples["opd_nm"])] - loop["offset_nm"]
            measures = {
                "stroke_rate_hz": len(samples) / max(recent[-1][0] - recent[0][0], 1e-3),
                "snr": wire.finite(samples["snr"].mean()),
                "flux_e": wire.finite(samples["flux_e"].mean()),
                "residual_nm": wire.finite(np.sqrt(np.mean(opd**2))) if len(opd) else None,
            }
        return {
            "name": self.config.service.name,
            "version": __version__,
            "uptime_s": now_s - self._started_s,
            "healthy": problem is None,
            "problem": problem,
            "camera_silent": silent,
            "frame_age_s": wire.finite(age_s),
            **loop,
            "warnings": sorted(warnings),
            "advice": [explain(name, detail) for name, detail in sorted(warnings.items())],
            **measures,
            "v2": band_means(self.average)[1] if self.average else None,
            **{key: self.average.get(key) for key in ("delay_nm", "misfit_nm")},
            "delay_sigma_nm": self.average.get("opd_sigma_nm"),
            "flags": self.average.get("flags", []),
            "lock_losses": self.lock_losses,
            "slips": self.changes[Reason.SLIPPED],
            **counters,
            **self.recorder,
            "control": self.config.control.model_dump(
                include={"kind", "gain", "delay_strokes", "limit_nm", "max_step_nm", "forecast_strokes"}
            ),
            "stroke_hz": self.config.modulation.stroke_hz,
        }


def is_lock_loss(before: str, reason: str) -> bool:
    """Leaving `tracking` other than by command."""
    return before == NAMES[State.TRACKING] and reason not in (Reason.OPENED, Reason.COMMANDED, Reason.SWEEP)

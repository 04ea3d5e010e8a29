"""What the helper knows of the loop: the source of status, health and metrics."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from tracker import __version__
from tracker.acquisition.states import NAMES, URGENCY, Reason, State, overall
from tracker.acquisition.symptoms import causes_first, explain
from tracker.arrays import Array
from tracker.averaging.average import band_means, beam_means
from tracker.config.schema import Config
from tracker.core.samples import SAMPLE
from tracker.protocol import wire
from tracker.protocol.counters import Counters
from tracker.service.link import Batch
from tracker.service.pulse import FRAME, REPORT, STROKE, shared_pulse

LATENCY_BOUNDS_S = (10e-6, 20e-6, 35e-6, 50e-6, 75e-6, 100e-6, 200e-6, 500e-6, 1e-3, 2e-3, 10e-3, 0.1)
_RECENT_S = 1.0
SILENT_S = 0.5
_MOST_BUSY_S = 5.0  # an average can keep a starved helper from listening for a second or two; longer is a fault
STALLED = "the loop has stalled"
_URGENCY = np.array(URGENCY)


class Status:
    """One thread updates it, and others read it, under `lock`."""

    def __init__(
        self, config: Config, pulse: "memoryview[float] | None" = None, losses: Callable[[], list[str]] = list
    ) -> None:
        """`losses` gives a sentence for each thing that is not reaching the disk."""
        self._losses = losses
        self.lock = threading.RLock()
        self.config, self._pulse = config, pulse or shared_pulse()
        self.counters = Counters()
        self.changes: Counter[str] = Counter(dict.fromkeys(map(str, Reason), 0))
        self.commands: Counter[str] = Counter(accepted=0, refused=0)
        self.state_strokes = np.zeros(len(State), np.int64)
        self.lock_losses = 0
        self.latency_counts = np.zeros(len(LATENCY_BOUNDS_S) + 1, np.int64)
        self.latency_sum_s = 0.0
        self.last_averages: list[dict[str, Any]] = [{} for _ in config.pairs]
        self.last_closure: dict[str, Any] | None = None
        self.average_warnings: dict[str, str] = {}
        self.averages: Counter[str] = Counter(good=0, flagged=0)
        self.averages_dropped = 0
        self.recorder: dict[str, Any] = {"recording": None, "strokes_recorded": 0, "strokes_not_recorded": 0}
        self._loop: dict[str, Any] = {
            "state": NAMES[State.HOLDING if config.control.closed else State.OPEN],
            "stroke": None,
            "setpoint_nm": None,
            "offset_nm": 0.0,
            "line_error_nm": None,
            "controller": "integrator",
            "measured_delay_strokes": None,
            "noise_scale": 1.0,
            "warnings": {},
            "obstacle": None,
            "sweep_homes_nm": None,
        }
        self._loop |= {"telescopes": {}} if config.is_array else {}
        self._heard_s = -math.inf
        self._started_s = time.monotonic()
        self._recent: deque[tuple[float, Array]] = deque()

    @property
    def ready(self) -> bool:
        return self._heard_s > 0

    @property
    def stalled(self) -> bool:
        return self._silence_s(REPORT) > SILENT_S

    @property
    def behind(self) -> bool:
        """Whether the helper has not read what the loop has reported."""
        return self.ready and self._pulse[REPORT] - self._heard_s > _MOST_BUSY_S

    def _silence_s(self, sign: int) -> float:
        return time.monotonic() - self._pulse[sign]

    @property
    def sweeping(self) -> bool:
        return self._loop["sweep_homes_nm"] is not None

    @property
    def camera_is_idle(self) -> bool:
        return self._is_overdue(STROKE)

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
            self.state_strokes += np.bincount(
                _URGENCY[np.argsort(_URGENCY)[samples["state"]].min(axis=1)], minlength=len(State)
            )
            for _, before, _, reason, _ in batch.changes:
                self.changes[reason] += 1
                self.lock_losses += is_lock_loss(before, reason)

    def note_window(self, baseline: int, messages: list[dict[str, Any]], warnings: dict[str, str]) -> None:
        """The messages are the baseline's average, and after an array's last one the closure phases."""
        average, *closures = messages
        with self.lock:
            self.last_closure = closures[0] if closures else self.last_closure
            self.last_averages[baseline], self.average_warnings = average, warnings
            self.averages["flagged" if average["flags"] else "good"] += 1

    def problem(self) -> str | None:
        """Why the daemon is not healthy, if it is not."""
        return "; ".join(filter(None, [self._interruption(), *self._losses()])) or None

    def _interruption(self) -> str | None:
        """Why there are no live figures."""
        if not self.ready:
            return "starting"
        if self.stalled:
            return STALLED
        if self._is_overdue(FRAME):
            return "the camera is silent" + (f" ({why})" if (why := self._loop["obstacle"]) else "")
        if self._is_overdue(STROKE):
            return "frames arrive, and make no valid stroke"
        return "the helper is behind, so this status is old, though the loop runs" if self.behind else None

    def _is_overdue(self, sign: int) -> bool:
        """A loop that is starting or has stalled knows nothing of the camera."""
        heard = self.ready and not self.stalled
        return heard and self._silence_s(sign) > max(SILENT_S, 3 / self.config.modulation.stroke_hz)

    def warnings(self) -> dict[str, str]:
        """Each name, with its detail."""
        rejecting = self._is_overdue(STROKE) and not self._is_overdue(FRAME)
        return dict(self.average_warnings | self._loop["warnings"] | ({"frames_rejected": ""} if rejecting else {}))

    def summary(self) -> dict[str, Any]:
        with self.lock:
            now_s, loop, recent = time.monotonic(), dict(self._loop), list(self._recent)
            counters, problem, silent = asdict(self.counters), self.problem(), self._is_overdue(FRAME)
            warnings, interrupted = self.warnings(), self._interruption()
        del loop["obstacle"]
        counters["averages_dropped"] += self.averages_dropped
        nothing, steering = (
            np.zeros((0, len(self.config.pairs)), SAMPLE),
            loop.pop("steering", [False] * len(self.config.pairs)),
        )
        samples = np.concatenate([nothing, *(part for _, part in recent[1:] if not interrupted)])
        return {
            "name": self.config.service.name,
            "version": __version__,
            "target": self.config.target.name,
            "uptime_s": now_s - self._started_s,
            "healthy": problem is None,
            "problem": problem,
            "camera_silent": silent,
            "loop_stalled": self.ready and self.stalled,
            "helper_behind": self.behind,
            "frame_age_s": wire.finite(self._silence_s(STROKE)),
            **loop,
            "warnings": causes_first(warnings),
            "advice": [explain(name, warnings[name]) for name in causes_first(warnings)],
            "stroke_rate_hz": len(samples) / max(recent[-1][0] - recent[0][0], 1e-3) if len(samples) else 0.0,
            **self._measures(loop, samples, steering),
            "beam_flux_e": self._beam_fluxes(),
            "lock_losses": self.lock_losses,
            "slips": self.changes[Reason.SLIPPED],
            **counters,
            **self.recorder,
            "control": self.config.control.model_dump(
                include={"kind", "gain", "delay_strokes", "limit_nm", "max_step_nm", "forecast_strokes"}
            ),
            "stroke_hz": self.config.modulation.stroke_hz,
        }

    def _beam_fluxes(self) -> list[float | None]:
        """By telescope: the mean over its baselines' last averages."""
        fluxes: list[list[float]] = [[] for _ in self.config.telescope_names]
        for pair, average in zip(self.config.pairs, self.last_averages, strict=True):
            for telescope, flux in zip(pair, beam_means(average), strict=True):
                fluxes[telescope] += [] if flux is None else [flux]
        return [sum(own) / len(own) if own else None for own in fluxes]

    def _measures(self, loop: dict[str, Any], samples: Array, steering: list[bool]) -> dict[str, Any]:
        """For an array, each baseline's. The keys of one baseline are then the steering one's with the least SNR."""
        config = self.config
        if not config.is_array:
            return _baseline_measures(samples[:, 0], loop["offset_nm"], self.last_averages[0])
        offsets_nm = [loop["telescopes"].get(name, {}).get("offset_nm", 0.0) for name in config.telescope_names]
        each = [
            _baseline_measures(samples[:, b], offsets_nm[second] - offsets_nm[first], self.last_averages[b])
            for b, (first, second) in enumerate(config.pairs)
        ]
        states = [State[loop["telescopes"].get(name, loop)["state"].upper()] for name in config.telescope_names]
        weakest = min(range(len(each)), key=lambda b: (not steering[b], each[b]["snr"] or 0.0))
        return each[weakest] | {
            "delay_nm": None,
            "delay_sigma_nm": None,
            "flags": sorted({flag for own in each for flag in own["flags"]}),
            "baselines": [
                {
                    "baseline": [config.telescope_names[t] for t in pair],
                    "state": NAMES[overall([states[t] for t in pair])],
                    "steers": steers,
                    **own,
                }
                for pair, steers, own in zip(config.pairs, steering, each, strict=True)
            ],
        }


def _baseline_measures(samples: Array, offset_nm: float, average: dict[str, Any]) -> dict[str, Any]:
    opd_nm = samples["opd_nm"][np.isfinite(samples["opd_nm"])] - offset_nm
    return {
        "snr": wire.finite(samples["snr"].mean()) if len(samples) else 0.0,
        "flux_e": wire.finite(samples["flux_e"].mean()) if len(samples) else None,
        "residual_nm": wire.finite(np.sqrt(np.mean(opd_nm**2))) if len(opd_nm) else None,
        "v2": band_means(average)[1] if average else None,
        "delay_nm": average.get("delay_nm"),
        "delay_sigma_nm": average.get("opd_sigma_nm"),
        "misfit_nm": average.get("misfit_nm"),
        "flags": average.get("flags", []),
    }


def is_lock_loss(before: str, reason: str) -> bool:
    """Leaving `tracking` other than by command."""
    meant = Reason.OPENED, Reason.COMMANDED, Reason.SWEEP, Reason.RECENTRED
    return before == NAMES[State.TRACKING] and reason not in meant

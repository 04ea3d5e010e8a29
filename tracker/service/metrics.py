"""Prometheus metrics, made from the status at each scrape."""

import math
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from tracker.acquisition.states import NAMES, State
from tracker.acquisition.symptoms import SYMPTOMS
from tracker.averaging.closure import band_closures
from tracker.service.status import LATENCY_BOUNDS_S, Status

NM = 1e-9
_CODES = ", ".join(f"{code} {name}" for code, name in enumerate(NAMES))
# Metric, status key, scale, help.
_GAUGES = (
    ("state_code", "state", 1, f"The state as a number: {_CODES}"),
    ("healthy", "healthy", 1, "1 while the loop runs, strokes arrive, and all that should reach the disk does"),
    ("camera_silent", "camera_silent", 1, "1 when no frame has come for half a second"),
    ("loop_stalled", "loop_stalled", 1, "1 when the loop has started, and has not been heard for half a second"),
    ("helper_behind", "helper_behind", 1, "1 when the loop runs, and these metrics are over five seconds old"),
    ("stroke_rate_hertz", "stroke_rate_hz", 1, "Complete strokes a second, over the last second"),
    (
        "residual_opd_meters",
        "residual_nm",
        NM,
        "Measured OPD less the offset, rms over the last second, noise included",
    ),
    ("snr", "snr", 1, "Mean signal-to-noise ratio of a stroke over the last second"),
    ("flux_electrons", "flux_e", 1, "Electrons a bin in the average channel, over the last second"),
    ("visibility_squared", "v2", 1, "Flux-weighted squared visibility of the last average"),
    ("setpoint_meters", "setpoint_nm", NM, "The last setpoint"),
    ("offset_meters", "offset_nm", NM, "The OPD that the loop holds"),
    ("measured_delay_strokes", "measured_delay_strokes", 1, "The loop delay that metrology shows"),
    ("line_error_meters", "line_error_nm", NM, "The last delay_line_nm less the setpoint that was in force"),
    ("misfit_meters", "misfit_nm", NM, "What the model left unexplained in the last average"),
    ("noise_ratio", "noise_scale", 1, "Measured over configured noise variance, at least 1"),
)
# Each has its name in the status too.
_COUNTERS = {
    "strokes_answered": "Strokes answered with a correction",
    "strokes_late": "Strokes found behind a newer one: averaged, and not answered",
    "strokes_partial": "Strokes that lacked some of their bins",
    "strokes_lost": "Strokes of which no valid frame arrived",
    "camera_restarts": "Steps back in the stroke counter",
    "lock_losses": "Times that tracking ended other than by command",
    "slips": "Slips of whole fringes that were corrected while tracking",
    "saturated_samples": "Samples given no weight for saturation",
    "saturated_pixels": "Pixels of images left out of a stroke for saturation, or for being no number",
    "cosmic_ray_samples": "Samples given no weight as cosmic-ray hits",
    "metrology_glitches": "Leaps in delay_line_nm that were not believed",
    "setpoints_limited": "Setpoints cut by limit_nm or max_step_nm while following a fringe",
    "averages_dropped": "Averages that could not be finished, as when they come too fast",
    "strokes_recorded": "Strokes written to recordings",
    "strokes_not_recorded": "Strokes that a recording should hold and does not",
}
_TELESCOPE_GAUGES = (
    ("tracking", "tracking", 1, "1 while proven fringes tie it to the others"),
    ("state_code", "state", 1, "Its state as a number"),
    ("setpoint_meters", "setpoint_nm", NM, "Its last setpoint"),
    ("measured_delay_strokes", "measured_delay_strokes", 1, "Its loop delay"),
    ("line_error_meters", "line_error_nm", NM, "Its last reading less the setpoint that was in force"),
    ("warnings", "warnings", 1, "How many warnings its line has"),
)
_PAIR_GAUGES = (
    ("state_code", "state", 1, "Its state as a number: that of a telescope of its own that is not tracking, if any"),
    ("steers", "steers", 1, "1 while its fringe goes into the pistons"),
    ("snr", "snr", 1, "Its mean signal-to-noise ratio over the last second"),
    ("residual_opd_meters", "residual_nm", NM, "Its measured OPD less the offsets, rms over the last second"),
    ("flux_electrons", "flux_e", 1, "Its electrons a bin over the last second"),
    ("visibility_squared", "v2", 1, "The squared visibility of its last average"),
    ("flags", "flags", 1, "How many flags its last average has"),
)
_CHANNELS = (
    ("channel_flux_electrons", "flux_e", "Electrons a bin in the last average"),
    ("channel_visibility_squared", "v2", "Bias-corrected squared visibility in the last average"),
    ("channel_phase_radians", "phase_rad", "Phase in the last average"),
)


def _number(value: Any, scale: float) -> float | None:
    if isinstance(value, str):
        return NAMES.index(value)
    return len(value) if isinstance(value, list) else None if value is None else value * scale


class Metrics(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        now = status.summary()
        baseline = now["name"]

        def family(name: str, text: str, values: Mapping[str, float | None] | float | None, label: str = "") -> Metric:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            metric = kind(f"fringe_{name}", f"{text}.", labels=["baseline", label] if label else ["baseline"])
            for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
                metric.add_metric([baseline, key], math.nan if value is None else float(value))
            return metric

        yield family("build_info", "The software's version", {now["version"]: 1}, "version")
        yield family("state", "1 for the present state", {name: name == now["state"] for name in NAMES}, "state")
        yield family(
            "warning", "1 while that warning is active", {name: name in now["warnings"] for name in SYMPTOMS}, "warning"
        )
        leading = [f"{name}: {SYMPTOMS[name].remedy}" for name in now["warnings"][:1]] or ["none"]
        yield family("advice_info", "The leading warning with its remedy, or none", {leading[0]: 1}, "advice")
        yield family("target_info", "The star's name, or none", {now["target"] or "none": 1}, "name")
        for name, key, scale, text in _GAUGES:
            yield family(name, text, _number(now[key], scale))
        yield family("setpoint_limit_meters", "control.limit_nm", now["control"]["limit_nm"] * NM)
        yield family("configured_delay_strokes", "control.delay_strokes", now["control"]["delay_strokes"])
        yield family("predictor_active", "1 while the learned model drives", now["controller"] == "predictive")
        yield family("recording_active", "1 while recording", now["recording"] is not None)
        for name, text in _COUNTERS.items():
            yield family(f"{name}_total", text, now[name])
        yield family("frames_rejected_total", "Frames dropped", now["frames_rejected"], "reason")
        with status.lock:
            changes, commands, average = dict(status.changes), dict(status.commands), status.last_averages[0]
            in_state = dict(zip(NAMES, status.state_strokes.tolist(), strict=True))
            counts, total_s = status.latency_counts.tolist(), status.latency_sum_s
        yield family("state_changes_total", "Changes of state", changes, "reason")
        yield family("state_strokes_total", "Strokes spent in each state", in_state, "state")
        yield family("averages_total", "Averages, with and without flags", dict(status.averages), "result")
        yield family("commands_total", "Commands other than status", commands, "result")
        beams = dict(zip(status.config.array.telescopes or ("first", "second"), now["beam_flux_e"], strict=True))
        yield family(
            "beam_flux_electrons", "Electrons a bin that a beam gives each of its baselines", beams, "telescope"
        )
        telescopes = {
            name: own | {"tracking": own["state"] == NAMES[State.TRACKING]}
            for name, own in now.get("telescopes", {}).items()
        }
        for label, rows, gauges in (
            ("telescope", telescopes, _TELESCOPE_GAUGES),
            ("pair", {"-".join(own["baseline"]): own for own in now.get("baselines", ())}, _PAIR_GAUGES),
        ):
            for name, key, scale, text in gauges if rows else ():
                values = {who: _number(own[key], scale) for who, own in rows.items()}
                yield family(f"{label}_{name}", text, values, label)
        if closure := status.last_closure:
            sound_rad = np.where(list(map(bool, closure["flags"])), np.nan, band_closures(closure)[0])
            phases = dict(zip(map("-".join, closure["triangles"]), sound_rad.tolist(), strict=True))
            text = "The last closure phase, as a mean over the band. It is NaN if flagged"
            yield family("triangle_closure_phase_radians", text, phases, "triangle")
        for name, key, text in () if status.config.is_array else _CHANNELS:
            yield family(
                name, text, {str(channel): value for channel, value in enumerate(average.get(key, ()))}, "channel"
            )
        latency = HistogramMetricFamily(
            "fringe_latency_seconds",
            "From a stroke's last frame being read to its correction being sent.",
            labels=["baseline"],
        )
        bounds = [*map(repr, LATENCY_BOUNDS_S), "+Inf"]
        latency.add_metric([baseline], list(zip(bounds, accumulate(counts), strict=True)), total_s)
        yield latency

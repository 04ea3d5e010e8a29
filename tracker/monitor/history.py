"""One baseline's recent telemetry, shaped for the page."""

from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np

from tracker.arrays import Array, Floats

_SAMPLES = 8192
_SEGMENT = 1024  # strokes in each periodogram
_MESSAGES = 12_000  # ten minutes of them
_TRACE_POINTS, _WATERFALL_ROWS, _WATERFALL_COLUMNS = 500, 80, 130
_LEAST_WATERFALL_S = 4.0


class History:
    def __init__(self) -> None:
        self._channels: dict[str, Any] = {}
        self._counts: dict[str, Any] = {}
        self._samples = np.zeros((0, 4))  # stroke, OPD, setpoint and position
        self._extremes: deque[tuple[float, ...]] = deque(maxlen=_MESSAGES)  # stroke, least and most OPD, setpoint
        self._waterfall: deque[tuple[int, Array]] = deque(maxlen=_MESSAGES)
        self._trials_nm = np.zeros(0)

    def add(self, message: dict[str, Any]) -> None:
        if message["type"] == "average":
            self._channels |= {key: rounded(np.array(message[key], float), 4) for key in ("flux_e", "v2", "phase_rad")}
        elif message["type"] == "counts":
            wavelength_nm, counts, model = (
                np.array(message[key], float) for key in ("wavelength_nm", "counts_e", "model_e")
            )
            self._channels["wavelength_nm"] = rounded(wavelength_nm, 1)
            lit = np.flatnonzero(counts.any(axis=0))
            shown = np.unique(lit[np.arange(1, 6, 2) * len(lit) // 6]) if len(lit) else lit
            self._counts = {
                "wavelength_nm": rounded(wavelength_nm[shown], 0),
                "measured": rounded(counts.T[shown], 3),
                "model": rounded(model.T[shown], 3),
            }
        elif message["type"] == "samples":
            self._add_samples(
                np.array([message[key] for key in ("stroke", "opd_nm", "setpoint_nm", "position_nm")], float).T
            )
        elif message["type"] == "group_delay":
            self._add_group_delay(int(message["stroke"]), np.array(message["power"], float), message["step_nm"])

    def _add_samples(self, rows: Floats) -> None:
        if len(self._samples) and not rows[0, 0] > self._samples[-1, 0]:  # a restart
            self._samples = rows[:0]
            self._waterfall.clear()
            self._extremes.clear()
        self._samples = np.concatenate([self._samples, rows])[-_SAMPLES:]
        self._extremes.append((rows[-1, 0], np.fmin.reduce(rows[:, 1]), np.fmax.reduce(rows[:, 1]), rows[-1, 2]))

    def _add_group_delay(self, stroke: int, power: Floats, step_nm: float) -> None:
        trials_nm = (np.arange(len(power)) - len(power) // 2) * step_nm
        starts = _groups(len(power), _WATERFALL_COLUMNS)
        centres_nm = np.add.reduceat(trials_nm, starts) / np.diff(starts, append=len(power))
        if not np.array_equal(centres_nm, self._trials_nm):
            self._waterfall.clear()
        self._trials_nm = centres_nm
        decibels = 10 * np.log10(np.maximum(np.maximum.reduceat(np.nan_to_num(power), starts), 1))
        self._waterfall.append((stroke, np.minimum(decibels, 255).round().astype(np.uint8)))

    def snapshot(self, seconds: float, rate_hz: float) -> dict[str, Any]:
        stroke, opd_nm, _, position_nm = self._samples.T
        newest = stroke[-1] if len(stroke) else 0
        return {
            "channels": dict(self._channels),
            "counts": self._counts,
            "trace": self._trace(newest, seconds, rate_hz),
            "spectra": {
                "hz": rounded(np.fft.rfftfreq(_SEGMENT, 1 / rate_hz)[1:], 3),
                "disturbance": rounded(spectrum(stroke, opd_nm + position_nm, rate_hz), 4),
                "residual": rounded(spectrum(stroke, opd_nm, rate_hz), 4),
            },
            "waterfall": self._recent_waterfall(newest, max(seconds, _LEAST_WATERFALL_S), rate_hz),
        }

    def _trace(self, newest: float, seconds: float, rate_hz: float) -> dict[str, Any]:
        """Every stroke, or for a long span the extremes in turn, so that no excursion is hidden."""
        if seconds * rate_hz <= _SAMPLES or not self._extremes:
            stroke, opd_nm, setpoint_nm, _ = self._samples[self._samples[:, 0] > newest - seconds * rate_hz].T
        else:
            rows = np.array(self._extremes)
            rows = rows[rows[:, 0] > newest - seconds * rate_hz]
            starts = _groups(len(rows), _TRACE_POINTS)
            opd_nm = np.ravel([np.fmin.reduceat(rows[:, 1], starts), np.fmax.reduceat(rows[:, 2], starts)], "F")
            stroke, setpoint_nm = rows[starts][:, [0, 3]].repeat(2, axis=0).T
        return {
            "seconds": rounded((stroke - newest) / rate_hz, 5),
            "opd_nm": rounded(opd_nm, 2),
            "setpoint_nm": rounded(setpoint_nm, 1),
        }

    def _recent_waterfall(self, newest: float, seconds: float, rate_hz: float) -> dict[str, Any]:
        recent = [(at, row) for at, row in self._waterfall if at > newest - seconds * rate_hz]
        starts = _groups(len(recent), _WATERFALL_ROWS)
        means = [
            np.mean([row for _, row in recent[start:end]], axis=0) for start, end in pairwise([*starts, len(recent)])
        ]
        return {
            "seconds": [round((recent[start][0] - newest) / rate_hz, 3) for start in starts],
            "opd_um": rounded(self._trials_nm / 1000, 3),
            "db": np.array(means).T.round().astype(int).tolist(),
        }


def _groups(count: int, most: int) -> Array:
    """Where each of at most so many equal groups begins."""
    return np.arange(0, count, max(-(-count // most), 1))


def spectrum(stroke: Floats, values_nm: Floats, rate_hz: float) -> Floats:
    """Amplitude density in nm/√Hz by Welch's method, over the segments that were almost all measured."""
    known = np.isfinite(values_nm)
    if known.sum() < _SEGMENT:
        return np.zeros(0)
    at, window, steps = stroke[known], np.hanning(_SEGMENT), np.arange(_SEGMENT)
    powers, ramp = [], steps - steps.mean()
    for end in stroke[-1] - np.arange(0, _SAMPLES - _SEGMENT + 1, _SEGMENT // 2):
        grid = end - steps[::-1]
        if np.ptp(np.searchsorted(at, [grid[0], end + 1])) > 0.95 * _SEGMENT:
            segment = np.interp(grid, at, values_nm[known])
            segment -= segment.mean() + ramp * (ramp @ segment) / (ramp @ ramp)
            powers.append(np.abs(np.fft.rfft(window * segment)[1:]) ** 2)
    return np.sqrt(2 * np.mean(powers, axis=0) / (rate_hz * window @ window)) if powers else np.zeros(0)


def rounded(values: Array, decimals: int) -> list[Any]:
    """JSON has no NaN."""
    rounded = values.round(decimals)
    return list(np.where(np.isfinite(rounded), rounded, np.array(None)).tolist())

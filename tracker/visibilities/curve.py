"""Interpolating the calibrators' values in time, with errors that include their scatter."""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Array, Flags, Floats
from tracker.averaging.average import wrapped

_HALVINGS = 50


class Estimate(NamedTuple):
    """Arrays are [baseline or triangle, channel]."""

    value: Floats  # NaN where no calibrator has one
    sigma: Floats
    none_before: Flags
    none_after: Flags


class Curve:
    """Straight lines between the points, and a constant beyond them."""

    def __init__(self, times_s: Floats, shown: Floats, angles: bool) -> None:
        """`shown` is [value, sigma and bias, point, baseline or triangle, channel], with NaN for what is missing.

        Times must rise. A bias, such as a diameter's error, may be shared by neighbours, and is no part of the scatter.
        """
        value, sigma, bias = shown
        self.times_s, self.value, self._angles = times_s, value, angles
        known, points = np.isfinite(value + sigma), len(times_s)
        # Each channel is taken from its own mean, so that all have one scale, on which their scatter is pooled.
        if angles:
            self._middle = np.angle(np.where(known, np.exp(1j * value) / (sigma**2 + 1e-24), 0).sum(axis=0))
            self._unit, away = np.ones(self._middle.shape), wrapped(value - self._middle)
        else:
            total = np.where(known, value, 0).sum(axis=0)
            self._middle = self._unit = np.where(total > 0, total / np.maximum(known.sum(axis=0), 1), np.nan)
            away = value - self._middle
        known &= np.isfinite(self._unit)
        # One more point, which is all NaN, stands for none. Index -1 finds it too.
        self._points = np.pad(
            np.array([away, sigma, bias]) / self._unit, [(0, 0), (0, 1), (0, 0), (0, 0)], constant_values=np.nan
        )
        self._times_s, numbers = np.append(times_s, np.nan), np.arange(points)[:, None, None]
        ends = np.ones((1, *value.shape[1:]), int)
        # [n]: the last known point before point n, and the first from it on
        self._before = np.maximum.accumulate(np.vstack([-ends, np.where(known, numbers, -1)]))
        self._after = np.minimum.accumulate(np.vstack([np.where(known, numbers, points), points * ends])[::-1])[::-1]
        self._spacing_s = max(float(np.ptp(times_s)) / max(points - 1, 1), 1e-3) if points > 1 else np.inf

        own, own_sigma = np.where(known, self._points[:2, :-1], np.nan)
        last, last_sigma, _ = self._take(self._before[:-1])
        self._step = _excess(own - last, own_sigma**2 + last_sigma**2, 2.0)
        # A steady drift is no error between two calibrators. So each is compared with the line through its neighbours.
        line, variance, _, spread = self._between(self._before[:-1], self._after[1:], times_s[:, None, None])
        has_lines = np.isfinite(own - line).any(axis=(0, 2))
        self._scatter = np.where(has_lines, _excess(own - line, own_sigma**2 + variance, spread), self._step)

    def at(self, time_s: float) -> Estimate:
        before = self._before[np.searchsorted(self.times_s, time_s, "right")]
        after = self._after[np.searchsorted(self.times_s, time_s, "left")]
        none_before, none_after = before < 0, after == len(self.times_s)
        before, after = np.where(none_before, after, before), np.where(none_after, before, after)
        away, variance, bias, spread = self._between(before, after, time_s)
        # Further from the calibrators than they are from one another, the variance grows as a random walk's does.
        distance_s = np.minimum(*(np.abs(time_s - self._times_s[point]) for point in (before, after)))
        scatter = np.where(none_before | none_after, self._step[:, None], self._scatter[:, None])
        variance += bias**2 + spread * scatter * np.maximum(distance_s / self._spacing_s, 1)
        value = self._middle + self._unit * away
        return Estimate(
            wrapped(value) if self._angles else value, self._unit * np.sqrt(variance), none_before, none_after
        )

    def _take(self, points: Array) -> Floats:
        items, channels = np.indices(points.shape[-2:])
        return np.asarray(self._points[:, points, items, channels])

    def _between(self, before: Array, after: Array, time_s: Floats | float) -> tuple[Floats, Floats, Floats, Floats]:
        """The line's value, variance and bias; and by how many times the points' scatter a new point strays from it."""
        span_s = self._times_s[after] - self._times_s[before]
        late = np.where(span_s > 0, (time_s - self._times_s[before]) / np.maximum(span_s, 1e-9), 0.0)
        one, other = (1 - late) * self._take(before), late * self._take(after)
        return one[0] + other[0], one[1] ** 2 + other[1] ** 2, one[2] + other[2], 1 + (1 - late) ** 2 + late**2


def _excess(residual: Floats, variance: Floats, spread: Floats | float) -> Floats:
    """[baseline or triangle]: the variance that a point must have beyond its error, for a mean χ² of 1.

    That is Paule and Mandel's estimate. A few points may agree by luck, so none gets less than all have together.
    """
    known = np.isfinite(residual + variance)
    squares, variance, spread = (
        np.where(known, residual**2, 0),
        np.where(known, variance, 1),
        np.where(known, spread, 1),
    )

    def solve(axes: tuple[int, ...]) -> Floats:
        low = 0 * (high := squares.max(axis=axes, keepdims=True, initial=0.0))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            small = (squares / (variance + spread * middle + 1e-300) - known).sum(axis=axes, keepdims=True) > 0
            low, high = np.where(small, middle, low), np.where(small, high, middle)
        return np.ravel(low)

    return np.asarray(np.maximum(solve((0, 2)), solve((0, 1, 2))))

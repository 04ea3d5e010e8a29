"""Telling the disturbance from the sweep: it is slow or narrow in frequency, and random steps are not."""

import numpy as np

from tracker.arrays import Floats, Integers

_SEGMENT = 2048  # strokes in each periodogram: fine enough for vibration lines
_LEAST_SHARE = 0.02  # of the noise: the disturbance is never taken to be weaker
_ROUNDS = 12  # of conjugate gradients; the preconditioner is exact where no stroke is missing


class Smoother:
    """A Wiener smoother for a series with gaps and uneven weights, whose spectrum is taken from the series."""

    def __init__(self, times: Integers, values: Floats, weights: Floats, before: Floats) -> None:
        """`weights` are inverse variances. `before` is the last smoothed series, which fills in for noisy values."""
        self._times, self._length = times - times[0], int(times[-1] - times[0] + 1)
        usual = float(np.median(weights))
        filled = np.interp(
            np.arange(self._length), self._times, before + np.minimum(weights / usual, 1) * (values - before)
        )
        size = 1 << int(np.ceil(np.log2(self._length + _SEGMENT)))
        self._weights = np.zeros(size)
        self._weights[self._times] = weights
        power = _spectrum(filled, np.arange(size // 2 + 1) / size)
        self._stiffness = 1 / np.maximum(power - 1 / usual, _LEAST_SHARE / usual)
        self._preconditioner = 1 / (self._stiffness + weights.sum() / self._length)

    def smooth(self, series: Floats) -> Floats:
        """Each row of [row, stroke]: solves (weights + 1 / spectrum) × smooth = weights × series."""

        def filtered(rows: Floats, gain: Floats) -> Floats:
            return np.asarray(np.fft.irfft(np.fft.rfft(rows) * gain))

        def inner(a: Floats, b: Floats) -> Floats:
            return np.asarray(np.einsum("rn,rn->r", a, b)[:, None] + 1e-300)

        # A straight line across the padding is a first guess that leaves only small corrections.
        grid = np.arange(len(self._weights))
        given = np.array([np.interp(grid, self._times, row, period=len(grid)) for row in series])
        solution = filtered(given, 1 - self._stiffness * self._preconditioner)
        residual = self._weights * (given - solution) - filtered(solution, self._stiffness)
        direction = guess = filtered(residual, self._preconditioner)
        size = inner(residual, guess)
        for _ in range(_ROUNDS):
            effect = self._weights * direction + filtered(direction, self._stiffness)
            step = size / inner(direction, effect)
            solution, residual = solution + step * direction, residual - step * effect
            guess = filtered(residual, self._preconditioner)
            size, last = inner(residual, guess), size
            direction = guess + size / last * direction
        return np.asarray(solution[:, self._times])

    def without(self, values: Floats, patterns: Floats) -> Floats:
        """The smoothed values, less whatever mix of `patterns` [row, stroke] they hold: generalised least squares."""
        smooth = self.smooth(np.vstack([values, patterns]))
        rough = (patterns - smooth[1:]) * self._weights[self._times]
        mix = np.linalg.lstsq(
            rough @ patterns.T, (patterns * self._weights[self._times]) @ (values - smooth[0]), rcond=1e-9
        )[0]
        return np.asarray(smooth[0] - mix @ smooth[1:])


def _spectrum(values: Floats, frequencies: Floats) -> Floats:
    """Welch's, taken of the differences so that drift does not leak. White noise gives its variance."""
    steps = np.diff(values)
    length = min(_SEGMENT, len(steps) // 4)
    window = np.hanning(length)
    segments = np.lib.stride_tricks.sliding_window_view(steps, length)[:: length // 2]
    power = (np.abs(np.fft.rfft(segments * window)) ** 2).mean(axis=0) / (window @ window)
    return np.asarray(
        np.interp(frequencies, np.fft.rfftfreq(length), power) / (4 * np.sin(np.pi * frequencies) ** 2 + 1e-12)
    )

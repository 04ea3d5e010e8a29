"""The external path difference: endless, seeded streams with one value a stroke."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count, cycle
from pathlib import Path

import numpy as np

from sim_camera.scene import Scene
from tracker.arrays import Floats
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.columns import read_numbers

_BLOCK = 2**15
_APERTURE_HZ = 10.0  # the telescope averages faster piston away


def disturbance(scene: Scene, settings: Settings, rng: np.random.Generator) -> Iterator[float]:
    """All of the scene's disturbances, added up, and beginning at `start_nm`."""
    rate_hz = settings.config.modulation.stroke_hz
    parts = [oscillator(mode, rate_hz, rng.spawn(1)[0]) for mode in scene.modes]
    if scene.atmosphere_nm:

        def piston(hz: Floats) -> Floats:  # von Kármán: f^(-8/3), and f^(-17/3) beyond the aperture
            return (1 + (hz / scene.atmosphere_hz) ** 2) ** (-4 / 3) * (1 + (hz / _APERTURE_HZ) ** 2) ** -1.5

        parts.append(coloured(piston, scene.atmosphere_nm, rate_hz, rng.spawn(1)[0]))
    if scene.spectrum:
        parts.append(
            coloured(_measured_spectrum(settings.path(scene.spectrum)), scene.spectrum_nm, rate_hz, rng.spawn(1)[0])
        )
    played = _played(settings.path(scene.path)) if scene.path else cycle([0.0])
    steps = [(round(seconds * rate_hz), size) for seconds, size in scene.steps]
    origin = scene.start_nm - sum(map(next, parts))
    return (
        origin + sum(map(next, parts)) + next(played) + sum(size for at, size in steps if stroke >= at)
        for stroke in count()
    )


def oscillator_terms(mode: Sequence[float], rate_hz: float) -> tuple[float, float, float]:
    """x[n] = a·x[n-1] + b·x[n-2] + c·noise, with the poles of the sampled oscillator."""
    hz, damping, rms_nm = mode
    poles = np.exp(np.roots([1, 2 * damping, 1]) * 2 * np.pi * hz / rate_hz)
    a, b = float(poles.sum().real), -float(poles.prod().real)
    correlation = a / (1 - b)
    return a, b, rms_nm * math.sqrt(max((1 - correlation**2) * (1 - b**2), 0.0))


def oscillator(mode: Sequence[float], rate_hz: float, rng: np.random.Generator) -> Iterator[float]:
    a, b, drive = oscillator_terms(mode, rate_hz)
    correlation = a / (1 - b)
    before = mode[2] * rng.normal()  # begin in the steady state
    now = correlation * before + mode[2] * math.sqrt(max(1 - correlation**2, 0.0)) * rng.normal()
    while True:
        for kick in (drive * rng.standard_normal(1024)).tolist():
            before, now = now, a * now + b * before + kick
            yield now


def coloured(
    power: Callable[[Floats], Floats], rms_nm: float, rate_hz: float, rng: np.random.Generator
) -> Iterator[float]:
    """Gaussian noise with a spectrum's shape, from overlapping blocks."""
    shape = np.sqrt(power(np.linspace(0.0, rate_hz / 2, _BLOCK // 2 + 1)))
    shape[0] = shape[-1] = 0
    if not shape.any():
        raise InputError("the simulated spectrum has no power below half the stroke rate")
    shape *= rms_nm * math.sqrt(_BLOCK / (2 * (shape**2).sum()))
    window = np.sin(np.pi * (np.arange(_BLOCK) + 0.5) / _BLOCK)

    def block() -> Floats:
        return window * np.fft.irfft(shape * np.fft.rfft(rng.standard_normal(_BLOCK)))

    def stream(older: Floats) -> Iterator[float]:
        while True:
            newer = block()
            yield from (older[_BLOCK // 2 :] + newer[: _BLOCK // 2]).tolist()
            older = newer

    return stream(block())


def _measured_spectrum(path: Path) -> Callable[[Floats], Floats]:
    table = read_numbers(path, 2)
    hz, power = table[np.argsort(table[:, 0])].T.astype(float)
    if power.min() < 0:
        raise InputError(f"{path}: its second column must be power, which is never negative")
    total = np.concatenate([[0], np.cumsum(np.diff(hz) * (power[1:] + power[:-1]) / 2)])
    # The power in each cell, so that a narrow line is neither missed nor exaggerated.
    return lambda grid: np.diff(np.interp(np.append(grid, grid[-1] + grid[1]) - grid[1] / 2, hz, total)).clip(0)


def _played(path: Path) -> Iterator[float]:
    values = read_numbers(path, 1)[:, 0].astype(float).tolist()
    return cycle(values + values[-2:0:-1])

"""How a sound delay line strays from its setpoints. Each stage takes a position once a stroke, and gives another."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sim_camera.disturbance import oscillator
from sim_camera.scene import Scene
from tracker.arrays import Floats

Stage = Callable[[float], float]

_SLIDERS = 6  # enough for a smooth loop
_CREEP_S = (0.01, 0.1, 1.0, 10.0)
_APART = 1e-7  # changes the result by about its square


def mechanics(scene: Scene, rate_hz: float, rng: np.random.Generator) -> list[Stage]:
    """An ideal line has no stages."""
    stages = [hysteresis(scene.hysteresis, scene.hysteresis_nm)] if scene.hysteresis else []
    stages += [creep(scene.creep, rate_hz)] if scene.creep else []
    stages += [resonance(scene.resonance, rate_hz)] if scene.resonance else []
    return stages + [following_error(mode, rate_hz, rng.spawn(1)[0]) for mode in scene.following_error]


def hysteresis(share: float, span_nm: float) -> Stage:
    """Maxwell's slip model: springs hold the line back, and each drags a slider once it is stretched far enough."""
    most_nm = [span_nm / 2 * (n + 1) / _SLIDERS for n in range(_SLIDERS)]
    stretches_nm, before_nm = [0.0] * _SLIDERS, 0.0

    def stage(position_nm: float) -> float:
        nonlocal stretches_nm, before_nm
        move_nm, before_nm = position_nm - before_nm, position_nm
        stretches_nm = [min(max(nm + move_nm, -most), most) for nm, most in zip(stretches_nm, most_nm, strict=True)]
        return position_nm - share * sum(stretches_nm) / _SLIDERS

    return stage


def creep(share: float, rate_hz: float) -> Stage:
    """A chain of Kelvin-Voigt elements, one for each decade of time."""
    keeps, owed_nm, before_nm = [math.exp(-1 / (seconds * rate_hz)) for seconds in _CREEP_S], [0.0] * len(_CREEP_S), 0.0

    def stage(position_nm: float) -> float:
        nonlocal owed_nm, before_nm
        move_nm, before_nm = position_nm - before_nm, position_nm
        owed_nm = [keep * nm + move_nm for nm, keep in zip(owed_nm, keeps, strict=True)]
        return position_nm - share * sum(owed_nm) / len(owed_nm)

    return stage


def resonance(mode: Sequence[float], rate_hz: float) -> Stage:
    """A mass on a spring, whose drive steps between strokes. It gives the mean position during each stroke."""
    hz, damping = mode
    turn = 2 * math.pi * hz / rate_hz
    motion = np.array([[0.0, turn], [-turn, -2 * damping * turn]])  # of the distance from the drive, and its rate
    advance = _exponential(motion)
    (a, b), (c, d) = advance.tolist()
    from_distance, from_rate = np.linalg.solve(motion, advance - np.eye(2))[0].tolist()
    end_nm = rate_nm = 0.0

    def stage(position_nm: float) -> float:
        nonlocal end_nm, rate_nm
        distance_nm = end_nm - position_nm
        mean_nm = position_nm + from_distance * distance_nm + from_rate * rate_nm
        end_nm, rate_nm = position_nm + a * distance_nm + b * rate_nm, c * distance_nm + d * rate_nm
        return float(mean_nm)

    return stage


def _exponential(matrix: Floats) -> Floats:
    """Of a 2 × 2 matrix, by Sylvester's formula. The roots are kept apart, since they meet at critical damping."""
    half, determinant = np.trace(matrix) / 2, np.linalg.det(matrix)
    root = np.sqrt(complex(half**2 - determinant)) + _APART
    fast, slow = np.exp(half - root), np.exp(half + root)
    return np.asarray(((slow + fast) / 2 * np.eye(2) + (slow - fast) / (2 * root) * (matrix - half * np.eye(2))).real)


def following_error(mode: Sequence[float], rate_hz: float, rng: np.random.Generator) -> Stage:
    errors_nm = oscillator(mode, rate_hz, rng)
    return lambda position_nm: position_nm + next(errors_nm)

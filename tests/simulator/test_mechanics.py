"""How a simulated line strays, against closed forms."""

import numpy as np
import pytest

from sim_camera.mechanics import creep, following_error, hysteresis, resonance
from sim_camera.scene import ORDINARY_LINE, SHIPPED, Scene, load_named, scene_of, shipped_path
from sim_camera.seeds import seeded


def test_a_small_move_after_a_reversal_falls_short_and_a_long_one_ends_whole():
    stage = hysteresis(0.15, 2000.0)
    _, near, far, back, again = (stage(nm) for nm in (0.0, 5000.0, 5100.0, 5050.0, 5100.0))
    assert (far - near, far - back, again) == pytest.approx((100, 0.85 * 50, far))


def test_creep_comes_evenly_over_the_decades():
    stage = creep(0.01, 1000.0)
    left_nm = 1000 - np.array([stage(1000.0) for _ in range(60_000)])
    assert (left_nm[0], left_nm[-1]) == pytest.approx((10, 0), abs=0.01)
    assert -np.diff(left_nm[[30, 300, 3000]]) == pytest.approx(2.5, rel=0.1)


@pytest.mark.parametrize("damping", [0.1, 0.4, 1.0])
def test_a_resonance_gives_the_mean_of_a_damped_oscillators_step_response(damping):
    stage, w, t = resonance([150.0, damping], 1000.0), 2 * np.pi * 0.15, (np.arange(20_000) + 0.5) / 1000
    ringing = w * np.sqrt(1 - damping**2)
    step = 1 - np.exp(-damping * w * t) * (np.cos(ringing * t) + damping * w * t * np.sinc(ringing * t / np.pi))
    np.testing.assert_allclose([stage(1.0) for _ in range(20)], step.reshape(20, -1).mean(axis=1), atol=1e-5)


def test_a_following_error_has_its_rms():
    stage = following_error([20.0, 0.7, 20.0], 1000.0, seeded(0))
    assert np.std([stage(500.0) for _ in range(50_000)]) == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_scene_has_the_ordinary_line(name):
    assert scene_of(load_named(shipped_path(name))).model_dump(include=set(ORDINARY_LINE)) == ORDINARY_LINE
    assert Scene().model_dump(include=set(ORDINARY_LINE)) != ORDINARY_LINE

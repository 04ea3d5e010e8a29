"""A belief on a known path, with no loop and no optics."""

import numpy as np
import pytest

from gaussian_sum import FRINGE, K, stroke
from kernels import run
from sim_camera.bench.bounds import kalman_limit_nm
from sim_camera.disturbance import oscillator
from sim_camera.seeds import seeded
from tracker.estimation import belief as believing
from tracker.estimation.belief import Belief
from tracker.estimation.hypotheses import LEADER, RATE
from tracker.estimation.learner import Learner

MODES = [[0.3, 1.5, 1000], [24, 0.002, 40], [47, 0.002, 30]]


def vibrating(strokes, seed=0):
    modes = [oscillator(mode, 1000, rng) for mode, rng in zip(MODES, seeded(seed).spawn(3), strict=True)]
    path = np.array([sum(map(next, modes)) for _ in range(strokes)])
    return path - path[0]


def follow(path, snr, belief=None, start_nm=0.0, seen=lambda _: True, watch=lambda _: None):
    """The forecasts two strokes ahead, and what `watch` saw of the belief after each stroke."""
    belief, rng, forecasts, watched = belief or Belief(Learner()), seeded(1), [], []
    run(believing.start, belief, start_nm, 1 / K)
    for n, (path_nm, light) in enumerate(np.broadcast(path, snr)):
        if seen(n):
            run(believing.observe, belief, stroke(rng, path_nm, belief.hypotheses.predicted[0, 0], light), 0.0, 0.0)
        else:
            run(believing.coast, belief)
        run(believing.forecast, belief, 2)
        forecasts.append(belief.forecast_nm[2])
        watched.append(watch(belief))
        run(believing.advance, belief)
    return np.array(forecasts), np.array(watched)


@pytest.mark.long
@pytest.mark.parametrize(("snr", "most"), [(10, 1.12), (1.5, 1.25)])
def test_it_learns_to_forecast_near_the_kalman_limit(snr, most):
    path = vibrating(6000)
    errors = follow(path, snr)[0][3000:-2] - path[3002:]
    assert np.sqrt(np.mean(errors**2)) < most * kalman_limit_nm(MODES, 1 / (snr * K))


def test_a_drift_too_slow_for_the_steps_is_followed_better_than_by_any_integrator():
    """An integrator of gain g leaves a variance of g σ² / 2 + (rate / g)², which is least at g³ = 4 (rate / σ)²."""
    rate_nm, sigma_nm = 0.03, 1 / (2 * K)
    path, gain = rate_nm * np.arange(20_000), (2 * rate_nm / sigma_nm) ** (2 / 3)
    forecasts, rates_nm = follow(path, 2, watch=lambda belief: belief.hypotheses.updated[LEADER, RATE])
    assert np.mean((forecasts[5000:-2] - path[5002:]) ** 2) < gain * sigma_nm**2 / 2 + (rate_nm / gain) ** 2
    assert rates_nm[5000:].mean() == pytest.approx(rate_nm, rel=0.3)


@pytest.mark.parametrize("size_nm", [200, FRINGE, -2.4 * FRINGE])
def test_one_wild_stroke_moves_nothing_and_a_step_is_taken_at_its_second(size_nm):
    calm, strokes = vibrating(700), np.arange(700)
    jumps = size_nm * ((strokes == 600) | (strokes >= 650))
    forecasts, stepped = follow(calm + jumps, 30, watch=lambda belief: belief.stepped)
    taken = forecasts[598:-2] - calm[600:]
    assert np.abs(taken[:53]).max() < 30
    assert np.abs(taken[53:] - size_nm).max() < 30
    assert np.flatnonzero(stepped).tolist() == [651]


@pytest.mark.parametrize("fringes", [-1, 0, 1])
def test_a_faint_lock_on_any_fringe_finds_the_central_one_and_knows_it(fringes):
    forecasts, central = follow(
        np.zeros(150), 1.5, start_nm=fringes * FRINGE, watch=lambda belief: run(believing.central_probability, belief)
    )
    assert central[0] < 0.99 < 0.9999 < np.median(central[50:])
    assert np.abs(forecasts[50:]).max() < FRINGE / 3


def test_in_the_dark_it_runs_on_then_comes_to_rest_and_doubts_its_fringe():
    path = 20.0 * np.arange(1100)
    forecasts, central = follow(
        path, 100, seen=lambda n: n < 1000, watch=lambda belief: run(believing.central_probability, belief)
    )
    assert forecasts[1015] == pytest.approx(path[1017], abs=40)
    assert np.ptp(forecasts[1070:]) < 0.1
    assert central[1010] > 0.999 > 0.7 > central[1030]


def test_vibration_that_the_model_lacks_is_followed_at_once():
    strokes = np.arange(1700)
    path = 150 * np.sin(2 * np.pi * 0.01 * strokes) * (strokes >= 1500)
    forecasts, wander = follow(path, 30, watch=lambda belief: belief.model.process.wander)
    assert np.mean(wander[:1500] > 0) < 0.02
    assert np.sqrt(np.mean((forecasts[1550:-2] - path[1552:]) ** 2)) < 20  # the best integrator leaves 13 nm


@pytest.mark.parametrize("gain", [0.2, 0.5])
def test_with_no_model_it_is_an_integrator_of_the_top_gain(gain):
    belief = Belief()
    belief.model.configure(gain, 0)
    forecasts, _ = follow(40.0 * (np.arange(110) >= 100), 1000, belief)
    assert forecasts[100:104] == pytest.approx(40 * (1 - (1 - gain) ** np.arange(1, 5)), abs=0.3)

"""The compiled filter against the reference, the Kalman filter and plain integration."""

import numpy as np
import pytest

from gaussian_sum import FRINGE, Filter, K, normal, stroke
from kernels import run
from sim_camera.seeds import seeded
from tracker.estimation.hypotheses import Hypotheses, Process, predict, start, update
from tracker.estimation.likelihood import Crests, fit_crests

COEFFICIENTS, DRIVE = np.array([1.2, -0.5, 0.1, 0.05]), 60.0


def model(wander=0.0):
    process = Process(len(COEFFICIENTS))
    process.coefficients[:], process.drive, process.wander = COEFFICIENTS, DRIVE, wander
    process.rate_pole, process.rate_drive = 0.98, 3.0
    return process


def begin(variance=1e4):
    hypotheses = Hypotheses(len(COEFFICIENTS))
    run(start, hypotheses, 0.0, variance, 200 * 0.8 ** np.arange(5))
    return hypotheses


def observe(hypotheses, likelihood):
    run(fit_crests, crests := Crests(), likelihood, 0.0, 0.0)
    return run(update, hypotheses, crests)


def path(rng, strokes):
    steps = np.zeros(strokes + 4)
    for n in range(4, len(steps)):
        steps[n] = COEFFICIENTS @ steps[n - 4 : n][::-1] + rng.normal(0, DRIVE**0.5)
    return steps[4:].cumsum()


@pytest.mark.parametrize("snr", [0.7, 1.5, 3, 30])
def test_the_kernel_agrees_with_the_reference_through_an_outlier_and_a_step(snr):
    rng, hypotheses, process = seeded(1), begin(), model(wander=2.0)
    reference, most = Filter(process, 0.0, hypotheses.covariance[:, :-1].copy()), 0
    truth = path(rng, 200) + 250 * (np.arange(200) == 60) + 1.3 * FRINGE * (np.arange(200) >= 120)
    for path_nm in truth:
        likelihood = stroke(rng, path_nm, reference.x[0, 0], snr)
        observe(hypotheses, likelihood)
        reference.update(likelihood)
        run(predict, hypotheses, process)
        reference.predict()
        weights, most = hypotheses.mixture.weights[: hypotheses.mixture.count], max(most, hypotheses.mixture.count)
        np.testing.assert_allclose(np.sort(weights)[::-1], reference.weights, rtol=1e-6)
        np.testing.assert_allclose(hypotheses.predicted[np.argsort(-weights)], reference.x, atol=1e-6)
        np.testing.assert_allclose(hypotheses.covariance[:, :-1], reference.P, atol=1e-6)
    assert most > 1


def test_in_bright_light_it_is_the_kalman_filter_even_while_the_covariance_rests():
    rng, hypotheses, process = seeded(2), begin(), model()
    kalman, apart = Filter(process, 0.0, hypotheses.covariance[:, :-1].copy()), []
    for path_nm in path(rng, 400):
        likelihood = stroke(rng, path_nm, 0.0, 20)
        observe(hypotheses, likelihood)
        gain = kalman.P[0] / (kalman.P[0, 0] + likelihood.sigma_nm**2)
        kalman.x += gain * (likelihood.opd_nm - kalman.x[0, 0])
        kalman.P -= np.outer(gain, kalman.P[0])
        apart.append(hypotheses.updated[0, 0] - kalman.x[0, 0])
        run(predict, hypotheses, process)
        kalman.predict()
    assert hypotheses.unsettled < -300
    assert np.std(apart[100:]) < 0.05 * likelihood.sigma_nm
    assert hypotheses.covariance[0, 0] == pytest.approx(kalman.P[0, 0], rel=0.05)


def test_the_covariance_does_not_rest_while_the_model_changes():
    """A gain that was made for another model would pass its noise on to the line."""
    rng, hypotheses, process = seeded(2), begin(), model()
    for _ in range(100):
        observe(hypotheses, stroke(rng, 0.0, 0.0, 100))
        run(predict, hypotheses, process)
    assert hypotheses.unsettled < 0
    for _ in range(30):
        process.drive *= 0.9
        reference = Filter(process, hypotheses.predicted[0, 0], hypotheses.covariance[:, :-1].copy())
        observe(hypotheses, likelihood := stroke(rng, 0.0, 0.0, 100))
        reference.update(likelihood)
        run(predict, hypotheses, process)
        reference.predict()
        np.testing.assert_allclose(hypotheses.covariance[:, :-1], reference.P, atol=1e-6)


@pytest.mark.parametrize("snr", [0.5, 1.5, 3])
def test_an_update_has_the_mean_and_variance_of_the_exact_posterior(snr):
    rng, grid, sigma_nm, errors = seeded(3), np.linspace(-300, 300, 601), 40.0, []
    for _ in range(2000):
        hypotheses, likelihood = begin(sigma_nm**2), stroke(rng, rng.normal(0, sigma_nm), 0.0, snr)
        observe(hypotheses, likelihood)
        exact = normal(grid, sigma_nm**2) * np.exp((likelihood.phasors[3] * np.exp(-1j * K * grid)).real)
        mean = np.average(grid, weights=exact)
        spread = np.average((grid - mean) ** 2, weights=exact) ** 0.5
        errors.append([hypotheses.updated[0, 0] - mean, hypotheses.mixture.variances[0] ** 0.5 - spread])
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < 0.1 * sigma_nm  # which adds 1% to the variance

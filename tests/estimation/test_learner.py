import numpy as np
import pytest

from kernels import run
from sim_camera.seeds import seeded
from tracker.estimation.learner import Learner, levinson, record
from tracker.jit.fourier import LENGTH


def learn(steps, noise_nm, learner=None, seed=0):
    learner = learner or Learner()
    noisy = np.diff(steps.cumsum() + seeded(1, seed).normal(0, noise_nm, len(steps)))
    for step_nm in noisy.tolist():
        run(record, learner, step_nm, noise_nm**2, 900.0)
    return learner


def smooth_steps(strokes, memory=0.9, seed=0):
    """Their autocovariance is 100 × memory ** lag."""
    kicks = seeded(0, seed).normal(0, 10 * (1 - memory**2) ** 0.5, strokes)
    return np.convolve(kicks, memory ** np.arange(300))[:strokes]


def test_levinson_solves_the_yule_walker_equations():
    lags = np.arange(13)
    autocovariance, coefficients = 0.9**lags * np.cos(0.7 * lags) + 0.5**lags, np.ones(12)
    variance = run(levinson, autocovariance, coefficients, 9)
    wanted = np.linalg.solve(autocovariance[np.abs(lags[:9, None] - lags[:9])], autocovariance[1:10])
    assert coefficients == pytest.approx([*wanted, 0, 0, 0], abs=1e-12)
    assert variance == pytest.approx(autocovariance[0] - wanted @ autocovariance[1:10])


@pytest.mark.parametrize("noise_nm", [0.1, 30.0])
def test_it_learns_the_path_and_not_the_noise(noise_nm):
    """At 30 nm, the noise has 18 times the steps' power, and adds half as much again to a move of six strokes."""
    lags = np.abs(np.arange(6)[:, None] - np.arange(6))
    learned = [
        learn(smooth_steps(12_000, seed=seed), noise_nm, seed=seed).autocovariance[lags].sum() for seed in range(7)
    ]
    assert np.mean(learned) == pytest.approx((100 * 0.9**lags).sum(), rel=0.2)


def test_weak_broad_motion_is_found_where_no_single_frequency_shows_it():
    """White steps of 100 nm², under noise whose steps have 72 nm², most of it at high frequencies."""
    learner = learn(seeded(0).normal(0, 10, 12_000), 6.0)
    assert learner.drive == pytest.approx(100, rel=0.3)


def test_noise_alone_is_not_taken_for_motion():
    assert learn(np.zeros(8000), 100.0).autocovariance[0] < 0.05 * 2 * 100**2


@pytest.mark.long
def test_noise_seldom_passes_for_a_vibration_line():
    """With nothing found, the steps have only the power that is assumed to be hidden, which is under the prior's."""

    def share_of_the_time(seed):
        learner, powers = Learner(), []
        for step_nm in np.diff(seeded(seed).normal(0, 500, 30_000)).tolist():
            run(record, learner, step_nm, 500.0**2, 5.0)
            powers.append(learner.autocovariance[0])
        return np.mean(np.array(powers) > 5)

    assert np.median([share_of_the_time(seed) for seed in range(51)]) < 0.1


def test_a_steady_rate_is_learned_and_noise_alone_leaves_only_what_it_could_hide():
    """A line fitted to n values with noise σ has a slope of variance 12 σ² / n³."""
    assert learn(np.full(8000, 0.2), 30.0).rate_variance == pytest.approx(0.2**2, rel=0.1)
    hidden = np.median([learn(np.zeros(8000), 30.0, seed=seed).rate_variance for seed in range(9)])
    assert 0.3 < hidden / (12 * 30**2 / LENGTH**3) < 3


def test_a_star_that_brightens_is_not_hidden_by_the_noise_that_came_before():
    learner = learn(smooth_steps(3000), 0.1, learn(np.zeros(6000), 300.0))
    assert learner.coefficients[0] == pytest.approx(0.9, abs=0.2)
    assert learner.autocovariance[0] == pytest.approx(100, rel=0.5)


def test_a_value_that_is_not_finite_is_left_out():
    learner = learn(smooth_steps(3000), 1.0, learn(np.array([0.0, np.nan]), 1.0))
    assert learner.autocovariance[0] == pytest.approx(100, rel=0.5)


def test_learners_fit_in_different_strokes():
    assert len({learn(smooth_steps(3000), 1.0, Learner(stagger)).folded for stagger in range(4)}) == 4


@pytest.mark.parametrize(("memory", "walk_nm"), [(0.9, 10 * (1.9 / 0.1) ** 0.5), (0.95, 10 * (1.95 / 0.05) ** 0.5)])
def test_the_walk_goes_as_far_as_the_path_and_is_rough_until_it_is_learned(memory, walk_nm):
    assert Learner().walk_nm == 200
    assert learn(smooth_steps(30_000, memory), 5.0).walk_nm == pytest.approx(walk_nm, rel=0.35)

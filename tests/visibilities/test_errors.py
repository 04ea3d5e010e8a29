"""Means and interpolation, against closed forms and against the scatter of their own errors."""

import numpy as np
import pytest

from sim_camera.seeds import seeded
from tracker.averaging.average import wrapped
from tracker.visibilities.curve import Curve
from tracker.visibilities.epochs import Measure, mean


def curve(times_s, values, sigma=1e-6, bias=0.0, angles=False):
    values = np.array(values, float)
    values = values[:, None, None] if values.ndim == 1 else values
    return Curve(np.array(times_s, float), np.array([values, sigma + 0 * values, bias + 0 * values]), angles)


def test_a_steady_drift_is_interpolated_with_no_scatter_and_extrapolated_with_it():
    drifting = curve([0, 100, 400, 600], [0.5, 0.55, 0.7, 0.8], sigma=0.001)
    inside, near, far = map(drifting.at, (175, 650, 2400))
    assert inside.value == pytest.approx(0.5875)
    assert inside.sigma == pytest.approx(0.001 * np.hypot(0.25, 0.75))
    assert [bool(side) for own in (inside, near, drifting.at(-1)) for side in own[2:]] == [0, 0, 0, 1, 1, 0]
    assert near.value == far.value == pytest.approx(0.8)
    assert near.sigma == pytest.approx(np.sqrt(np.mean(np.square([0.05, 0.15, 0.1]))), rel=1e-3)
    assert far.sigma == pytest.approx(3 * near.sigma, rel=1e-3)  # nine spacings away


def test_a_missing_value_is_bridged_in_its_own_channel_alone():
    estimate = curve([0, 10, 20], [[[1, 1, np.nan]], [[3, np.nan, np.nan]], [[2, 2, np.nan]]]).at(5)
    np.testing.assert_allclose(estimate.value, [[2, 1.25, np.nan]])
    assert (estimate.none_before & estimate.none_after).tolist() == [[False, False, True]]


def test_angles_are_interpolated_across_half_a_turn_and_a_bias_does_not_average_down():
    assert wrapped(curve([0, 10], [3.0, -3.0], angles=True).at(5).value - np.pi) == pytest.approx(0, abs=1e-9)
    assert curve([0, 10], [0.5, 0.5], bias=0.02).at(5).sigma == pytest.approx(0.02)


@pytest.mark.parametrize(("points", "scatter"), [(8, 0.0), (8, 0.03), (3, 0.03)])
def test_the_errors_cover_calibrators_that_scatter_beyond_their_own(points, scatter):
    rng, errors, sigmas = seeded(1), [], []
    for _ in range(100):
        truth = 0.6 * (
            1 + 0.01 * np.arange(2 * points - 1)[:, None, None] + rng.normal(0, scatter, (2 * points - 1, 6, 1))
        )
        estimate = curve(2 * np.arange(points), truth[::2] + rng.normal(0, 0.003, (points, 6, 4)), 0.003).at(1)
        errors.append(estimate.value - truth[1])
        sigmas.append(estimate.sigma)
    assert 0.75 < np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(sigmas))) < 1.05


def measures(values, sigma, flagged=None):
    flagged = np.zeros(values.shape[:2], bool) if flagged is None else flagged
    return [Measure(own, sigma + 0 * own, bad, np.ones(len(own))) for own, bad in zip(values, flagged, strict=True)]


@pytest.mark.parametrize(("noise", "angles"), [(0.1, False), (0.3, False), (0.1, True), (1.0, True)])
def test_the_error_of_a_mean_is_its_scatter_even_if_the_windows_understate_theirs(noise, angles):
    values = 3 + seeded(2).normal(0, noise, (40, 300, 5))
    result = mean(measures(wrapped(values), 0.1)) if angles else mean(measures(values, 0.1), np.ones((40, 1, 1)))
    assert np.sqrt(np.mean((wrapped(result.value - 3) / result.sigma) ** 2)) == pytest.approx(1, abs=0.07)


def test_a_mean_leaves_out_flagged_windows_and_weights_by_light():
    values, flagged = np.array([[[1.0], [1]], [[2], [2]], [[9], [9]]]), np.array([[0, 1], [0, 1], [1, 1]], bool)
    result = mean(measures(values, 10.0, flagged), np.array([1, 3, 1])[:, None, None])
    np.testing.assert_allclose([result.value[:, 0], result.sigma[:, 0]], [[1.75, np.nan], [2.5 * 10**0.5, np.nan]])
    assert (result.flagged.tolist(), result.seconds.tolist()) == ([False, True], [2, 0])

"""The fit of a star's visibility, on summed phasors that are made by hand."""

import numpy as np
import pytest

from sim_camera.bench.stars import observatory
from sim_camera.seeds import seeded
from tracker.sensing.star import ACROSS, ALONG, LIGHT, VARIANCE
from tracker.sensing.star_fit import fit_star, white_light

K = observatory("visible").model.camera.k
SPREAD = (K - K.mean()) / np.ptp(K)


def sensor_that_saw(visibility, noise, resolved=True, seed=0):
    sensor = observatory("visible").tracker({"source": {"resolved": resolved}}).baselines[0].sensor
    seen = visibility + noise * seeded(seed).normal(size=(len(K), 2)) @ [1, 1j]
    sums = sensor.star.sums
    sums[ALONG], sums[ACROSS], sums[LIGHT], sums[VARIANCE] = seen.real, seen.imag, 1.0, noise**2
    return sensor


def test_noise_alone_leaves_a_point_source_and_its_zero():
    fits = [fit_star(sensor_that_saw(0.7, 0.1, seed=seed), True) for seed in range(100)]
    assert sum((fit.visibility != 1).any() or fit.zero_nm != 0 for fit in fits) <= 1


@pytest.mark.parametrize(
    "visibility",
    [0.3 - SPREAD, (1 + 0.8 * np.exp(1500j * K)) / 2, np.exp(2j + 6j * SPREAD**2)],
    ids=["null", "pair", "air"],
)
def test_a_bright_star_is_fitted_exactly_and_a_second_fit_moves_nothing(visibility):
    sensor = sensor_that_saw(visibility, 1e-4)
    fit = fit_star(sensor, True)
    turned = visibility * np.exp(-1j * K * fit.zero_nm)
    assert fit.visibility == pytest.approx(turned / np.sqrt(np.mean(np.abs(turned) ** 2)), abs=0.011)
    assert K @ fit.visibility.imag / K.sum() == pytest.approx(0, abs=1e-3)
    sensor.take_star(fit.visibility, fit.zero_nm, *fit.slide)
    assert sensor.star.has_phases
    assert white_light(sensor).crest().opd_nm == pytest.approx(0, abs=1e-3)


def test_a_faint_stars_slide_is_found_though_no_channel_shows_it():
    slide_nm = 0.5 * 2 * np.pi / K.mean()
    fit = fit_star(sensor_that_saw(np.exp(1j * (K - K.mean()) * slide_nm), 0.3), True)
    assert fit.slide.opd_nm + fit.zero_nm == pytest.approx(slide_nm, abs=3 * fit.slide.sigma_nm)
    assert np.abs(fit.visibility) == pytest.approx(1)


def test_unless_it_may_be_resolved_a_star_has_no_phases():
    fit = fit_star(sensor_that_saw((1 + SPREAD) * np.exp(0.3j), 1e-4, resolved=False), True)
    assert fit.visibility == pytest.approx((1 + SPREAD) / np.sqrt(np.mean((1 + SPREAD) ** 2)), abs=1e-3)
    assert fit.zero_nm == 0

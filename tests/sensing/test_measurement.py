"""One baseline's likelihood, with the loop open, against light that the simulator integrates for itself."""

import numpy as np
import pytest

from sim_camera.bench.bounds import MIDDLE_K
from sim_camera.bench.lockstep import Bench
from sim_camera.seeds import seeded
from tracker.optics.templates import CENTRE
from tracker.protocol.strokes import Stroke

FRINGE_NM = 2 * np.pi / MIDDLE_K


class Watcher:
    """A sensor that has watched a fringe stand still."""

    def __init__(self, bench, snr, opd_nm=0.0, strokes=300, noisy=True):
        self.bench, self.flux, self.rng = bench, bench.flux(snr), seeded(0) if noisy else None
        self.tracker, self.number = bench.tracker({"control": {"closed": False}}), 0
        self.sensor = self.tracker.baselines[0].sensor
        for _ in range(strokes):
            self.show(opd_nm)
        assert self.sensor.locked

    def show(self, opd_nm, visibility=0.9):
        counts = self.bench.light.mean(opd_nm, self.flux, visibility)
        if self.rng:
            counts = self.rng.poisson(counts) + self.rng.normal(size=counts.shape)
        self.tracker.step(Stroke(self.number, counts))
        self.number += 1
        return self.sensor.measurement.likelihood


def peaks(likelihood):
    return likelihood.nats + np.abs(likelihood.phasors)


@pytest.mark.parametrize("channels", [4, 80])
@pytest.mark.parametrize("opd_nm", [40.0, -290.0, 700.0, -1500.0])
def test_a_bright_stroke_is_centred_on_its_own_crest_to_a_picometre(bench, channels, opd_nm):
    likelihood = Watcher(bench(channels), 1e5, strokes=30, noisy=False).show(opd_nm)
    assert likelihood.valid
    assert likelihood.opd_nm == likelihood.centre_nm == pytest.approx(opd_nm, abs=1e-3)
    assert peaks(likelihood).argmax() == CENTRE


@pytest.mark.parametrize("snr", [1.5, 3, 30])
def test_the_opd_scatters_by_its_sigma_which_is_the_bound(bench, snr):
    watcher = Watcher(bench(16), snr, 60.0, strokes=1500)
    opds_nm, sigmas_nm = np.array([((seen := watcher.show(60.0)).opd_nm, seen.sigma_nm) for _ in range(1500)]).T
    assert opds_nm.mean() == pytest.approx(60, abs=4 * sigmas_nm.mean() / 1500**0.5)
    assert opds_nm.std() == pytest.approx(sigmas_nm.mean(), rel=0.08)
    assert sigmas_nm.mean() == pytest.approx(1 / (snr * MIDDLE_K), rel=0.08)


def test_a_faint_stroke_weighs_the_fringes_as_the_counts_likelihood_does(bench):
    watcher = Watcher(bench(16), 2, strokes=2000)
    light, ours, exact = watcher.bench.light, [], []
    for _ in range(400):
        seen = watcher.show(0.0)
        means = np.array([light.mean(seen.centre_nm + 2 * np.pi * m / seen.k, watcher.flux, 0.9) for m in (0, 1)])
        counts = watcher.sensor.phasors.electrons
        exact.append(np.diff(-((counts - means) ** 2).sum(axis=(1, 2)) / (2 * (watcher.flux + 1)))[0])
        ours.append(np.diff((seen.nats + seen.phasors.real)[CENTRE : CENTRE + 2])[0])
    assert np.corrcoef(ours, exact)[0, 1] > 0.95
    assert np.mean(ours) == pytest.approx(np.mean(exact), rel=0.15)


def test_a_faint_stroke_is_seen_about_the_expectation_so_that_noise_adds_no_strength(bench):
    watcher, taken = Watcher(bench(16), 1.5, strokes=1500), []
    watcher.flux, seen = watcher.bench.flux(0.4), watcher.sensor.measurement
    for _ in range(5000):
        taken.append((watcher.show(0.0).centre_nm - seen.expected_nm, seen.snr))
    moved_nm, snrs = np.transpose(taken[1000:])
    assert watcher.sensor.locked
    assert np.count_nonzero(moved_nm) == 0
    assert snrs.mean() == pytest.approx(0.4, abs=0.05)


def test_a_stroke_with_no_fringe_says_nothing_and_a_weaker_one_counts_for_less(bench):
    watcher = Watcher(bench(16), 50)
    usual_nm = watcher.show(0.0).sigma_nm
    assert not watcher.show(0.0, visibility=0.0).valid
    assert 1.4 < watcher.show(0.0, visibility=0.6).sigma_nm / usual_nm < 2  # dark bins are less noisy, too


@pytest.mark.parametrize("bias_e", [0.0, -0.5])
def test_strokes_with_no_light_are_not_measured_while_darkness_is_still_in_doubt(bench, bias_e):
    """After a flash the level is one stroke's, which at this SNR is too rough to prove darkness."""
    watcher = Watcher(bench(16), 1.5, strokes=1500)
    sensor, dark = watcher.sensor, np.full((8, 16), bias_e * watcher.flux)
    for counts in (dark + 30 * watcher.flux, dark):
        contrast = sensor.presence.contrast
        watcher.tracker.step(Stroke(watcher.number, counts + 1e-6 * watcher.rng.normal(size=counts.shape)))
        watcher.number += 1
    assert sensor.lit
    assert not sensor.measurement.likelihood.valid
    assert sensor.presence.contrast == contrast


def test_noise_is_not_taken_for_a_fringe_somewhere_else(bench):
    watcher, found_nm = Watcher(bench(16), 5, strokes=1000), []
    for _ in range(1500):
        if (seen := watcher.show(0.0, visibility=0.0)).valid:
            found_nm.append(seen.opd_nm)
        for _ in range(10):
            watcher.show(0.0)
    assert np.sum(np.abs(found_nm) > FRINGE_NM / 4) <= 0.02 * 1500


def test_a_lasers_fringes_are_no_rivals(bench):
    laser = Bench({"instrument": {"channels": 1, "band_nm": [632.7, 632.9]}})
    assert not laser.model.templates.rivals.any()
    assert bench(4).model.templates.rivals.tolist() == [True] * 3 + [False] + [True] * 3
    assert Watcher(laser, 100).show(632.8 + 50).opd_nm == pytest.approx(50, abs=5)

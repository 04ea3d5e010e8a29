"""Short files from a camera that is noisier than configured."""

import numpy as np
import pytest

from sim_camera.bench.bounds import cramer_rao_nm
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.sweep import true_light
from sim_camera.seeds import seeded
from tracker.acquisition.inspector import Panel
from tracker.optics.model import build_models
from tracker.protocol.strokes import Stroke

CAMERAS = [
    {"instrument": {"channels": 4}},
    {"instrument": {"channels": 1}},
    {"instrument": {"channels": 16}, "modulation": {"bins": 4}},
    {"instrument": {"channels": 16}, "modulation": {"bins": 3}},
    {"instrument": {"band_nm": [1960, 2440], "channels": 6}, "modulation": {"kind": "static", "bins": 4}},
]


def first_average(bench, means_e, times, rng):
    counts = means_e + times * np.sqrt(means_e + 1) * rng.normal(size=means_e.shape)
    return bench.reduce(counts, len(counts))[0]


@pytest.mark.parametrize("sections", CAMERAS)
def test_noise_is_no_fringe_and_a_fringe_in_it_is_found(sections):
    bench, rng = Bench(sections), seeded(0)
    for flux_e, times, strokes in [(100, 2.4, 25), (0, 2.4, 25), (1000, 5, 25), (100, 2.4, 200)] * 5:
        empty = first_average(bench, np.full((strokes, *bench.settings.config.shape), flux_e), times, rng)
        assert (empty["opd_nm"], "no_fringe" in empty["flags"]) == (None, True)
    for opds_nm in (np.full(25, 40.0), rng.uniform(-150, 230, 25)):
        fringes = np.array([bench.light.mean(opd_nm, 3000, 0.9) for opd_nm in opds_nm])
        assert first_average(bench, fringes, 2.4, rng)["opd_nm"] == pytest.approx(opds_nm.mean(), abs=5)


def test_a_flicker_that_all_channels_share_is_no_fringe(bench):
    rng = seeded(0)
    for _ in range(10):
        flickering = 1000 * (1 + 0.02 * rng.normal(size=(25, 8, 1))) * np.ones(80)
        assert first_average(bench(80), flickering, 1, rng)["opd_nm"] is None


@pytest.mark.parametrize("times", [1, 2.4])
def test_the_sigma_of_a_few_strokes_is_that_of_their_own_noise(bench, times):
    rng, fringes = seeded(0), np.array([bench(16).light.mean(0.0, 1000, 0.9)] * 5)
    averages = [first_average(bench(16), fringes, times, rng) for _ in range(40)]
    bound_nm = times * cramer_rao_nm(bench(16).light, 0.0, 1000) / np.sqrt(5)
    assert np.mean([average["opd_sigma_nm"] for average in averages]) == pytest.approx(bound_nm, rel=0.1)
    assert rms([average["opd_nm"] for average in averages]) == pytest.approx(bound_nm, rel=0.3)
    assert not any(average["flags"] for average in averages)


@pytest.mark.parametrize("strokes", [1, 2, 4, 8])
def test_a_wrong_model_in_a_few_strokes_does_not_pass_for_noise(bench, strokes):
    bowed = true_light(bench(4), {"bow_nm": 30.0, "stretch": 1.05})
    assert "misfit" in bench(4).reduce([bowed.mean(100.0, 1e6, 0.9)] * strokes, strokes)[0]["flags"]


def test_single_strokes_of_a_sound_camera_are_not_lost_to_chance(bench):
    means_e = np.array([bench(4).light.mean(50.0, bench(4).flux(10), 0.9)] * 300)
    counts = seeded(0).normal(means_e, np.sqrt(means_e + 1))
    assert all(average["opd_nm"] is not None for average in bench(4).reduce(counts, 1)[20:])


@pytest.mark.parametrize("recalibrated", [False, True])
def test_a_misfit_lingers_only_while_the_calibration_is_the_same(bench, recalibrated):
    """The second light's misfit is significant, and well within the tolerance."""
    tracker = bench(4).tracker({"control": {"closed": False}, "average": {"strokes": 8}})
    panel, flags = Panel(tracker.config), []
    for first, bow_nm in ((0, 30.0), (8, 1.0)):
        counts = true_light(bench(4), {"bow_nm": bow_nm}).mean(100.0, 1e8, 0.9)
        for number in range(first, first + 8):
            tracker.step(Stroke(number, counts))
        flags.append(panel.finish(tracker.models, *tracker.take_windows())[0]["flags"])
        if recalibrated:
            tracker.configure(tracker.config, build_models(bench(4).settings))
    assert flags == [["misfit"], [] if recalibrated else ["misfit"]]
    assert ("misfit" in panel.warnings) != recalibrated

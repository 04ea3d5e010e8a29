"""Finding the fringe and finding it again, in lockstep with the simulator, judged by its truth."""

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import tracking
from sim_camera.bench.lockstep import Bench
from sim_camera.scene import DRIFT
from sim_camera.seeds import seeded
from tracker.protocol.strokes import Stroke

both = pytest.mark.parametrize("channels", [4, 80])


def reasons(run):
    return [change.reason for change in run.tracker.take_changes()]


@both
@pytest.mark.parametrize("snr", [3, 100])
def test_finds_the_central_fringe(bench, channels, snr):
    row = tracking.acquisition(bench(channels), snr, runs=3, seed=1)
    assert row.met, row


@both
def test_never_tracks_without_a_fringe(bench, channels):
    row = tracking.no_fringe(bench(channels), 3, 3000, seed=1)
    assert row.met, row


def test_nor_when_the_detector_is_far_noisier_than_configured(bench):
    rng = seeded(0)
    run = bench(4).run(
        3000, flux_e=50.0, visibility=0.0, alter=lambda e, _: e._replace(counts=e.counts + rng.normal(0, 30, (8, 4)))
    )
    assert not run.tracking.any()
    assert run.tracker.status()["noise_scale"] == pytest.approx(951 / 51, rel=0.2)


@both
def test_never_tracks_the_sidelobes_of_a_fringe_beyond_the_range(bench, channels):
    run = bench(channels).run(3000, flux_e=bench(channels).flux(1000), start_nm=58_000.0, modes=[])
    assert "fringe_found" in reasons(run)
    assert not run.tracking.any()
    assert np.abs(run.setpoint_nm).max() <= 52_000


def test_finds_a_fringe_no_brighter_than_a_sidelobe_could_be(bench):
    def finds_it(seed):
        run = bench(4).run(
            8000, locked_for=300, flux_e=bench(4).flux(60), visibility=0.12, start_nm=17_000.0, seed=seed
        )
        assert run.central.sum() == run.tracking.sum()
        return run.tracking.sum() == 300

    assert usually(finds_it)


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_candidate_that_vanishes_is_soon_given_up(bench, seed):
    def vanish(exposure, tracker):
        found.append(tracker.lines[0].following)
        return exposure._replace(counts=rng.poisson(flat) + rng.normal(size=flat.shape)) if any(found) else exposure

    flux, rng, found = bench(4).flux(1.5), seeded(seed), []
    flat = bench(4).light.mean(0.0, flux, 0.0)
    bench(4).run(700, flux_e=flux, modes=[], alter=vanish, seed=seed)
    assert any(found[:200])
    assert not all(found[found.index(True) :])


@both
@pytest.mark.parametrize("event", ["darkness", "step"])
def test_recovers(bench, channels, event):
    row = tracking.recovery(bench(channels), event, 1, seed=1)
    assert row.met, row


def test_a_slip_is_counted_once(bench):
    run = bench(80).run(1500, flux_e=bench(80).flux(3), modes=DRIFT, steps=[[1.0, 590.0]])
    assert reasons(run).count("fringe_slipped") == 1
    assert run.central[1200:].all()


def test_stays_put_in_the_dark(bench):
    run = bench(4).run(2500, flux_e=bench(4).flux(10), dropouts=[[1.0, 1.0]])
    assert set(run.state[1010:2000]) == {"holding"}
    assert np.ptp(run.setpoint_nm[1100:2000]) == 0
    assert run.central[2300:].all()


def test_searches_from_the_last_good_position_when_the_fringe_goes(bench):
    run = bench(4).run(
        3000, {"search": {"range_nm": 9000}}, flux_e=bench(4).flux(30), modes=[], start_nm=8000.0, steps=[[1.0, 8000.0]]
    )
    assert "fringe_lost" in reasons(run)
    assert run.central[-1]
    assert run.setpoint_nm[1000:].min() > -1100


def test_one_broad_channel_finds_the_central_fringe(bench):
    assert bench(1).run(4000, locked_for=200, flux_e=200.0, start_nm=12_000.0).central.sum() == 200


def test_a_laser_is_tracked_on_its_nearest_fringe():
    laser = Bench({"instrument": {"passbands_nm": [[633, 633]]}})
    run = laser.run(1000, flux_e=500.0, start_nm=8 * 633 + 100.0, modes=DRIFT)
    assert not laser.model.finds_central_fringe
    assert run.tracking[100:].all()
    assert run.opd_nm[500:].mean() == pytest.approx(8 * 633, abs=3)


def test_the_first_setpoint_starts_from_metrology(bench):
    assert bench(4).tracker().step(Stroke(7, np.zeros((8, 4)), 31_000.0)).setpoint_nm == 31_000

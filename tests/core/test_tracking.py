"""Acquisition and control, in lockstep with the simulator, judged by its truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_camera.bench import tracking
from sim_camera.bench.bounds import MIDDLE_K, best_integrator_nm, kalman_limit_nm
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.shared import measured_line_response
from sim_camera.scene import DRIFT, LAB, SKY
from tracker.averaging.average import finish
from tracker.errors import InputError
from tracker.protocol.strokes import Stroke

both = pytest.mark.parametrize("channels", [4, 80])
OTHER = [[0.5, 1.2, 700.0], [33.0, 0.004, 50.0], [71.0, 0.002, 35.0], [140.0, 0.001, 15.0]]
LAGGING = [0.15, 0.55, 0.35, 0.0, -0.05]


def reasons(run):
    return [change.reason for change in run.tracker.take_changes()]


def assert_met(row):
    assert row.met, row


@both
@pytest.mark.parametrize("snr", [3, 100])
def test_finds_the_central_fringe(bench, channels, snr):
    assert_met(tracking.acquisition(bench(channels), snr, runs=3, seed=1))


@both
def test_never_tracks_without_a_fringe(bench, channels):
    assert_met(tracking.no_fringe(bench(channels), 3, 3000, seed=1))


def test_nor_when_the_detector_is_far_noisier_than_configured(bench):
    rng = np.random.default_rng(0)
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
    run = bench(4).run(8000, locked_for=300, flux_e=bench(4).flux(60), visibility=0.12, start_nm=17_000.0)
    assert run.central.sum() == run.tracking.sum() == 300


def test_residual_is_near_the_kalman_limit(bench):
    run = bench(4).run(5000, flux_e=bench(4).flux(10), modes=OTHER, seed=1)
    assert rms(run.opd_nm[2000:]) < 1.15 * kalman_limit_nm(OTHER, 0.1 / MIDDLE_K)


def test_our_limit_is_the_outside_testbeds(outside):
    assert kalman_limit_nm(LAB, 9.7) == pytest.approx(outside.LAB.limit_nm(9.7), rel=1e-3)


def test_a_faint_star_is_held_on_its_central_fringe(bench):
    run = bench(4).run(8000, flux_e=bench(4).flux(1.5), modes=SKY, seed=1)
    assert run.central[4000:].mean() > 0.99
    assert (run.tracking & ~run.central)[4000:].mean() < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_candidate_that_vanishes_is_soon_given_up(bench, seed):
    def vanish(exposure, tracker):
        found.append(tracker.lines[0].following)
        return exposure._replace(counts=rng.poisson(flat) + rng.normal(size=flat.shape)) if any(found) else exposure

    flux, rng, found = bench(4).flux(1.5), np.random.default_rng(seed), []
    flat = bench(4).light.mean(0.0, flux, 0.0)
    bench(4).run(700, flux_e=flux, modes=[], alter=vanish, seed=seed)
    assert any(found[:200])
    assert not all(found[found.index(True) :])


@pytest.mark.parametrize("metrology", [True, False])
def test_is_stable_on_the_measured_delay_line(bench, shared, metrology):
    run = bench(4).run(2500, flux_e=bench(4).flux(10), response=measured_line_response(shared), metrology=metrology)
    assert rms(run.opd_nm[1000:]) < best_integrator_nm(run.external_nm, 0.1 / MIDDLE_K, 1000, delay=3)


def test_is_stable_on_a_lagging_line_with_no_metrology(bench):
    run = bench(4).run(5000, flux_e=bench(4).flux(10), response=LAGGING, metrology=False)
    assert run.tracking[400:].all()  # such a line makes little of the probe, so the proof takes longer
    assert rms(run.opd_nm[2000:]) < 30


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_with_no_metrology_the_probe_shows_the_delay_of_a_lagging_line(bench, seed):
    run = bench(4).run(500, flux_e=bench(4).flux(10), response=LAGGING, metrology=False, seed=seed)
    assert run.tracker.lines[0].response.delay == pytest.approx(3.05, abs=0.3)


@pytest.mark.parametrize(
    ("line", "delay"), [({"delay_strokes": 1}, 1), ({"delay_strokes": 5}, 5), ({"response": LAGGING}, 3.05)]
)
def test_metrology_shows_the_real_delay(bench, line, delay):
    run = bench(4).run(2000, flux_e=bench(4).flux(10), **line)
    assert run.tracker.status()["measured_delay_strokes"] == pytest.approx(delay, abs=0.02)
    assert rms(run.opd_nm[1000:]) < 20


@pytest.mark.parametrize(("delay", "metrology"), [(1, False), (4, True), (8, False)])
def test_every_delay_comes_near_its_own_limit(bench, delay, metrology):
    run = bench(4).run(4000, {"control": {"delay_strokes": delay}}, flux_e=bench(4).flux(10), metrology=metrology)
    assert rms(run.opd_nm[2000:]) < 1.2 * kalman_limit_nm(LAB, 0.1 / MIDDLE_K, delay)


def test_predicts_across_lost_strokes(bench):
    rng = np.random.default_rng(0)
    run = bench(4).run(
        4000, flux_e=bench(4).flux(10), alter=lambda exposure, _: None if rng.random() < 0.1 else exposure
    )
    assert run.central[100:].all()
    assert rms(run.opd_nm[2000:]) < 14


def test_follows_a_line_that_moves(bench, tmp_path):
    hz = np.where(np.arange(6000) < 3000, 47, 61)
    np.save(tmp_path / "path.npy", 80 * np.sin(2 * np.pi * np.cumsum(hz) / 1000))
    run = bench(4).run(6000, flux_e=bench(4).flux(10), modes=DRIFT, path=str(tmp_path / "path.npy"))
    assert rms(run.opd_nm[4500:]) < 9


@pytest.mark.parametrize("seed", range(3))
def test_the_model_takes_over_from_the_integrator_with_no_bump(bench, seed):
    controllers = []
    run = bench(4).run(
        1500,
        flux_e=bench(4).flux(100),
        seed=seed,
        alter=lambda e, tracker: controllers.append(tracker.status()["controller"]) or e,
    )
    change = controllers.index("predictive")
    assert change > 100
    assert np.abs(np.diff(run.setpoint_nm[change - 20 : change + 40], 2)).max() < 30
    kicks_nm = np.diff(run.setpoint_nm, 2)
    assert rms(kicks_nm[change + 15 : change + 40]) < 1.5 * rms(kicks_nm[change + 40 : change + 140])
    assert rms(kicks_nm[change + 40 : change + 140]) < 1.5 * rms(kicks_nm[1000:])
    assert np.abs(run.opd_nm[change : change + 100]).max() < np.abs(run.opd_nm[change - 100 : change]).max()
    assert rms(run.opd_nm[change + 300 :]) < rms(run.opd_nm[50 : change - 20]) / 3


def test_the_integrator_adds_gain_times_opd(bench):
    tracker, setpoints = bench(80).tracker({"control": {"kind": "integrator", "gain": 0.3}}), [0.0, 0.0]
    for n in range(300):
        opd_nm = 40.0 * (n >= 280) - setpoints[n]
        answer = tracker.step(Stroke(n, bench(80).light.mean(opd_nm, 1e4, 0.9)))
        setpoints.append(answer.setpoint_nm)
        if n > 280:
            assert answer.opd_nm == pytest.approx(opd_nm, abs=0.05)
            assert setpoints[-1] - setpoints[-2] == pytest.approx(0.3 * answer.opd_nm)


def test_the_integrator_stays_stable_at_a_long_delay(bench):
    run = bench(4).run(
        2000, {"control": {"kind": "integrator", "delay_strokes": 8}}, flux_e=bench(4).flux(10), modes=DRIFT
    )
    assert rms(run.opd_nm[500:]) < 30


@both
@pytest.mark.parametrize("event", ["darkness", "step"])
def test_recovers(bench, channels, event):
    assert_met(tracking.recovery(bench(channels), event, 1, seed=1))


def test_a_slip_is_counted_once(bench):
    run = bench(80).run(1500, flux_e=bench(80).flux(3), modes=DRIFT, steps=[[1.0, 590.0]])
    assert reasons(run).count("fringe_slipped") == 1
    assert run.central[1200:].all()


@both
def test_a_cosmic_ray_gives_no_kick(bench, channels):
    assert_met(tracking.cosmic_ray(bench(channels), 3, seed=1, at=1200))


def test_a_flash_neither_steers_nor_enters_the_average(bench):
    flash = np.random.default_rng(0).uniform(0, 1e9, (8, 4))
    run = bench(4).run(
        2000,
        flux_e=bench(4).flux(30),
        modes=DRIFT,
        alter=lambda e, _: e._replace(counts=flash) if e.stroke == 1500 else e,
    )
    average = run.averages()[1]
    assert run.tracking[100:].all()
    assert np.abs(run.opd_nm[1400:]).max() < 25
    assert average["strokes"] == 999
    np.testing.assert_allclose(average["v2"], 0.81, atol=0.02)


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


@pytest.mark.parametrize("kind", ["predictive", "integrator"])
@pytest.mark.parametrize("stop", [{"control": {"limit_nm": 200}}, {}])
def test_nothing_winds_up_at_a_limit(bench, tmp_path, kind, stop):
    np.save(tmp_path / "path.npy", np.interp(np.arange(2500), [500, 700, 1800, 2000], [0, 900, 900, 0]))
    control = {"control": {"kind": kind, **stop.get("control", {})}}
    run = bench(80).run(
        2500, control, flux_e=bench(80).flux(30), modes=[], path=str(tmp_path / "path.npy"), travel_nm=200.0
    )
    assert not run.tracking[800:1800].any()
    assert np.abs(run.opd_nm[2050:]).max() < 30


def test_an_offset_is_held(bench):
    def set_offset(exposure, tracker):
        if exposure.stroke == 300:
            tracker.command("offset", 5000.0)
        return exposure

    run = bench(80).run(2000, flux_e=bench(80).flux(30), modes=DRIFT, alter=set_offset)
    assert run.tracking[100:].all()
    assert run.opd_nm[1000:].mean() == pytest.approx(5000, abs=1)


def test_a_metrology_glitch_gives_no_kick(bench):
    run = bench(4).run(
        1000,
        flux_e=bench(4).flux(30),
        modes=DRIFT,
        alter=lambda e, _: e._replace(delay_line_nm=50_000.0) if e.stroke == 800 else e,
    )
    assert np.abs(run.opd_nm[700:]).max() < 25
    assert run.tracker.totals()[2] == 1


def test_metrology_with_an_offset_leaves_no_static_error(bench):
    run = bench(4).run(
        4000,
        flux_e=bench(4).flux(30),
        modes=DRIFT,
        alter=lambda e, _: e._replace(delay_line_nm=e.delay_line_nm + 80 * (e.stroke > 0)),
    )
    assert abs(run.opd_nm[3000:].mean()) < 1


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


COUNTS = st.floats(-1e9, 1e11)
ACTIONS = st.one_of(
    st.tuples(st.just("fringe"), st.floats(-3000, 3000), st.sampled_from([0, 0.1, 30, 1e9]), st.integers(1, 60)),
    st.tuples(st.just("counts"), st.lists(COUNTS | st.sampled_from([0.0, np.nan, np.inf]), min_size=32, max_size=32)),
    st.tuples(st.just("metrology"), st.floats()),
    st.tuples(st.just("jump"), st.integers(-200, 200) | st.integers(0, 2**60)),
    st.tuples(st.just("command"), st.sampled_from(["open", "close", "search", "offset"]), st.none() | st.floats()),
)


@given(
    st.lists(ACTIONS, max_size=30),
    st.sampled_from(["predictive", "integrator"]),
    st.floats(1, 1e5),
    st.floats(0.01, 1e4),
)
@settings(max_examples=250)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_input_gives_a_wild_setpoint(bench, actions, kind, limit_nm, step_nm):
    """Even counts and metrology that the frame reader would have refused."""
    guide = bench(4)
    tracker = guide.tracker(
        {"control": {"kind": kind, "limit_nm": limit_nm, "max_step_nm": step_nm}, "average": {"strokes": 50}}
    )
    number, metrology_nm, before = 0, np.nan, tracker.step(Stroke(0, np.zeros((8, 4)))).setpoint_nm
    for name, *values in actions:
        strokes = []
        if name == "fringe":
            strokes = [guide.light.mean(values[0], values[1], 0.9)] * values[2]
        elif name == "counts":
            strokes = [np.reshape(values[0], (8, 4))]
        elif name == "metrology":
            metrology_nm = values[0]
        elif name == "jump":
            number = min(max(number + values[0], 0), 2**61)
        else:
            try:
                tracker.command(*values)
            except InputError:
                assert values[0] in ("search", "offset")
        for counts in strokes:
            number += 1
            setpoint_nm = tracker.step(Stroke(number, counts, metrology_nm)).setpoint_nm
            assert abs(setpoint_nm) <= limit_nm
            assert abs(setpoint_nm - before) <= step_nm
            before = setpoint_nm


@given(st.lists(st.lists(COUNTS | st.just(0.0), min_size=32, max_size=32), min_size=1, max_size=4), st.integers(1, 20))
@settings(max_examples=20)
def test_after_any_valid_counts_the_loop_locks_again_and_averages_are_finite(bench, garbage, repeats):
    def spoil(exposure, _tracker):
        index = (exposure.stroke - 100) // repeats
        return exposure._replace(counts=np.reshape(garbage[index], (8, 4))) if 0 <= index < len(garbage) else exposure

    run = bench(4).run(
        6000, {"average": {"strokes": 150}}, locked_for=400, flux_e=bench(4).flux(30), modes=DRIFT, alter=spoil
    )
    assert run.central[-1]
    for window in run.tracker.windows[:2]:
        average = finish(run.tracker.models[0], window)[0]
        assert all(np.isfinite(value) for value in average.values() if isinstance(value, float))


def test_the_outside_rig_sees_acquisition_and_the_same_residual(outside):
    optics, rng = outside.Optics(channels=4), np.random.default_rng(0)
    with outside.Rig(optics.config()) as rig:
        residuals, answers = rig.close_loop(optics, -31_000 + outside.LAB.path(rng, 8000), optics.flux_for_snr(10), rng)
    tracked = np.array([answer["state"] == "tracking" for answer in answers])
    assert tracked[2000:].all()
    assert np.abs(residuals[tracked]).max() < 300
    assert rms(residuals[4000:]) < 1.15 * outside.LAB.limit_nm(0.1 / MIDDLE_K)

"""Holding the fringe, in lockstep with the simulator, judged by its truth."""

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import tracking
from sim_camera.bench.bounds import MIDDLE_K, best_integrator_nm, kalman_limit_nm
from sim_camera.bench.lockstep import rms
from sim_camera.bench.shared import measured_line_response
from sim_camera.scene import DRIFT, LAB, SKY
from sim_camera.seeds import seeded
from tracker.protocol.strokes import Stroke

both = pytest.mark.parametrize("channels", [4, 80])
OTHER = [[0.5, 1.2, 700.0], [33.0, 0.004, 50.0], [71.0, 0.002, 35.0], [140.0, 0.001, 15.0]]
LAGGING = [0.15, 0.55, 0.35, 0.0, -0.05]


def test_residual_is_near_the_kalman_limit(bench):
    run = bench(4).run(5000, flux_e=bench(4).flux(10), modes=OTHER, seed=1)
    assert rms(run.opd_nm[2000:]) < 1.15 * kalman_limit_nm(OTHER, 0.1 / MIDDLE_K)


def test_our_limit_is_the_outside_testbeds(outside):
    assert kalman_limit_nm(LAB, 9.7) == pytest.approx(outside.LAB.limit_nm(9.7), rel=1e-3)


def fading(bench, seed):
    """A star that fades from SNR 10 to 1.5 in 4,000 strokes, and stays so for as many."""
    rng, fluxes = seeded(seed), iter(np.geomspace(bench.flux(10), bench.flux(1.5), 4000))

    def brighten(exposure, tracker):
        if (flux := next(fluxes, None)) is None:
            return exposure
        mean = bench.light.mean(exposure.opd_nm, flux, 0.9)
        return exposure._replace(counts=rng.poisson(mean) + rng.normal(size=mean.shape))

    return bench.run(8000, flux_e=bench.flux(1.5), modes=SKY, seed=seed, alter=brighten)


# So near the limit one run is a matter of luck, and another processor's rounding draws other photons.
@pytest.mark.long
def test_a_faint_star_is_held_on_its_central_fringe(bench):
    runs = [fading(bench(4), seed) for seed in range(16)]
    assert sum(run.central[4000:].mean() > 0.99 for run in runs) >= 12  # one run in 200 loses it for seconds
    assert np.mean([(run.tracking & ~run.central)[4000:] for run in runs]) < 0.003


def test_a_faint_star_is_mostly_found_within_four_seconds(bench):
    runs = [bench(4).run(4000, flux_e=bench(4).flux(1.5), modes=SKY, seed=seed, locked_for=100) for seed in range(9)]
    assert np.mean([run.central[-1] for run in runs]) > 0.5


@pytest.mark.parametrize("metrology", [True, False])
def test_is_stable_on_the_measured_delay_line(bench, shared, metrology):
    run = bench(4).run(2500, flux_e=bench(4).flux(10), response=measured_line_response(shared), metrology=metrology)
    assert rms(run.opd_nm[1000:]) < best_integrator_nm(run.external_nm, 0.1 / MIDDLE_K, 1000, delay=3)


def test_is_stable_on_a_lagging_line_with_no_metrology(bench):
    def locks_soon(seed):
        run = bench(4).run(5000, flux_e=bench(4).flux(10), response=LAGGING, metrology=False, seed=seed)
        assert rms(run.opd_nm[2000:]) < 30
        return run.tracking[400:].all()  # such a line makes little of the probe, so the proof takes longer

    assert usually(locks_soon)


def test_with_no_metrology_the_probe_shows_the_delay_of_a_lagging_line(bench):
    scene = {"flux_e": bench(4).flux(10), "response": LAGGING, "metrology": False}
    delays = np.array([bench(4).run(500, seed=seed, **scene).tracker.lines[0].response.delay for seed in range(20)])
    assert np.mean(abs(delays - 3.05) < 0.3) >= 0.7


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
    def keeps_the_lock(seed):
        rng = seeded(seed)
        run = bench(4).run(
            4000, flux_e=bench(4).flux(10), seed=seed, alter=lambda e, _: None if rng.random() < 0.1 else e
        )
        return run.central[100:].all() and rms(run.opd_nm[2000:]) < 14

    assert usually(keeps_the_lock)


def test_follows_a_line_that_moves(bench, tmp_path):
    hz = np.where(np.arange(6000) < 3000, 47, 61)
    np.save(tmp_path / "path.npy", 80 * np.sin(2 * np.pi * np.cumsum(hz) / 1000))
    run = bench(4).run(6000, flux_e=bench(4).flux(10), modes=DRIFT, path=str(tmp_path / "path.npy"))
    assert rms(run.opd_nm[4500:]) < 9


@pytest.mark.long
def test_the_model_takes_over_from_the_integrator_with_no_bump(bench):
    def holds(seed):
        controllers = []
        run = bench(4).run(
            1500,
            flux_e=bench(4).flux(100),
            seed=seed,
            alter=lambda e, tracker: controllers.append(tracker.status()["controller"]) or e,
        )
        change, kicks_nm = controllers.index("predictive"), np.diff(run.setpoint_nm, 2)
        assert change > 100
        return [
            np.abs(kicks_nm[change - 20 : change + 38]).max() < 30,
            rms(kicks_nm[change + 15 : change + 40]) < 1.5 * rms(kicks_nm[change + 40 : change + 140]),
            rms(kicks_nm[change + 40 : change + 140]) < 1.5 * rms(kicks_nm[1000:]),
            np.abs(run.opd_nm[change : change + 100]).max() < np.abs(run.opd_nm[change - 100 : change]).max(),
            rms(run.opd_nm[change + 300 :]) < rms(run.opd_nm[50 : change - 20]) / 3,
        ]

    assert np.mean([holds(seed) for seed in range(60)], axis=0).min() > 0.5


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
def test_a_cosmic_ray_gives_no_kick(bench, channels):
    row = tracking.cosmic_ray(bench(channels), 3, seed=1, at=1200)
    assert row.met, row


def test_a_flash_neither_steers_nor_enters_the_average(bench):
    flash = seeded(0).uniform(0, 1e9, (8, 4))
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


@pytest.mark.long
def test_the_outside_rig_sees_acquisition_and_the_same_residual(outside):
    optics, rng = outside.Optics(channels=4), seeded(0)
    with outside.Rig(optics.config()) as rig:
        residuals, answers = rig.close_loop(optics, -31_000 + outside.LAB.path(rng, 8000), optics.flux_for_snr(10), rng)
    tracked = np.array([answer["state"] == "tracking" for answer in answers])
    assert tracked[2000:].all()
    assert np.abs(residuals[tracked]).max() < 300
    assert rms(residuals[4000:]) < 1.15 * outside.LAB.limit_nm(0.1 / MIDDLE_K)

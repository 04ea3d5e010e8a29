"""Forecasts, feed-forward and fading light, judged by the simulator's truth."""

import numpy as np
import pytest

from chance import first_case, usually
from sim_camera.bench import stress
from sim_camera.bench.bounds import MIDDLE_K, kalman_limit_nm
from sim_camera.bench.lockstep import rms
from sim_camera.scene import LAB, SKY
from tracker.client import Correction, SetpointPath, Silence


def test_with_late_corrections_it_stays_near_the_limit_for_forecasts_of_that_age(bench):
    ages = [1, 2, 3, 4] + [0] * 6
    late = lambda n: n > 1000 and ages[n % len(ages)] > 0  # noqa: E731
    strokes = 12_000  # over 2,000 the rms scatters by 8%, which is half the margin
    run = bench(4).run(strokes, stress.FORECAST, late=late, flux_e=bench(4).flux(30), modes=LAB, seed=3)
    limits_nm = np.array([kalman_limit_nm(LAB, 1 / (30 * MIDDLE_K), 2 + age) for age in range(5)])
    assert rms(run.opd_nm[2000:]) < 1.15 * rms(limits_nm[ages])


def test_in_speckle_it_stays_near_the_limit(bench):
    row = stress.speckle(bench(4), 3000, seed=3)
    assert row.met, row


def test_in_deep_fades_every_published_opd_is_a_measurement(bench):
    taken = []

    def note(exposure, tracker):
        taken.append((*tracker.exchange.measured[:, 0], tracker.baselines[0].sensor.presence.contrast))
        return exposure

    run = bench(16).run(5000, alter=note, flux_e=bench(16).flux(5), modes=LAB, speckle=1.0, speckle_s=0.005, seed=1)
    opds_nm, sigmas_nm, _, contrasts = np.transpose(taken)
    assert np.isfinite(contrasts).all()
    assert np.nanmax(sigmas_nm) < 1e4
    assert np.nanmax(np.abs(opds_nm)) < 1e4
    assert run.central[2000:].mean() > 0.9


def test_a_fringe_that_is_fed_forward_is_caught_and_kept_through_the_dark(bench):
    row = stress.moving(bench(4), seed=3)
    assert row.met, row


def test_a_forecast_obeys_the_limits(bench):
    control = {"control": {"forecast_strokes": 64, "limit_nm": 700, "max_step_nm": 12}}
    scene = {"flux_e": bench(4).flux(30), "modes": [[0.3, 1.5, 600.0], *LAB[1:]]}

    def meets_both_limits(seed):
        plans = []

        def note(exposure, tracker):
            plans.append([tracker.status()["setpoint_nm"], *tracker.forecasts_nm[0]])
            return exposure

        bench(4).run(4000, control, alter=note, seed=seed, **scene)
        furthest_nm, step_nm = np.abs(plans).max(), np.abs(np.diff(plans[1:])).max()
        assert furthest_nm <= 700
        assert step_nm <= 12
        return plans if furthest_nm == pytest.approx(700, abs=1e-9) and step_nm > 11.9 else None

    assert np.shape(first_case(meets_both_limits)) == (4000, 65)


def test_a_learned_rate_is_kept_through_the_dark_for_a_bounded_time(bench):
    scene = {"flux_e": bench(4).flux(30), "modes": LAB, "speed_nm_s": 50_000.0, "dropouts": [[3.0, 2.0], [6.0, 99.0]]}
    run = bench(4).run(13_000, {"control": {"limit_nm": 1e7}}, **scene)
    assert run.central[5500:6000].all()
    assert np.ptp(run.setpoint_nm[11_500:]) == 0


def test_a_line_with_no_metrology_is_known_to_follow_the_forecast(bench):
    """Strokes are lost in bursts, so the tracker knows which answers never went out."""

    def lose(exposure, _tracker):
        return None if exposure.stroke > 1000 and exposure.stroke % 40 < 8 else exposure

    def does_as_well(seed):
        scene = {"flux_e": bench(4).flux(30), "modes": SKY, "seed": seed}
        blind, seeing = (bench(4).run(4500, stress.FORECAST, alter=lose, metrology=m, **scene) for m in (False, True))
        return blind.tracking[2500:].all() and rms(blind.opd_nm[2500:]) < 1.25 * rms(seeing.opd_nm[2500:])

    assert usually(does_as_well)


def test_a_fringe_that_runs_during_each_stroke_is_flagged(bench):
    scene = {"flux_e": bench(4).flux(100), "modes": [], "start_nm": -500.0}
    opened = {"control": {"closed": False}, "average": {"strokes": 10}}
    fast, slow = (bench(4).run(10, opened, speed_nm_s=speed, **scene).averages()[0] for speed in (1e5, 1e3))
    assert "fast_fringe" in fast["flags"]
    assert not slow["flags"]


def test_the_path_is_continuous_through_new_corrections_and_silence():
    def correction(stroke, *ahead_nm):
        return Correction(stroke, 10**6 * stroke, "tracking", ahead_nm[0], 0.0, 1.0, 9.0, ahead_nm[1:])

    path, arrivals = SetpointPath(1000, 2), {0: (0.0, 10.0), 1: (12.0, 20.0), 9: (70.0, 80.0)}
    with pytest.raises(Silence):
        path.at(0)
    positions = []
    for tick in range(1500):
        if tick % 100 == 0 and tick // 100 in arrivals:
            path.add(correction(tick // 100, *arrivals[tick // 100]))
        positions.append(path.at(10_000 * tick))
    assert [positions[tick] for tick in (150, 250, 350, 900, 1050, 1499)] == [0, 12, 20, 20, 70, 80]
    assert np.abs(np.diff(positions)).max() == pytest.approx(0.5)

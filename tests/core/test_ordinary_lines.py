"""Lines that are sound and not ideal, and metrology that is not sound, through the whole loop."""

from functools import cache

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import faults
from sim_camera.bench.bounds import MIDDLE_K, kalman_limit_nm
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.night import Night
from sim_camera.faults import Fault
from sim_camera.scene import DRIFT, LAB, ORDINARY_LINE

SHORT = {"faults": [{"kind": "line_gain", "size": 0.97}]}


@cache
def instrument():
    return Bench({"instrument": {"channels": 8}, "average": {"strokes": faults.WINDOW}})


def run(strokes, changes=None, snr=30, **scene):
    return instrument().run(strokes, changes, flux_e=instrument().flux(snr), **scene)


@pytest.mark.parametrize("metrology", [True, False])
@pytest.mark.parametrize(
    ("line", "most"),
    [({"hysteresis": 0.15, "following_error": [[2.0, 0.7, 20.0]]}, 1.2), (ORDINARY_LINE, 1.35)],
    ids=["a piezo on a carriage", "with a resonance too"],
)
@pytest.mark.long
def test_it_tracks_near_an_ideal_lines_limit_with_no_flag(line, most, metrology):
    def is_near_the_limit_with_no_flag(seed):
        done = run(6500, metrology=metrology, seed=seed, **line)
        assert not done.ever_warned()
        assert not (metrology and faults.outcome(done).silently_wrong)
        flagged = any(average["flags"] for average in done.averages()[12:])
        near = rms(done.opd_nm[4500:]) < most * kalman_limit_nm(LAB, 1 / (30 * MIDDLE_K))
        return done.central[500:].all() and near and not flagged

    assert usually(is_near_the_limit_with_no_flag)


def test_the_lines_error_is_reported_and_flagged_only_beyond_a_tolerance():
    done, strict = (run(2000, changes, start_nm=3000.0, **SHORT) for changes in (None, faults.TOLERANCE))
    last = done.averages()[-1]
    assert last["line_error_nm"] == pytest.approx(-0.03 * done.setpoint_nm[1748:1998].mean(), abs=1e-6)
    assert done.tracker.status()["line_error_nm"] == pytest.approx(-0.03 * done.setpoint_nm[1997])
    assert (last["flags"], strict.averages()[-1]["flags"]) == ([], ["metrology_offset"])


def test_with_no_metrology_it_is_nil():
    done = run(250, metrology=False)
    assert done.averages()[0]["line_error_nm"] is done.tracker.status()["line_error_nm"] is None


def test_in_an_array_it_is_the_second_telescopes_less_the_firsts():
    bench = Bench({"instrument": {"channels": 4}, "array": {"telescopes": list("ABC")}, "average": {"strokes": 100}})
    offset = {"kind": "metrology_jump", "telescope": 1, "size": 40.0, "start_s": 0.001}
    done = bench.run(100, {"control": {"closed": False}}, faults=[offset])
    assert [average["line_error_nm"] for average in done.averages()] == pytest.approx([39.6, 0, -39.6])


@pytest.mark.parametrize("size", [1.03, 0.9])
def test_a_wrong_scale_is_named_behind_an_ordinary_line_and_no_window_passes_meanwhile(size):
    def is_named_in_three_seconds(seed):
        done = run(3000, start_nm=3000.0, faults=[{"kind": "metrology_gain", "size": size}], seed=seed, **ORDINARY_LINE)
        flagged = all(average["flags"] for average in done.averages())
        return list(done.warnings()) == ["metrology_scale"] and flagged and done.central[500:].all()

    assert usually(is_named_in_three_seconds)


def test_a_scale_that_is_mended_is_checked_again():
    fault = {"kind": "metrology_gain", "size": 1.05, "seconds": 1.0}
    done = run(2500, modes=[[24.0, 0.002, 40.0]], faults=[fault])
    assert (done.ever_warned(), done.warnings()) == ({"metrology_scale"}, {})


def test_a_line_that_leaps_is_no_fault_of_its_metrology():
    done = run(1500, start_nm=3000.0, faults=[{"kind": "line_gain", "size": 0.9, "start_s": 0.6}])
    assert not done.ever_warned()
    assert done.central[700:].all()


@pytest.mark.parametrize("kind", ["metrology_late", "metrology_frozen"])
def test_a_slow_path_hides_no_late_or_frozen_reading(kind):
    done = run(3500, modes=DRIFT, faults=[{"kind": kind, "start_s": 1.6}], **ORDINARY_LINE)
    assert list(done.warnings()) == ["metrology_useless"]
    assert not faults.outcome(done).silently_wrong
    assert done.central[-500:].all()


def test_a_probe_takes_back_metrology_that_works_again():
    done = run(2500, faults=[{"kind": "metrology_frozen", "start_s": 0.5, "seconds": 0.7}])
    assert ("metrology_useless" in done.ever_warned(), done.warnings()) == (True, {})


def test_a_reading_that_runs_away_does_not_take_the_line_with_it_even_in_the_dark():
    fault = {"kind": "metrology_drift", "size": 5000.0}
    done = run(3500, modes=[], faults=[fault], dropouts=[[2.5, 1.0]])
    assert done.central[1000:2500].all()
    assert np.abs(done.setpoint_nm[1000:]).max() < 500


@pytest.mark.long
def test_a_short_night_is_tracked_and_right():
    tally = Night(1, seed=1).run(15_000)
    assert tally.mishaps
    assert tally.tracked > 0.99 * tally.fair
    assert (tally.wrong, tally.warnings) == ([], set())


def test_the_night_counts_a_wrong_window():
    def counts_one(seed):
        night = Night(1, seed)
        night.testbed.inject(Fault(kind="metrology_drift"))
        return night.run(3000).wrong

    assert usually(counts_one)


@pytest.mark.parametrize("share", [0.97, 0.3])
@pytest.mark.long
def test_readings_that_miss_some_strokes_cost_no_tracking_and_leave_no_silent_error(share):
    def is_near_the_limit(seed):
        done = run(5000, metrology_share=share, seed=seed, **ORDINARY_LINE)
        assert not done.ever_warned()
        assert not faults.outcome(done).silently_wrong
        flagged = "metrology_noise" in done.averages()[-1]["flags"]
        near = rms(done.opd_nm[4000:]) < 1.5 * kalman_limit_nm(LAB, 1 / (30 * MIDDLE_K))
        return done.central[500:].all() and near and flagged == (share < 0.9)

    assert usually(is_near_the_limit)


@pytest.mark.parametrize(("sampled", "warnings"), [(False, {"metrology_scale"}), (True, set())])
def test_readings_of_moments_pass_for_a_wrong_scale_unless_they_are_known_as_such(sampled, warnings):
    control = {"control": {"metrology_sampled": sampled}}
    done = run(1500, control, metrology_sampled=True, bandwidth_hz=200.0, **SHORT)
    assert (done.ever_warned(), faults.outcome(done).silently_wrong) == (warnings, False)


def test_readings_of_moments_that_are_half_too_long_are_named_until_they_are_mended():
    fault = {"kind": "metrology_gain", "size": 1.5, "seconds": 1.5}
    scene = {"metrology_sampled": True, "bandwidth_hz": 200.0, "faults": [fault]}

    def is_named(seed):
        done = run(3000, {"control": {"metrology_sampled": True}}, seed=seed, **scene)
        named = "metrology_scale" in done.ever_warned() - set(done.warnings())
        return named and all(average["flags"] for average in done.averages()[:6])

    assert usually(is_named)


@pytest.mark.parametrize("size", [0.5, 2.0])
def test_a_reading_that_is_out_by_a_factor_of_two_is_named_on_a_line_that_lags(size):
    def is_named_in_three_seconds(seed):
        done = run(3000, faults=[{"kind": "metrology_gain", "size": size}], seed=seed, **ORDINARY_LINE)
        assert all(average["flags"] for average in done.averages())
        return {"line_gain", "metrology_scale"} & set(done.warnings())

    assert usually(is_named_in_three_seconds)

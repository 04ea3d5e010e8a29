"""Under each fault that the simulator can cause, the tracker is right or says that it is not."""

from functools import cache

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import faults
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.faults import KINDS
from sim_camera.scene import DRIFT, LAB
from sim_camera.seeds import seeded
from tracker.acquisition.warnings import EVENT_STROKES, Warnings


@cache
def instrument(channels=16):
    return Bench({"instrument": {"channels": channels}, "average": {"strokes": faults.WINDOW}})


def run(fault, strokes=3000, snr=15, channels=16, **scene):
    bench = instrument(channels)
    return bench.run(strokes, flux_e=bench.flux(snr), faults=[{"start_s": 1.1, "channel": 5} | fault], **scene)


# The warning that names it, and whether the loop must go on tracking the central fringe.
EXPECTED = {
    "frozen_picture": ("frozen_picture", False),
    "late_pictures": ("picture_skew", True),
    "bin_slip": ("sample_order", True),
    "reversed_channels": ("sample_order", False),
    "reversed_bins": ("sample_order", False),
    "transposed": ("sample_order", False),
    "pickup": ("misfit", True),
    "laser_leak": ("bad_channel", True),
    "flickering_pixel": ("bad_channel", True),
    "dead_channel": (None, True),
    "counter_wrap": (None, True),
    "counter_wrap_to_one": (None, True),
    "counter_glitch": (None, True),
    "camera_restart": (None, True),
    "lost_frames": (None, False),
    "lost_corrections": ("line_not_moving", False),
    "modulator_stopped": ("modulator_stopped", False),
    "line_gain": (None, True),
    "wrong_sign": ("wrong_sign", False),
    "line_stuck": ("line_not_moving", False),
    "metrology_jump": ("metrology_jump", True),
    "metrology_gain": ("metrology_offset", True),
    "metrology_drift": ("metrology_offset", True),
    "metrology_noise": ("metrology_useless", True),
    "metrology_late": ("metrology_useless", True),
    "metrology_frozen": ("metrology_useless", True),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_is_named_and_never_silently_wrong(kind):
    warning, tracks = EXPECTED[kind]
    fault = {"kind": kind, "hz": 1000.0, "start_s": 0.6}
    changes = faults.TOLERANCE if faults.needs_tolerance(fault) else None

    def is_named(seed):
        done = run(fault, 2000, changes=changes, start_nm=1500.0, seed=seed)
        assert not faults.outcome(done).silently_wrong
        assert np.abs(done.setpoint_nm).max() < 1500 + 55_000  # the search is about the fringe's place
        named = warning in done.ever_warned() if warning else not done.ever_warned()
        return named and (done.central[-500:].all() or not tracks)

    assert usually(is_named)


@pytest.mark.parametrize("seed", [0, 8, 17])
def test_a_runaway_does_not_carry_the_search_with_it(seed):
    done = run({"kind": "reversed_bins"}, start_nm=1500.0, seed=seed)
    last = np.flatnonzero(done.tracking)[-1]
    assert 20_000 < np.abs(done.setpoint_nm[last:] - done.setpoint_nm[last]).max() < 52_500  # range, fence and a step


@pytest.mark.parametrize("seed", range(100, 102))
def test_random_faults(seed):
    drawn, end = faults.trial(seed)
    assert not end.silently_wrong, drawn


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"kind": "bin_slip", "size": 1.0}, "starts 1 of its bins early"),
        ({"kind": "reversed_channels"}, "the channels reversed"),
        ({"kind": "transposed"}, "transposed"),
    ],
)
def test_the_average_says_which_order_fits(fault, words):
    assert any(words in (average["advice"] or "") for average in run(fault, 2000, snr=30).averages())


def test_a_tone_with_no_fringe_is_never_tracked_and_stays_in_range():
    done = run({"kind": "pickup", "size": 3.0, "hz": 1000.0, "start_s": 0.0}, 4000, visibility=0.0)
    assert not done.tracking.any()
    assert np.abs(done.setpoint_nm).max() < 52_000
    assert "fringe_ignores_line" in done.warnings()


def test_a_frozen_picture_with_fresh_noise_is_found_by_the_runaway():
    bench, rng = instrument(), seeded(0)
    still = bench.light.mean(30.0, bench.flux(15), 0.9)

    def freeze(exposure, _tracker):
        return (
            exposure._replace(counts=rng.poisson(still) + rng.normal(size=still.shape))
            if exposure.stroke > 1000
            else exposure
        )

    done = bench.run(2000, flux_e=bench.flux(15), alter=freeze)
    assert not done.tracking[1150:].any()
    assert "fringe_ignores_line" in done.warnings()


@pytest.mark.parametrize("metrology", [True, False])
def test_an_oscillation_is_calmed_within_about_100_strokes(metrology):
    def is_calmed(seed):
        done = run({"kind": "late_pictures", "size": 3.0}, snr=30, metrology=metrology, seed=seed)
        return rms(np.diff(done.setpoint_nm[1220:1400])) < 100 and done.central[2000:].all()

    assert usually(is_calmed)


def test_a_mirror_that_counts_twice_is_named_and_restrained():
    twice = {"kind": "line_gain", "size": 2.0, "start_s": 0.0}
    assert all("line_gain" in run(twice, 500, metrology=False, seed=seed).warnings() for seed in range(10))
    done = run(twice, 8000, metrology=False)
    assert "line_gain" in done.warnings()
    assert done.central[-2000:].all()


def test_a_warning_lasts_as_long_as_its_cause():
    assert run({"kind": "frozen_picture", "seconds": 0.5}).warnings() == {}
    assert list(run({"kind": "metrology_jump", "seconds": 0.5}).warnings()) == ["metrology_jump"]  # an event


def test_an_event_stays_a_warning_for_its_time():
    warnings = Warnings()
    warnings.note("metrology_jump", 700)
    for age, expected in ((EVENT_STROKES - 1, ["metrology_jump"]), (EVENT_STROKES, [])):
        assert list(warnings.active(700 + age)) == expected


@pytest.mark.parametrize(("snr", "modes"), [(1, DRIFT), (10, LAB), (300, LAB)])
def test_a_sound_instrument_raises_nothing(snr, modes):
    done = instrument().run(4000, flux_e=instrument().flux(snr), modes=modes, seed=3)
    assert not done.ever_warned()
    assert [average["flags"] for average in done.averages()[8:]] == [[]] * 8


@pytest.mark.parametrize("seed", [4, 5])
def test_a_gentle_probe_and_a_drift_within_each_stroke_are_no_fault_in_bright_light(seed):
    done = instrument().run(2500, flux_e=instrument().flux(300), modes=LAB, seed=seed)
    assert not done.ever_warned()
    assert done.central[100:].all()


@pytest.mark.parametrize(("hz", "size", "seed"), [(1003, 0.5, 0), (1003, 2, 1), (960, 0.5, 1)])
def test_a_tone_whose_phase_runs_away_from_the_lock_never_answers_a_probe(bench, hz, size, seed):
    scene = {"visibility": 0, "modes": [], "faults": [{"kind": "pickup", "hz": hz, "size": size}], "seed": seed}
    done = bench(80).run(3200, flux_e=bench(80).flux(15), **scene)
    assert not done.tracking.any()
    assert not done.tracker.telescopes[0].memory.probes.first_delay


@pytest.mark.parametrize(("channels", "hz", "size", "seed"), [(80, 960, 8, 8), (4, 1000, 40, 7)])
def test_nor_does_a_tone_brighter_than_the_star_with_no_metrology(bench, channels, hz, size, seed):
    scene = {"visibility": 0, "modes": [], "faults": [{"kind": "pickup", "hz": hz, "size": size}], "seed": seed}
    done = bench(channels).run(3200, flux_e=bench(channels).flux(15), metrology=False, **scene)
    assert not done.tracking.any()
    assert not done.tracker.telescopes[0].memory.probes.first_delay


def test_identical_noise_free_strokes_and_zeros_are_no_fault():
    bench = instrument()
    cube = [np.zeros((8, 16))] * 300 + [bench.light.mean(opd, 1e5, 0.9) for opd in (20.0, 90.0) for _ in range(300)]
    dark, *lit = bench.reduce(cube, 300)
    assert (dark["opd_nm"], dark["flags"]) == (None, ["no_fringe"])
    assert [(a["opd_nm"], a["misfit_nm"], a["flags"]) for a in lit] == [
        (pytest.approx(d, abs=1e-3), 0, []) for d in (20, 90)
    ]


def test_the_misfit_is_the_shift_that_would_change_the_counts_as_much():
    bench, flux_e = instrument(), 1e4
    mean = bench.light.mean(0.0, flux_e, 0.9)
    variance, slope = mean + 1, bench.light.mean(0.5, flux_e, 0.9) - bench.light.mean(-0.5, flux_e, 0.9)
    ripple = 60.0 * (-1) ** np.arange(8)[:, None]  # no fringe looks like this
    (average,) = bench.reduce([mean + ripple] * 8, 8)
    assert average["misfit_nm"] == pytest.approx(
        np.sqrt((ripple**2 / variance).sum() / (slope**2 / variance).sum()), rel=0.15
    )
    assert "misfit" in average["flags"]


def test_the_integrator_of_a_new_lock_is_not_taken_for_an_oscillation(bench):
    done = bench(4).run(2300, flux_e=bench(4).flux(10), modes=LAB, seed=11, dropouts=[[1.85, 0.15]])
    assert done.central[2020:].all()


def test_a_probe_measures_a_spread_response_with_no_metrology(bench):
    done = bench(4).run(600, flux_e=bench(4).flux(30), modes=DRIFT, response=[0.1, 0.45, 0.45], metrology=False)
    assert done.tracker.status()["measured_delay_strokes"] == pytest.approx(3.35, abs=0.3)
    assert not done.ever_warned()


def test_a_fringe_is_proven_under_vibration_of_a_radian_a_stroke(bench):
    done = bench(80).run(3000, locked_for=1, flux_e=bench(80).flux(10), modes=[[180.0, 0.3, 100.0]])
    assert done.tracking[-1]

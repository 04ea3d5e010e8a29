"""Whatever has happened, the lock comes back, on the same star."""

from functools import cache

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import comeback
from sim_camera.bench.lockstep import Bench
from sim_camera.bench.mishaps import INSTRUMENTS, Mishaps, Setup
from sim_camera.bench.stars import observatory
from sim_camera.scene import LAB, ORDINARY_LINE, SKY
from tracker.protocol import wire


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.long), 1, 2])
def test_after_any_sequence_of_mishaps_the_lock_comes_back_and_the_warnings_clear(seed):
    def judge(sequence):
        judged.append(sequence)
        assert sequence.verdict.holds, sequence

    judged = []
    comeback.explore(4, seed, judge)
    assert len(judged) >= 4


def test_a_sequence_that_does_not_end_well_is_found_out():
    mishaps = Mishaps(Setup(1, "K band", "laboratory", 15, True, 1))
    mishaps.testbed.arms[1].block(10**6)
    verdict = mishaps.recover()
    assert (verdict.holds, verdict.back, verdict.left) == (False, None, ["fringe_not_found"])


@pytest.mark.parametrize("telescopes", [1, 2, 4])
@pytest.mark.parametrize(
    ("mishap", "warnings"),
    [
        (("darken", None, 3), set()),
        (("darken", None, 700), set()),
        (("fail", "lost_frames", 100), set()),
        (("fail", "lost_corrections", 100), set()),
        (("fail", "lost_corrections", 700), {"line_not_moving"}),
    ],
)
def test_after_an_outage_of_all_at_once_it_is_back_soon_and_has_named_only_the_cause(telescopes, mishap, warnings):
    verdict = comeback.replay(Setup(telescopes, "K band", "sky", 10, True, 1), [("wait", 400), mishap])
    assert verdict.holds
    assert verdict.back < 300
    assert verdict.raised == warnings


@pytest.mark.long
def test_a_line_that_sticks_again_and_again_is_no_unstable_loop_even_with_no_metrology():
    script = [("wait", 500), *[("fail", "line_stuck", 100, 0), ("wait", 400)] * 4]

    def is_not_blamed(seed):
        verdict = comeback.replay(Setup(1, "visible", "speckle", 15, False, seed), script)
        assert verdict.holds
        return "unstable_loop" not in verdict.raised

    assert usually(is_not_blamed)


def test_a_stuck_line_that_catches_up_is_freed_even_in_the_middle_of_a_probe():
    bench = observatory("K", 2)
    sky = {"flux_e": bench.flux(20), "modes": LAB, "atmosphere_nm": 5000.0, "speckle": 0.2}

    def is_freed_at_once(seed):
        named = {}

        def listen(exposure, tracker):
            named[exposure.stroke] = (
                tracker.warnings().get("line_not_moving"),
                any(line.stuck for line in tracker.lines),
            )
            return exposure

        bench.run(1610, late=lambda n: 1000 <= n < 1600, alter=listen, seed=seed, **sky, **ORDINARY_LINE)
        return all(named[1599]) and not named[1609][0]

    assert usually(is_freed_at_once)


def test_a_sound_line_does_not_answer_an_audit_for_a_stuck_one():
    script = [("wait", 500), ("fail", "lost_corrections", 3, 0, 0.5), ("wait", 60), ("fail", "line_stuck", 2000, 1)]
    verdict = comeback.replay(Setup(2, "visible", "speckle", 50, False, 225), script)
    assert verdict.holds
    assert "picture_skew" not in verdict.raised


@pytest.mark.parametrize(
    ("setup", "script"),
    [
        (Setup(4, "visible", "sky", 50, False, 514), [("wait", 600)]),
        (Setup(7, "K band", "speckle", 50, True, 238601), [("wait", 500), ("fail", "lost_corrections", 300)]),
    ],
)
def test_one_window_in_which_the_lock_broke_does_not_blame_the_instrument(setup, script):
    assert not comeback.replay(setup, script).raised & {"misfit", "sample_order"}


def test_a_doubt_about_one_lines_metrology_is_not_put_down_to_its_baselines():
    mishaps = Mishaps(Setup(3, "K band", "laboratory", 15, True, 1))
    mishaps.wait(300)
    for link in mishaps.tracker.acquisition.links:
        link.memory.answered = link.number < 2
    for line in mishaps.tracker.lines:
        line.metrology.useless = True
    mishaps.tracker.acquisition.review()
    mishaps.wait(300)
    assert mishaps.tracker.status()["steering"] == [True] * 3
    assert "fringe_ignores_line" not in mishaps.verdict.raised


def test_a_restart_while_a_line_with_no_metrology_is_stuck_far_from_its_setpoint():
    script = [("wait", 500), ("fail", "line_stuck", 800, 0), ("wait", 400), ("restart",), ("wait", 300)]
    assert comeback.replay(Setup(3, "K band", "sky", 50, False, 1), script).holds


def test_the_sidelobes_of_a_fringe_that_has_jumped_do_not_hold_the_search():
    verdict = comeback.replay(Setup(1, "visible", "sky", 50, True, 335), [("wait", 500), ("jump", 0, 0.57)])
    assert verdict.back < 500
    assert verdict.raised <= {"other_packet"}


@pytest.mark.parametrize("strokes", [2, 40, 100, 330])
def test_a_checkpoint_holds_all_that_acquisition_remembers(strokes):
    setpoints_nm = []
    for restored in (False, True):
        mishaps = Mishaps(Setup(3, "visible", "laboratory", 15, True, 1))
        mishaps.wait(300)
        mishaps.darken(None, 70)
        mishaps.jump(2, 1.0)
        mishaps.fail("line_stuck", 300, 1)
        mishaps.wait(strokes)
        if restored:
            saved, mishaps.tracker = mishaps.tracker.snapshot(), Bench(mishaps.sections).tracker()
            assert mishaps.tracker.restore(wire.unpack(wire.pack(saved)))
        setpoints_nm.append([mishaps.wait(1) or mishaps.tracker.exchange.setpoints_nm.tolist() for _ in range(300)])
    assert setpoints_nm[0] == setpoints_nm[1]


@cache
def pair_of_telescopes():
    site = {"site": {"stations_m": {"A": [0, 0, 0], "B": [100, 0, 0]}}, "array": {"telescopes": ["A", "B"]}}
    return Bench(INSTRUMENTS["K band"], site, {"average": {"strokes": 250}})


def wide_pair(strokes, apart_nm, ratio, seed, **own):
    """The star at zero is found first."""
    bench, star = pair_of_telescopes(), {"companion": ratio, "companion_mas": [apart_nm / 1e11 * 648e6 / np.pi, 0]}
    return bench.run(strokes, flux_e=bench.flux(20), modes=SKY, star=star, telescopes={"B": own}, seed=seed)


@pytest.mark.parametrize("dark_s", [0.1, 0.7, 1.3, 2.1])
def test_after_a_dropout_the_lock_returns_to_the_same_star_of_a_wide_pair(dark_s):
    done = wide_pair(round(1000 * dark_s) + 1300, 45_000, 0.8, round(10 * dark_s), dropouts=[[0.8, dark_s]])
    assert done.tracking[[790, -1]].all()
    assert np.abs(done.opd_nm[done.tracking]).max() < 1100
    assert not done.ever_warned()


def test_a_fringe_that_is_never_centred_by_the_moves_toward_it_is_locked_on_all_the_same():
    bench = Bench(INSTRUMENTS["K band"])

    def flee(exposure, tracker):
        """Until the lock begins, the fringe is always two wavelengths ahead of the line."""
        if tracker.lines[0].following:
            return exposure
        return exposure._replace(counts=bench.light.mean(4400.0, bench.flux(20), 0.9))

    tracker = bench.run(60, flux_e=bench.flux(20), modes=[], start_nm=13_200.0, alter=flee).tracker
    assert tracker.lines[0].following
    assert "fringe_rejected" not in [change.reason for change in tracker.take_changes()]


def test_a_lock_on_another_packet_is_reported_and_its_window_flagged():
    def is_back(seed):
        done = wide_pair(4000, 45_000, 0.8, seed, dropouts=[[2.0, 0.15]], steps=[[2.1, 90_000.0]])
        if not (done.tracking[-1] and abs(abs(done.opd_nm[-1, 0]) - 45_000) < 1100):
            return False
        assert list(done.warnings()) == ["other_packet"]
        assert sum("other_packet" in average["flags"] for average in done.averages()) == 1
        return True

    assert usually(is_back)

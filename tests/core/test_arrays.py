"""Arrays of telescopes, judged by the simulator's truth."""

from functools import cache

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import arrays
from sim_camera.bench.lockstep import rms
from sim_camera.scene import DRIFT, LAB
from tracker.config.settings import from_dict
from tracker.errors import InputError


@cache
def array(telescopes):
    return arrays.array(telescopes, arrays.STATIONS, {"average": {"strokes": 250}})


def run(count, strokes, changes=None, **scene):
    bench = array(count)
    return bench.run(strokes, changes, **{"flux_e": bench.flux(15), "modes": DRIFT, "seed": 1} | scene)


@pytest.mark.parametrize("telescopes", [2, 4, 8])
def test_scattered_telescopes_all_reach_the_central_fringe_with_little_common_motion(telescopes):
    done = run(telescopes, 4000, locked_for=200, telescopes=arrays.scattered(array(telescopes), 15_000, 2))
    assert done.central[-200:].all()
    assert not (done.tracking & ~done.central).any()
    assert abs(done.setpoint_nm[-1].mean()) < 15_000


def test_a_baseline_with_no_fringe_is_held_and_a_faint_one_measured():
    done = run(3, 2500, {"average": {"strokes": 1000}}, visibilities=[0.9, 0.03, 0.9])
    faint = next(a for a in done.averages()[3:] if a["baseline"] == ["A", "C"])
    assert rms(done.opd_nm[1000:]) < 20
    assert faint["opd_nm"] == pytest.approx(done.opd_nm[1000:2000, 1].mean(), abs=4 * faint["opd_sigma_nm"])
    assert faint["opd_sigma_nm"] < 10


@pytest.mark.parametrize("dark", range(3))
def test_whichever_telescope_goes_dark_leaves_and_returns_alone(dark):
    done = run(3, 2200, telescopes={"ABC"[dark]: {"dropouts": [[1.0, 0.4]], "steps": [[1.2, 6000.0]]}})
    assert (np.delete(done.states[800:], dark, axis=1) == "tracking").all()
    assert np.abs(done.opd_nm[800:, 2 - dark]).max() < 60
    assert "tracking" not in done.states[1100:1400, dark]
    assert done.central[-200:].all()


def test_the_others_lock_though_the_first_is_dark_from_the_start():
    done = run(3, 1500, telescopes={"A": {"dropouts": [[0, 9]]}, "C": {"start_nm": 7000}})
    assert list(done.states[-1, 1:]) == ["tracking"] * 2
    assert done.state[-1] != "tracking"
    assert abs(done.opd_nm[-1, 2]) < 60


def test_a_command_for_one_telescope_leaves_the_others_alone():
    def order(exposure, tracker):
        if exposure.stroke == 800:
            tracker.command("offset", 100.0, telescope="B")
            for wrong in ("Z", None):
                with pytest.raises(InputError, match="one of A, B, C"):
                    tracker.command("offset", 50.0, telescope=wrong)
        if exposure.stroke == 1200:
            tracker.command("open", telescope="A")
        return exposure

    done = run(3, 1600, alter=order)
    assert done.opd_nm[1000:1200].mean(axis=0) == pytest.approx([100, 0, -100], abs=8)
    assert list(done.states[-1]) == ["open", "tracking", "tracking"]
    assert np.ptp(done.setpoint_nm[1200:, 0]) == 0


@pytest.mark.parametrize(
    ("fault", "warning", "owner"),
    [
        ({"kind": "frozen_picture", "baseline": 1}, "frozen_picture", "A-C"),
        ({"kind": "metrology_jump", "telescope": 1}, "metrology_jump", "B"),
        ({"kind": "laser_leak", "baseline": 2, "channel": 3}, "bad_channel", "B-C"),
        ({"kind": "metrology_frozen", "telescope": 0}, "metrology_useless", "A"),
    ],
)
def test_a_fault_is_pinned_on_its_owner_and_the_array_goes_on(fault, warning, owner):
    def is_pinned(seed):
        done = run(3, 2250, modes=LAB, faults=[{"start_s": 1.1} | fault], seed=seed)
        right = True
        for average in (a for a in done.averages() if not a["flags"] and a["strokes"] == 250):
            first, second = map("ABC".index, average["baseline"])
            truth_nm = done.external_nm[average["first_stroke"] :][:250].mean(axis=0)
            right &= abs(average["delay_nm"] - truth_nm[second] + truth_nm[first]) < 1 + 5 * average["opd_sigma_nm"]
        assert right or fault["kind"] == "laser_leak"  # whose steady phase can be learned as the star's own
        return right and done.warnings().get(warning, "").split()[:1] == [owner] and done.central[-250:].all()

    assert usually(is_pinned)


def test_each_line_follows_its_own_feed_and_forecast():
    speeds = {"A": {"speed_nm_s": 3e5}, "C": {"speed_nm_s": -2e5}}
    control = {"control": {"limit_nm": 1e7, "forecast_strokes": 16}}
    done = run(3, 2000, control, telescopes=speeds, feedforward=True, late=lambda n: n > 1000 and n % 50 < 6)
    assert done.central[1000:].all()
    assert rms(done.opd_nm[1000:]) < 25


def test_closure_phases_of_a_binary_are_within_their_errors():
    row = arrays.binary(array(4), 4, 2000, seed=1)
    assert row.met, row


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"telescopes": ["A", "A"]}, "different names"),
        ({"telescopes": ["A", "B"], "baselines": [["A", "C"]]}, "names .'C'"),
        ({"telescopes": ["A", "B", "C"], "baselines": [["A", "B"]]}, "leaves out .'C'"),
        ({"telescopes": ["A", "B"], "baselines": [["A", "B"], ["B", "A"]]}, "no two the same"),
    ],
)
def test_an_array_that_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        from_dict({"array": keys})

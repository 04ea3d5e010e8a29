"""Light and no lock: a warning says why, and it ends with its cause."""

import numpy as np
import pytest

from chance import usually
from sim_camera.bench.lockstep import Bench
from sim_camera.scene import DRIFT, LAB, SKY
from sim_camera.seeds import seeded
from tracker.acquisition.symptoms import causes_first
from tracker.acquisition.warnings import EVENT_STROKES


def watched(bench, strokes, changes=None, snr=15, **scene):
    """The run, and the warnings before each stroke, causes first."""
    warnings = []
    note = lambda exposure, tracker: warnings.append(causes_first(tracker.warnings())) or exposure  # noqa: E731
    return bench.run(strokes, changes, **{"flux_e": bench.flux(snr), "alter": note} | scene), warnings


@pytest.mark.parametrize("metrology", [True, False])
@pytest.mark.parametrize("beyond_nm", [150, 2000, 30_000])
def test_a_line_at_its_limit_says_so_and_nothing_else(bench, tmp_path, beyond_nm, metrology):
    furthest_nm = 3000 + beyond_nm
    np.save(
        tmp_path / "path.npy", np.interp(np.arange(6000), [300, 1500, 3800, 5000], [0, furthest_nm, furthest_nm, 0])
    )
    scene = {"modes": [], "path": str(tmp_path / "path.npy"), "metrology": metrology}
    done, warnings = watched(bench(8), 6000, {"control": {"limit_nm": 3000}}, **scene)
    assert {tuple(names) for names in warnings[1700:3800]} == {("line_at_limit",)}
    assert done.central[-1]
    assert not warnings[-1]


def test_so_does_one_whose_fringe_is_beyond_the_limit_from_the_start(bench):
    _, warnings = watched(bench(8), 2000, {"control": {"limit_nm": 3000}}, modes=DRIFT, start_nm=6500.0)
    assert warnings[-1] == ["line_at_limit"]


@pytest.mark.parametrize("channels", [4, 80])
@pytest.mark.parametrize("start_s", [0.0, 0.5])
def test_a_stopped_modulator_is_named_until_it_runs_again(bench, channels, start_s):
    fault = {"kind": "modulator_stopped", "start_s": start_s, "seconds": 2.5 - start_s}
    done, warnings = watched(bench(channels), 3800, modes=LAB, faults=[fault])
    assert warnings[2499][0] == "modulator_stopped"
    assert done.central[-1]
    assert not warnings[-1]


def test_it_is_named_with_the_loop_open_too_and_a_sound_one_is_not(bench):
    """It shows only as the path happens to move."""
    fault, changes = {"kind": "modulator_stopped", "start_s": 0.5}, {"control": {"closed": False}}

    def is_named(seed):
        done, warnings = watched(bench(8), 4000, changes, modes=LAB, faults=[fault], seed=seed)
        assert not any(warnings[:500])
        assert all(average["flags"] for average in done.averages()[1:])
        return warnings[-1][:1] == ["modulator_stopped"]

    assert usually(is_named)


def test_light_with_no_fringe_is_reported_after_a_whole_search_and_not_in_the_dark(bench):
    _, warnings = watched(bench(8), 3600, visibility=0.0, speckle=0.3, dropouts=[[3.4, 1.0]])
    assert not any(warnings[:2400])
    assert (warnings[3399], warnings[-1]) == (["fringe_not_found"], [])


def test_a_saturated_camera_is_named(bench):
    assert watched(bench(8), 500, flux_e=1e6, dtype="<u2")[1][-1] == ["camera_saturated"]


@pytest.mark.parametrize("start_nm", [0.0, 9000.0])
def test_a_stuck_line_is_named_first_and_catches_up_with_no_jump_of_the_metrology(bench, start_nm):
    fault = {"kind": "line_stuck", "start_s": 0.5 * (not start_nm), "seconds": 1.5}

    def is_all_that_is_named(seed):
        done, warnings = watched(bench(8), 3000, modes=SKY, start_nm=start_nm, faults=[fault], seed=seed)
        ever = {name for names in warnings for name in names}
        assert warnings[1499][0] == "line_not_moving"
        assert "metrology_jump" not in ever
        return ever == {"line_not_moving"} and done.central[-1] and not warnings[-1]

    assert usually(is_all_that_is_named)


@pytest.mark.parametrize(
    ("fault", "warning"),
    [({"kind": "late_pictures"}, "picture_skew"), ({"kind": "line_gain", "size": 2.0}, "line_gain")],
)
def test_a_fault_that_only_a_probe_can_see_is_checked_again(bench, fault, warning):
    scene = {"snr": 30, "modes": DRIFT, "metrology": warning == "picture_skew", "faults": [fault | {"seconds": 1.0}]}
    for seed in range(4):
        _, warnings = watched(bench(4), 7000, seed=seed, **scene)
        assert (warnings[999], warnings[-1]) == ([warning], [])


@pytest.mark.parametrize("seed", [12, 85, 87, 105])
def test_one_probe_that_errs_raises_no_warning(seed):
    _, warnings = watched(Bench({"instrument": {"channels": 16}}), 600, snr=100, modes=SKY, seed=seed)
    assert not any(warnings)


@pytest.mark.long
def test_holding_gives_way_to_a_search_if_a_far_fainter_star_has_come(bench):
    bright, faint = bench(4).flux(30), bench(4).flux(1.2)

    def finds_it(seed):
        rng = seeded(seed)

        def slew(exposure, _tracker):
            mean = bench(4).light.mean(exposure.opd_nm, bright if exposure.stroke < 300 else faint, 0.9)
            return exposure._replace(counts=rng.poisson(mean) + rng.normal(size=mean.shape))

        done = bench(4).run(EVENT_STROKES + 6000, locked_for=500, modes=[], alter=slew)
        assert done.state[EVENT_STROKES] == "holding"
        return done.central[-1]

    assert usually(finds_it)

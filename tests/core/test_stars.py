"""Resolved stars and unequal air, judged by the simulator's truth."""

from itertools import pairwise

import numpy as np
import pytest

from chance import usually
from kernels import run as run_kernel
from sim_camera.bench import stars
from sim_camera.bench.lockstep import Bench, as_stroke, rms
from sim_camera.bench.stars import WINDOW, disc, fringe_nm, observatory
from sim_camera.bench.truth import Fringes
from sim_camera.scene import DRIFT, LAB, Star
from sim_camera.star import coherence, projected_m
from tracker.core.coupling import central_probability
from tracker.core.stroke import shift_path
from tracker.estimation.belief import doubt
from tracker.jit.compiler import call
from tracker.service.status import is_lock_loss

PAIR = {"companion": 0.7, "companion_mas": [22.0, -30.0]}


def run(bench, strokes, changes=None, snr=20, **scene):
    return bench.run(strokes, changes, **{"flux_e": bench.flux(snr), "modes": LAB, "seed": 1} | scene)


def delay_errors(bench, done, star, since=0):
    """Of one baseline's unflagged windows, from the crest that the last one counts from: in nm, and over sigma."""
    truth = Fringes(bench.settings, Star(**star), [0, 0])
    crest_nm, errors = truth.crest_nm(0, 0.0, done.opd_nm[-WINDOW:].mean() - done.averages()[-1]["opd_nm"]), []
    for average in done.averages():
        if average["first_stroke"] >= since and not average["flags"] and average["strokes"] == WINDOW:
            error_nm = average["delay_nm"] + crest_nm - done.external_nm[average["first_stroke"] :][:WINDOW].mean()
            errors.append((error_nm, error_nm / average["opd_sigma_nm"]))
    return np.transpose(errors)


@pytest.mark.parametrize(("band", "nulls_nm", "snr"), [("visible", [560, 740], 60), ("H", [1650], 200)])
def test_a_null_in_the_band_is_held_still_with_no_warning(band, nulls_nm, snr):
    assert usually(lambda seed: stars.nulls(band, nulls_nm, snr, 4000, seed=10 * seed).met)


@pytest.mark.long
def test_a_star_whose_two_humps_fit_a_point_equally_well_is_learned_all_the_same():
    scene = {"snr": 60, "star": disc(560), "start_nm": 4000.0, "locked_for": 300}
    runs = [run(observatory("visible"), 1500, seed=seed, **scene) for seed in range(20)]
    assert sum(done.tracking[-300:].all() for done in runs) >= 16


@pytest.mark.long
def test_a_window_in_which_an_open_loop_hops_between_crests_is_flagged():
    for seed in range(8):
        done = run(observatory("K"), 4000, {"control": {"closed": False}}, 100, star=disc(2100), modes=[], seed=seed)
        for before, after in pairwise(done.averages()[1:]):
            if not (before["flags"] or after["flags"]):
                assert abs(after["delay_nm"] - before["delay_nm"]) < 8 * after["opd_sigma_nm"]


def test_a_close_binary_on_an_array_stays_put_and_its_closure_phases_are_right():
    for row in stars.binaries("H", 1, 5000, seed=0):
        assert row.met, row


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("star", [PAIR, disc(2100)], ids=["pair", "disc"])
def test_the_delay_counts_from_a_crest_and_the_phases_are_the_stars(star, closed):
    bench = observatory("K")
    done = run(bench, 10_000, {"control": {"closed": closed}}, snr=100, star=star, modes=LAB if closed else [])
    k = bench.model.camera.k[:, None] + np.diff(bench.model.camera.k)[0] * np.linspace(-0.475, 0.475, 20)
    visibility = coherence(Star(**star), projected_m(bench.settings, 0)[0], k)
    fringes, pulls, phase_pulls, crest_nm = Fringes(bench.settings, Star(**star), [0, 0]), [], [], None
    for average in done.averages()[2:]:
        span = slice(average["first_stroke"], average["first_stroke"] + WINDOW)
        if average["flags"] or average["strokes"] < WINDOW:
            crest_nm = None  # only a flagged window may move to another crest
            continue
        if crest_nm is None:
            crest_nm = fringes.crest_nm(0, 0.0, done.opd_nm[span].mean() - average["opd_nm"])
        pulls.append((average["delay_nm"] + crest_nm - done.external_nm[span].mean()) / average["opd_sigma_nm"])
        truth = (visibility * np.exp(1j * k * done.opd_nm[span].mean())).mean(axis=1)
        phase_pulls.append(np.angle(np.exp(1j * np.array(average["phase_rad"])) / truth) / average["phase_sigma_rad"])
    assert rms(np.array(phase_pulls)) < 1.5
    assert len(pulls) > 12
    assert 0.5 < np.std(pulls) < 1.5
    # An open loop may see a crest from three fringes away, where one visibility a channel no longer places it exactly.
    assert abs(np.mean(pulls)) < (1 if closed else 2.5)


def test_the_learned_star_gives_the_loop_all_of_its_signal():
    bench, star = observatory("visible"), disc(600)
    truth = Fringes(bench.settings, Star(**star), [0, 0]).visibilities[0]
    alike = 0.9 * np.sqrt(np.average(np.abs(truth) ** 2, weights=np.linspace(1 / 450, 1 / 950, len(truth)) ** 2))
    resolved, point = (run(bench, 2500, snr=60, **scene).tracker for scene in ({"star": star}, {"visibility": alike}))
    assert resolved.acquisition.links[0].snr > 0.85 * point.acquisition.links[0].snr


@pytest.mark.parametrize("star", [PAIR, disc(2100)], ids=["pair", "disc"])
def test_it_comes_back_to_the_same_zero_soon_after_each_cloud(star):
    done = run(observatory("K"), 6000, snr=150, star=star, dropouts=[[2, 0.3], [3.5, 0.3], [5, 0.3]])
    assert all(done.tracking[end + 200 : end + 700].all() for end in (2300, 3800, 5300))
    assert np.ptp([done.opd_nm[at - 200 : at].mean() for at in (2000, 3500, 5000, 6000)]) < 100
    assert not done.ever_warned()


@pytest.mark.parametrize(("band", "telescopes"), [("visible", 1), ("K", 3)])
def test_air_that_slides_through_three_fringes_gives_three_moves(band, telescopes):
    row = stars.sliding_air(band, telescopes, 15, 10_000, seed=0)
    assert row.met, row


def test_the_averages_give_the_slide_and_flag_a_move_which_is_no_loss_of_lock():
    bench = observatory("K")
    done = run(bench, 4000, snr=50, slide_nm_s=fringe_nm(bench) / 4)
    (moved,) = stars.moves(done)
    assert 3000 < moved < 3700
    for average in done.averages()[2:]:
        first = average["first_stroke"]
        assert ("recentred" in average["flags"]) == (first <= moved < first + WINDOW)
        fringes = (first + WINDOW / 2) / 4000 - (first > moved)
        assert average["flags"] or average["slide_nm"] == pytest.approx(fringes * fringe_nm(bench), abs=60)
    assert not any(is_lock_loss(change.before, change.reason) for change in done.tracker.take_changes())


def test_a_telescope_that_is_held_a_fringe_away_is_moved_back_though_its_star_needs_no_new_fit():
    def displace(exposure, tracker):
        if exposure.stroke == 1500:
            call(shift_path, tracker.machine, 1, fringe_nm(bench))
        return exposure

    bench = observatory("K", 3)
    done = run(bench, 2700, alter=displace)
    assert np.abs(done.opd_nm[1500:]).max() > 0.9 * fringe_nm(bench)
    assert done.central[-100:].all()


def test_air_that_lingers_near_half_a_fringe_moves_nothing():
    done = run(observatory("K"), 6000, air_m=2.26, vapour_nm=120.0, vapour_s=0.1)
    slides_nm = [abs(average["slide_nm"]) for average in done.averages()[1:]]
    assert min(slides_nm) < fringe_nm(observatory("K")) / 2 < max(slides_nm)
    assert done.tracking[200:].all()
    assert np.ptp(done.opd_nm[500:]) < 1000


@pytest.mark.parametrize(("band", "air_m"), [("K", 1.13), ("H", 0.5), ("visible", 0.02)])
def test_without_the_setting_air_is_called_dispersion_and_not_a_wrong_order(band, air_m):
    done = run(observatory(band), 1500, {"source": {"resolved": False}}, air_m=air_m)
    assert done.ever_warned() == {"misfit"}
    assert "dispersion" in done.warnings()["misfit"]
    assert all(words in done.averages()[-1]["advice"] for words in ("dispersion", "source.resolved"))


def test_a_point_source_in_vacuum_keeps_its_picometres():
    bench = Bench({"instrument": {"channels": 8}, "source": {"resolved": True}, "average": {"strokes": WINDOW}})
    done = run(bench, 1500, snr=1e5, modes=[], start_nm=150.0, dtype="<f8")
    assert not done.tracker.baselines[0].sensor.star.has_phases
    assert [average["delay_nm"] for average in done.averages()[2:]] == pytest.approx([150] * 4, abs=5e-4)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(("before", "after"), [(disc(2100), {}), ({}, PAIR)], ids=["disc to point", "point to pair"])
def test_a_new_star_far_from_the_old_one_is_held_and_no_window_is_wrong(before, after, named):
    def name(exposure, tracker):
        if named and exposure.stroke == 2000:
            tracker.configure(tracker.config, new_target=True)
        return exposure

    bench = observatory("K")
    slew = {"slews": [{"start_s": 2.1, "star": after}], "dropouts": [[2.1, 0.005]], "steps": [[2.1, 16_000]]}
    done = run(bench, 5000, snr=100, modes=DRIFT, star=before, speckle=0.2, alter=name, **slew)
    assert done.tracking[-1000:].all()
    assert np.abs(done.opd_nm[-1000:]).max() < Fringes(bench.settings, Star(**after), [0, 0]).near_nm
    assert np.abs(delay_errors(bench, done, after, since=2000)[0]).max() < 5
    assert not (named and done.ever_warned())


@pytest.mark.parametrize(("seed", "step_nm"), [(0, 16_000), (1, 16_700)])
def test_a_sidelobe_that_takes_the_place_of_a_fringe_in_verifying_is_not_learned_as_the_star(seed, step_nm):
    """Corrections are lost after a cloud, so verifying lasts. In speckle, a weak fringe is given up only slowly."""
    events = {"dropouts": [[2.0, 0.1]], "steps": [[2.05, 5000], [2.25, step_nm]], "late": lambda n: 2000 <= n < 2255}
    done = run(observatory("K"), 2800, snr=30, air_m=-1.2, speckle=0.2, seed=seed, **events)
    assert done.state[2249] == "verifying"
    assert np.abs(done.opd_nm[2100:][done.tracking[2100:]]).max() < 3000
    assert done.tracking[-200:].all()
    assert not done.ever_warned()


def test_a_candidate_is_confirmed_on_the_baseline_that_saw_it():
    """The three that lead to D have visibilities of 0.07, 0.12 and 0.09."""
    scene = {"star": {"diameter_mas": 36}, "telescopes": {"D": {"start_nm": 5000.0}}, "speckle": 0.2}

    def is_confirmed(seed):
        done = run(observatory("K", 4), 500, snr=150, seed=seed, **scene)
        return done.tracking[-1] and "fringe_rejected" not in [change.reason for change in done.tracker.take_changes()]

    assert usually(is_confirmed)


def test_a_weak_lock_in_speckle_follows_no_noise_while_a_beam_is_blocked():
    """The other beam's light stays, so only the fringe can tell."""
    bench, counted = observatory("K", 2), []
    for seed in range(4):
        blocked = {"telescopes": {"B": {"dropouts": [[1.7, 0.05]]}}, "speckle": 0.5, "seed": seed}
        counted.append(run(bench, 1750, snr=30, visibility=0.2, **blocked).averages()[-1]["strokes"])
    assert 190 < np.mean(counted) < 208


@pytest.mark.parametrize("seed", [4, 5])
def test_a_fringe_that_a_telescope_gains_while_its_beam_is_blocked_is_flagged_on_all_its_baselines(seed):
    """Its weakest baseline outlasts the others, and may hold it on the next fringe when they come back."""
    blocked = {"telescopes": {"D": {"dropouts": [[1.55, 0.085]], "steps": [[1.6, 2200]]}}, "speckle": 0.2, "seed": seed}
    done = run(observatory("K", 4), 1750, snr=22, star={"diameter_mas": 20}, **blocked)
    flagged = all("lock_lost" in average["flags"] for average in done.averages()[-6:] if "D" in average["baseline"])
    assert flagged or np.abs(done.opd_nm[-50:].mean(axis=0)).max() < 200  # it may also come back to the right fringe


def test_a_baseline_that_comes_back_waits_until_its_telescopes_are_sure_of_their_fringes():
    machine = run(observatory("K", 3), 600).tracker.machine
    machine.baselines[2].free, machine.baselines[2].belief.hypotheses.mixture.weights[0] = True, 1.0
    assert run_kernel(central_probability, machine, 2) == pytest.approx(1)
    run_kernel(doubt, machine.beliefs[2])
    assert run_kernel(central_probability, machine, 2) < 0.7


def test_naming_the_star_that_is_held_keeps_its_zero():
    def name(exposure, tracker):
        if exposure.stroke == 1500:
            assert any(baseline.sensor.star.has_phases for baseline in tracker.baselines)
            tracker.configure(tracker.config, new_target=True)
            assert not any(baseline.sensor.star.has_phases for baseline in tracker.baselines)
        return exposure

    done = run(observatory("K", 4), 3500, star=PAIR | {"companion_mas": [30.0, 12.0]}, alter=name)
    assert done.tracking[500:].all()
    assert done.opd_nm[-500:].mean(axis=0) == pytest.approx(done.opd_nm[1000:1500].mean(axis=0), abs=30)


def test_a_snapshot_holds_the_learned_star():
    taken = []

    def copy(exposure, tracker):
        if exposure.stroke == 1000:
            taken.append(bench.tracker())
            assert taken[0].restore(tracker.snapshot())
        if taken:
            taken[0].step(as_stroke(exposure))
        return exposure

    bench = observatory("K", 3)
    done = run(bench, 3500, star=PAIR, telescopes={"B": {"slide_nm_s": 1000.0}}, alter=copy)
    assert stars.moves(done)[-1] > 1000
    assert taken[0].exchange.setpoints_nm.tolist() == done.tracker.exchange.setpoints_nm.tolist()

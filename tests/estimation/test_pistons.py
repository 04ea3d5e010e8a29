from itertools import combinations

import numpy as np
import pytest

from gaussian_sum import FRINGE, K, stroke
from kernels import run
from sim_camera.seeds import seeded
from tracker.estimation import pooling
from tracker.estimation.likelihood import Likelihood, crest_nm, peak_nats
from tracker.estimation.pistons import TRACKING, Pistons, learn_closures, solve


def solved(count, surprises_nm, weights=0.01, sines_nm=0.0):
    pistons = Pistons(list(combinations(range(count), 2)), count)
    pistons.surprises_nm[:], pistons.weights[:], pistons.sines_nm[:] = surprises_nm, weights, sines_nm
    pistons.ranks[:], pistons.radians_nm[:] = TRACKING, 1 / K
    run(solve, pistons)
    return pistons


def differences(count):
    return np.array([np.eye(count)[second] - np.eye(count)[first] for first, second in combinations(range(count), 2)])


def test_pistons_and_their_variances_are_those_of_least_squares():
    rng, design = seeded(0), differences(5)
    weights, surprises_nm = rng.uniform(0.002, 0.02, 10), rng.normal(0, 10, 10)
    pistons, covariance = solved(5, surprises_nm, weights), np.linalg.pinv(design.T @ (weights[:, None] * design))
    assert pistons.pistons_nm == pytest.approx(covariance @ design.T @ (weights * surprises_nm))
    assert pistons.variances == pytest.approx(np.diag(covariance))


@pytest.mark.parametrize("count", [3, 4, 8])
def test_a_telescopes_step_is_believed_and_one_baselines_is_not(count):
    stepped = solved(count, differences(count)[:, 1] * FRINGE)
    assert not stepped.misplaced.any()
    assert stepped.pistons_nm[1] - stepped.pistons_nm[0] == pytest.approx(FRINGE)
    faulty = solved(count, np.eye(len(differences(count)))[1] * FRINGE)
    assert np.flatnonzero(faulty.misplaced).tolist() == [1]
    assert faulty.pistons_nm == pytest.approx(np.zeros(count), abs=1e-9)


def pooled(paths_nm, snr, t, rng):
    """Telescope t's likelihood, when all were expected at zero."""
    design, total = differences(len(paths_nm)), Likelihood()
    seen = [stroke(rng, opd_nm, 0.0, snr) for opd_nm in design @ paths_nm]
    sines_nm = [own.opd_nm - own.centre_nm for own in seen]
    pistons = solved(len(paths_nm), [own.opd_nm for own in seen], (snr * K) ** 2, sines_nm)
    run(pooling.begin, total)
    for own, sign in zip(seen, design[:, t], strict=True):
        if sign:
            run(pooling.add, total, own, int(sign), 1 / (len(paths_nm) - 1), True)
    run(pooling.finish, total, pistons, t, True)
    return total


def test_a_bright_telescopes_crest_is_its_piston():
    total = pooled(np.array([0.0, 40.0, 0.0, 0.0]), 300, 1, seeded(0))
    assert run(crest_nm, total, 3) == pytest.approx(30, abs=1)
    assert total.stretch / (K * abs(total.phasors[3]) ** 0.5) == pytest.approx(total.sigma_nm, rel=0.01)


@pytest.mark.parametrize(("t", "fringes"), [(0, 1), (2, -1), (3, 0)])
def test_faint_baselines_together_say_which_fringe_a_telescope_is_on(t, fringes):
    rng, peaks = seeded(0), np.zeros(7)
    for _ in range(30):
        total = pooled(np.eye(4)[t] * fringes * FRINGE, 1.0, t, rng)
        peaks += [run(peak_nats, total, m) for m in range(7)]
    assert peaks.argmax() == 3 + fringes


def test_pinned_baselines_return_to_a_crest_and_the_others_take_what_does_not_close():
    """The loop nulls the pistons at each stroke, so only the closures say where the telescopes are held."""
    own_nm, design, held_nm = np.array([0.0, FRINGE, 250.0]), differences(3), np.zeros(3)
    pistons = solved(3, 0.0)
    pistons.pinned[:2], pistons.closures_nm[:] = True, [40.0, FRINGE - 60.0, 0.0]
    for _ in range(20_000):
        pistons.surprises_nm[:] = own_nm + design @ held_nm - pistons.closures_nm
        run(solve, pistons)
        held_nm -= pistons.pistons_nm
        run(learn_closures, pistons)
    assert pistons.closures_nm == pytest.approx(own_nm, abs=0.1)
    assert design @ held_nm == pytest.approx(np.zeros(3), abs=0.1)

"""The white-light fringe of a row of phasors, against closed forms and its own noise."""

import numpy as np
import pytest

from sim_camera.seeds import seeded
from tracker.acquisition.recentring import Move, Slide, best_crest_nm, choose_move, held_crest_nm, is_sidelobe
from tracker.optics.white_light import WhiteLight

K = np.linspace(2 * np.pi / 2000, 2 * np.pi / 2400, 9)
FRINGE_NM = 2 * np.pi / K.mean()


def point(opd_nm=0.0, slide_nm=0.0, k=K):
    """Its crest is at the OPD, and its envelope a slide further on."""
    return WhiteLight(k, np.exp(1j * (k * opd_nm + (k - k.mean()) * slide_nm)), np.full(len(k), 1e-4))


@pytest.mark.parametrize("slide_nm", [0, 900, -4000])
def test_crest_and_peak_are_where_they_were_put(slide_nm):
    light = point(300, slide_nm)
    assert light.peak().opd_nm == pytest.approx(300 + slide_nm, abs=1e-3)
    trials_nm = np.linspace(200, 400, 20_001)
    highest_nm = trials_nm[(np.exp(-1j * trials_nm[:, None] * K) @ light.phasors).real.argmax()]
    assert light.crest().opd_nm == pytest.approx(highest_nm, abs=0.01)


def test_their_sigmas_are_their_scatter():
    rng, pair = seeded(0), point().phasors + 0.6 * point(3000).phasors
    noisy = [point()._replace(phasors=pair + 0.01 * rng.normal(size=(len(K), 2)) @ [1, 1j]) for _ in range(1000)]
    for find in (WhiteLight.crest, WhiteLight.peak):
        places_nm, sigmas_nm = np.transpose([find(light) for light in noisy])
        assert places_nm.std() == pytest.approx(np.median(sigmas_nm), rel=0.08)


def test_one_wavelength_has_no_envelope():
    assert point(k=K[:1]).peak().sigma_nm == np.inf


@pytest.mark.parametrize("k", [K, 2 * np.pi / np.linspace(2000, 2400, 30)], ids=["even", "uneven"])
def test_a_sidelobe_is_told_from_a_fringe_that_is_weak_or_dispersed(k):
    assert [is_sidelobe(point(opd_nm, k=k), FRINGE_NM) for opd_nm in (0, 9000, 19_000, -45_000)] == [0, 0, 1, 1]
    spread = (k - k.mean()) / np.ptp(k)
    for phasors in (spread + 0j, np.exp(24j * spread**2)):
        assert not is_sidelobe(point(k=k)._replace(phasors=phasors), FRINGE_NM)


@pytest.mark.parametrize(("slide", "fringes"), [(0.7, 0), (0.8, 1), (-2.1, -2)])
def test_a_free_lock_goes_to_the_best_crest_unless_it_is_near(slide, fringes):
    assert best_crest_nm(point(0, slide * FRINGE_NM), FRINGE_NM) == pytest.approx(fringes * FRINGE_NM)


def test_a_held_baseline_counts_from_where_it_is_held_if_it_has_a_fringe_there():
    assert held_crest_nm(point(), FRINGE_NM, 1.1 * FRINGE_NM) == pytest.approx(FRINGE_NM)
    assert held_crest_nm(point(0, -2 * FRINGE_NM), FRINGE_NM, 3 * FRINGE_NM) == 0


def move(by_telescope, pairs, still=None, sigma=0.0, extra=0.0):
    slides = [Slide(a, b, by_telescope[b] - by_telescope[a], sigma, 1.0) for a, b in pairs]
    return choose_move([*slides[:-1], slides[-1]._replace(fringes=slides[-1].fringes + extra)], still)


def test_the_fewest_telescopes_move_and_only_for_a_slide_that_is_sure_and_closes():
    every = [(0, 1), (0, 2), (1, 2)]
    assert move([0, 0.7], every[:1], still=0) is None
    assert move([0, -0.8], every[:1], still=0) == Move([1], -1)
    assert move([0, -0.8], every[:1], still=0, sigma=0.1) is None
    assert move([0.9, 0, 0.1], every) == Move([0], 1)
    assert move([0, 0, 0], every, extra=2.0) is None
    assert move([0, 0, 0, -0.9, -0.9], [(0, 1), (1, 2), (2, 3), (3, 4)]) == Move([3, 4], -1)

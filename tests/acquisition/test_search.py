"""The search by itself, on packets that any look within reach sees."""

import math
from itertools import islice

import numpy as np
import pytest

from tracker.acquisition.search import Prior, Search, Sighting

STROKES_A_LOOK = 10


@pytest.fixture
def prior(bench):
    return Prior(1000.0, 800.0, -49_000.0, 51_000.0, 0.5, bench(4).model.templates)


def looks(prior, packets, waited=0):
    """Each look's time, place and depth, until there is a candidate. `packets` gives their places at a time."""
    search, here_nm = Search.begin(prior, waited, 0), prior.centre_nm
    while not search.candidate:
        yield waited, here_nm, search.least_visibility(here_nm, prior)
        seen = [nm for nm in packets(waited) if abs(nm - here_nm) < prior.templates.reach_nm]
        waited += STROKES_A_LOOK
        here_nm = search.take(Sighting(here_nm, (seen or [here_nm])[0], 0.8 * bool(seen), bool(seen)), prior, waited)
    yield waited, here_nm, None


def in_vain(prior, count):
    return np.array(list(islice(looks(prior, lambda _: []), count))).T


def test_it_keeps_to_the_prior_at_first_and_covers_the_range_in_time(prior):
    times, places_nm, _ = in_vain(prior, 300)
    assert np.abs(places_nm[times < 200] - prior.centre_nm).max() < 6000
    assert (places_nm.min(), places_nm.max()) == pytest.approx((prior.low_nm, prior.high_nm), abs=1300)
    assert prior.low_nm <= places_nm.min() < places_nm.max() <= prior.high_nm
    assert np.diff(np.unique(places_nm)).max() < prior.templates.reach_nm


def test_a_fringe_that_was_never_held_may_be_anywhere_from_the_start(prior):
    _, places_nm, _ = in_vain(prior._replace(spread_nm=math.inf), 50)
    assert np.ptp(places_nm) > 97_000


def test_it_goes_ever_deeper_and_yet_keeps_returning_for_a_quick_look(prior):
    times, places_nm, depths = in_vain(prior, 1000)
    assert depths.min() == pytest.approx(0.5 * 0.7**6)
    assert np.diff(times[(places_nm == prior.centre_nm) & (depths == 0.5)]).max() <= 600


@pytest.mark.parametrize("far_nm", [-45_000, 20_000, 45_000])
def test_whenever_a_pair_comes_back_the_star_that_was_held_is_taken(prior, far_nm):
    for back in range(0, 4000, 70):
        *_, (_, chosen_nm, _) = looks(prior, lambda time, back=back: [2500, far_nm] * (time >= back))
        assert chosen_nm == 2500


@pytest.mark.parametrize("far_nm", [-48_000, 9000, 50_000])
def test_a_lone_fringe_far_from_the_prior_is_taken_in_the_end(prior, far_nm):
    *_, (time, chosen_nm, _) = islice(looks(prior, lambda _: [far_nm]), 250)
    assert chosen_nm == far_nm
    assert time < 2000


def test_false_candidates_at_every_look_do_not_halt_it(prior):
    search, here_nm, places_nm = Search.begin(prior, 5000, 0), prior.centre_nm, []
    for waited in range(5000, 15_000, STROKES_A_LOOK):
        places_nm.append(here_nm)
        here_nm = search.take(Sighting(here_nm, here_nm + 100, 0.8, True), prior, waited)
        while search.candidate:
            here_nm = search.reject(True, prior, waited)
    assert search.passes
    assert np.ptp(places_nm) > 97_000


def test_a_bright_star_that_may_be_resolved_is_soon_sought_to_any_depth(prior):
    bright = prior._replace(spread_nm=math.inf, full_snr=100.0)
    assert in_vain(bright, 400)[2].min() > 0.05
    assert in_vain(bright._replace(resolved=True), 400)[2].min() == pytest.approx(0.008)


@pytest.mark.parametrize("resolved", [False, True])
def test_a_weak_fringe_with_no_flanks_in_range_is_tried_only_if_the_star_may_be_resolved(prior, resolved):
    narrow = prior._replace(spread_nm=math.inf, low_nm=-2000.0, high_nm=4000.0, resolved=resolved)
    search, here_nm = Search.begin(narrow, 0, 0), narrow.centre_nm
    for waited in range(0, 300, STROKES_A_LOOK):
        if not search.candidate:
            here_nm = search.take(Sighting(here_nm, 1500.0, 0.05, found=True), narrow, waited)
    assert (search.candidate and search.candidate.fringe_nm) == (1500.0 if resolved else None)

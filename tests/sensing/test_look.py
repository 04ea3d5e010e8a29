"""Looks at noise-free counts, through the whole sensor."""

import math

import numpy as np
import pytest

from tracker.protocol.strokes import Stroke


def look_at(bench, counts, **prior):
    """With the loop closed, so that the first look is a plain one, and is then made again with this prior."""
    tracker = bench.tracker()
    tracker.acquisition.review = lambda: None
    look = tracker.baselines[0].sensor.look
    look.start(0.2, **prior)
    for number in range(300):
        tracker.step(Stroke(number, counts))
    assert look.done
    return look


def pair(bench, apart_nm, ratio):
    light, flux_e = bench.light, bench.flux(20)
    return (light.mean(0.0, flux_e, 0.9) + ratio * light.mean(-apart_nm, flux_e, 0.9)) / (1 + ratio)


@pytest.mark.parametrize(("spread_nm", "chosen_nm"), [(math.inf, 0), (50_000, 0), (3000, -12_000)])
def test_the_fainter_of_two_packets_is_chosen_only_where_the_prior_favours_it(bench, spread_nm, chosen_nm):
    look = look_at(bench(80), pair(bench(80), 12_000, 0.5), expected_nm=-11_000, spread_nm=spread_nm)
    assert look.found
    assert look.opd_nm == pytest.approx(chosen_nm, abs=50)


@pytest.mark.parametrize("expected_nm", np.arange(1000, 4000, 400))
def test_a_sidelobe_is_no_packet_however_the_prior_favours_it(bench, expected_nm):
    look = look_at(bench(80), pair(bench(80), 0, 0), expected_nm=expected_nm, spread_nm=200)
    assert look.opd_nm == pytest.approx(0, abs=50)

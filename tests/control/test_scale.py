"""The dither that checks a reading's scale, on a line and a fringe in closed form."""

import numpy as np
import pytest

from chance import first_case
from kernels import run
from sim_camera.seeds import seeded
from tracker.control.response import Response, assume_response
from tracker.control.scale import Scale, choose_dither, compare, hear, review


def checked(line, reading, noise_nm=5.0, strokes=6000, seed=0):
    """The line makes one share of each move, and the reading shows another of that. Returns the dithers too."""
    scale, response, rng = Scale(1), Response(), seeded(seed)
    run(assume_response, response, 2, 0.0)
    sent_nm, dithers_nm = [0.0] * 4, []
    for path_nm in np.cumsum(rng.normal(0, 10, strokes)):
        asked_nm = sent_nm[-2] - sent_nm[-3]
        false_nm = (reading - 1) * line * scale.sent_nm[1]
        if scale.in_doubt:
            run(hear, scale, response, line * reading * asked_nm, false_nm + rng.normal(0, noise_nm), noise_nm**2)
        change_nm = asked_nm - (sent_nm[-3] - sent_nm[-4])
        run(compare, scale, change_nm, line * reading * change_nm, True)
        run(review, scale, (line * reading - 1) * sent_nm[-2], noise_nm**2)
        sent_nm.append(path_nm + scale.dither_nm)
        dithers_nm.append(scale.dither_nm)
        run(choose_dither, scale, True, 1000.0, 100.0)
    return scale, np.flatnonzero(dithers_nm)


def test_a_line_and_a_reading_that_agree_are_never_dithered():
    scale, dithered = checked(1.0, 1.0)
    assert (scale.known, len(dithered)) == (True, 0)


@pytest.mark.parametrize(
    ("line", "reading", "wrong"),
    [(0.97, 1, False), (0.85, 1, False), (1, 1.03, True), (1, 0.97, True), (0.9, 1.03, True)],
)
def test_one_short_dither_says_which_of_them_errs(line, reading, wrong):
    runs = [checked(line, reading, strokes=3000, seed=seed) for seed in range(7)]
    assert [scale.wrong for scale, _ in runs] == [wrong] * 7
    assert np.median([scale.ratio for scale, _ in runs]) == pytest.approx(1 / reading, abs=0.015)
    assert all(0 < len(dithered) == np.ptp(dithered) + 1 < 1500 for _, dithered in runs)


@pytest.mark.long
def test_a_hint_of_an_error_is_followed_up_for_as_long_as_that_takes():
    def proven_late(seed):
        scale, dithered = checked(1, 1.03, noise_nm=26.0, strokes=12_000, seed=seed)
        return scale if scale.wrong and len(dithered) > 4200 else None

    assert first_case(proven_late).ratio == pytest.approx(1 / 1.03, abs=0.015)


def test_a_fringe_that_is_too_faint_to_say_leaves_the_reading_believed():
    scale, dithered = checked(1, 1.03, noise_nm=200.0)
    assert not (scale.wrong or scale.in_doubt)
    assert len(dithered) < 4200
    run(review, scale, 100.0, 5.0**2)  # a bright star
    assert scale.in_doubt

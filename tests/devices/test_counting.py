"""Each image's place, against the place that it was made with."""

import numpy as np
import pytest

from sim_camera.seeds import seeded
from tracker.devices.counting import ImageCounter

INTERVALS = [100_000, 100_000, 130_000, 420_000]  # ticks: unequal bins, and a flyback


def places(kept, numbers, timed=True, modulus=None, seed=0):
    ticks = np.cumsum(np.resize(INTERVALS, kept[-1] + 1)) + seeded(seed).normal(0, 1000, kept[-1] + 1)
    counter = ImageCounter(4, 0, modulus)
    return [counter.place(number, int(ticks[n]) if timed else None) for n, number in zip(kept, numbers, strict=True)]


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("lost", [(), (35,), (36,), (33, 34, 35, 36, 37)])
def test_a_gige_counter_wraps_to_1_with_or_without_a_loss(lost, timed):
    kept = [n for n in range(80) if n not in lost]
    assert places(kept, [(65_499 + n) % 65_535 + 1 for n in kept], timed, 65_535) == kept


@pytest.mark.parametrize("seed", range(3))
def test_losses_that_the_numbers_hide_are_counted_by_the_clock(seed):
    rng = seeded(seed)
    kept = [n for n in range(3000) if n < 40 or not (1000 <= n < 1161 or rng.random() < 0.05)]
    assert places(kept, range(len(kept)), seed=seed) == kept


def test_a_pause_is_no_loss_and_a_spoilt_image_keeps_its_place():
    counter = ImageCounter(2, 5, None)
    images = [(0, 0), (1, 100), (2, 200), (3, 300), (4, 1050), (None, None), (6, 1250), (7, 1450)]
    assert [counter.place(*image) for image in images] == [5, 6, 7, 8, 9, 10, 11, 13]


@pytest.mark.parametrize("modulus", [None, 65_535])
def test_a_counter_that_begins_again_is_an_error(modulus):
    counter = ImageCounter(4, 0, modulus)
    counter.place(900, None)
    with pytest.raises(ValueError, match="from 900 to 1"):
        counter.place(1, None)

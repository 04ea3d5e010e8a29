"""The loop and its windows, when the camera's counter leaps."""

import numpy as np
import pytest

from sim_camera.scene import LAB


def run(bench, modes=LAB, **more):
    return bench(4).run(1000, {"average": {"strokes": 250}}, flux_e=bench(4).flux(20), modes=modes, **more)


@pytest.mark.parametrize("at", [600, 749, 750])
@pytest.mark.parametrize("bit", [9, 31])
def test_a_corrupt_number_costs_neither_the_lock_nor_the_window(bench, at, bit):
    done = run(bench, faults=[{"kind": "counter_glitch", "start_s": at / 1000, "size": bit}])
    averages = done.averages()[1:]
    assert done.central[200:].all()
    assert [(average["first_stroke"], average["flags"]) for average in averages] == [(250, []), (500, []), (750, [])]
    assert sum(average["strokes"] for average in averages) == 749


def test_after_a_true_gap_the_first_stroke_is_not_taken_for_tracking_or_averaged(bench):
    lost = {"kind": "lost_frames", "start_s": 0.6, "seconds": 0.2}
    done = run(bench, faults=[lost], steps=[[0.7, 900.0]], modes=LAB[1:])  # a drift could make it a whole fringe
    cut, after = done.averages()[2], done.tracker.status()
    assert not done.tracking[800]
    assert (cut["first_stroke"], cut["strokes"]) == (500, 100)
    assert cut["delay_nm"] == pytest.approx(np.mean(done.external_nm[500:600]), abs=5 * cut["opd_sigma_nm"])
    assert (after["state"], done.central[-100:].all()) == ("tracking", True)

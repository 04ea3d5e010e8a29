"""A line's readings against its setpoints, with no fringe."""

import numpy as np
import pytest

from kernels import run
from tracker.control.metrology import Metrology, drop_false_offset, rebase, take_reading

SETPOINTS_NM = 30.0 * np.arange(120)


def read(readings_nm, rests_at=None):
    """Returns whether the line counted as stalled in each stroke, too. A line at rest is given its offset."""
    metrology, stalled = Metrology(), []
    for stroke, (reading_nm, setpoint_nm) in enumerate(zip(readings_nm, SETPOINTS_NM, strict=True)):
        run(take_reading, metrology, reading_nm, setpoint_nm, 0.0)
        run(drop_false_offset, metrology)
        if stroke == rests_at:
            run(rebase, metrology, 1.0)
        stalled.append(metrology.stalled)
    return metrology, np.flatnonzero(stalled).tolist()


@pytest.mark.parametrize("rests_at", [None, 30, 78])
def test_a_line_that_stalls_and_catches_up_leaves_no_jump_and_no_offset(rests_at):
    readings_nm = SETPOINTS_NM.copy()
    readings_nm[20:80] = readings_nm[19]
    metrology, stalled = read(readings_nm, rests_at)
    assert stalled == list(range(51, 80))
    assert (metrology.jumps, metrology.offset_nm, metrology.stray_nm) == (0, 0, 0)


def test_the_moves_that_a_stalled_line_misses_are_not_taken_for_noise():
    short, long = (read(SETPOINTS_NM[np.minimum(np.arange(120), last)])[0].scatter for last in (110, 20))
    assert long == pytest.approx(short)


def test_a_reading_that_leaps_from_a_moving_line_is_a_jump():
    metrology, stalled = read(SETPOINTS_NM + 316 * (np.arange(120) >= 50))
    assert (metrology.jumps, metrology.offset_nm, stalled) == (1, 316, [])

"""A line's readings against its setpoints. The fringe is stood in for by a path that is known."""

import math

import numpy as np
import pytest

from kernels import run
from sim_camera.seeds import seeded
from tracker.control.leap import LASTING_STROKES, Leap, begin, foresee, judge, weigh
from tracker.control.line_error import setpoint_for_nm
from tracker.control.metrology import Metrology, expect, take_reading

STROKES = np.arange(200)
SETPOINTS_NM = 30.0 * STROKES
FRINGE_NM = 700.0
LEAP_NM = 316.0 * (STROKES >= 100)


def read(readings_nm, setpoints_nm=SETPOINTS_NM, false_nm=None):
    """Returns each stroke's position, and whether the line was stalled. `false_nm` is the error that a fringe sees."""
    metrology, rows = Metrology(), []
    for stroke, (reading_nm, setpoint_nm) in enumerate(zip(readings_nm, setpoints_nm, strict=True)):
        run(expect, metrology, setpoint_nm, 0.0, 2)
        run(take_reading, metrology, reading_nm, 0.0)
        if metrology.leap.age and false_nm is not None:
            if metrology.leap.age == 1:
                run(foresee, metrology.leap, 0.0, 50.0, 0.0, 100.0)
            run(weigh, metrology.leap, false_nm[stroke], 50.0, FRINGE_NM)
        rows.append((setpoint_nm + metrology.error.level_nm + metrology.stray_nm, metrology.stall.stalled))
    return metrology, *map(np.array, zip(*rows, strict=True))


def test_a_line_that_stalls_and_catches_up_is_believed_throughout():
    readings_nm = SETPOINTS_NM.copy()
    readings_nm[20:80] = readings_nm[19]
    metrology, positions_nm, stalled = read(readings_nm)
    assert np.flatnonzero(stalled).tolist() == list(range(51, 80))
    np.testing.assert_allclose(positions_nm, readings_nm, atol=1e-9)
    assert (metrology.leap.jumps, metrology.error.level_nm, metrology.error.noise_nm < 0.1) == (0, 0, True)


@pytest.mark.parametrize("false_nm", [LEAP_NM, None], ids=["the fringe stays", "no fringe"])
def test_a_reading_that_leaps_alone_never_moves_the_position(false_nm):
    metrology, positions_nm, _ = read(SETPOINTS_NM + LEAP_NM, false_nm=false_nm)
    assert (metrology.leap.jumps, metrology.leap.zero_nm) == (1, 316)
    np.testing.assert_allclose(positions_nm, SETPOINTS_NM)


def test_so_does_one_that_leaps_in_the_middle_of_a_stroke():
    false_nm = LEAP_NM - 200 * (STROKES == 100)
    metrology, positions_nm, _ = read(SETPOINTS_NM + false_nm, false_nm=false_nm)
    assert (metrology.leap.jumps, metrology.leap.zero_nm) == (1, 316)
    np.testing.assert_allclose(positions_nm, SETPOINTS_NM)


def test_a_line_that_rings_as_it_catches_up_makes_no_leap():
    readings_nm = SETPOINTS_NM + 3000.0 * (STROKES >= 80)
    readings_nm[20:80], readings_nm[80:84] = readings_nm[19], readings_nm[80:84] + np.array([-1500, 600, -100, -80])
    assert read(readings_nm, false_nm=np.full(200, 80.0))[0].leap.jumps == 0


def test_a_leap_that_the_fringe_bears_out_is_the_lines_own_error():
    metrology, positions_nm, _ = read(SETPOINTS_NM + LEAP_NM, false_nm=0 * LEAP_NM)
    assert (metrology.leap.jumps, metrology.error.level_nm) == (0, 316)
    np.testing.assert_allclose(positions_nm[110:], (SETPOINTS_NM + LEAP_NM)[110:])


def false_part_nm(size_nm, paths_nm, sigma_nm=6.0, from_calm=True):
    """Of a leap during which the fringe shows those paths, when it was foreseen to stay at 0."""
    leap = Leap()
    run(begin, leap, size_nm, from_calm)
    run(foresee, leap, 0.0, sigma_nm**2, 0.0, 400.0)
    for path_nm in np.broadcast_to(paths_nm, LASTING_STROKES):
        run(weigh, leap, path_nm, 9.0, FRINGE_NM)
    return run(judge, leap)


@pytest.mark.parametrize(("sigma_nm", "path_nm", "zero_nm"), [(800.0, 900.0, 0), (3.0, 30.0, 30)])
def test_after_a_gap_the_fringe_blames_a_reading_only_if_the_path_was_well_foreseen(sigma_nm, path_nm, zero_nm):
    assert false_part_nm(30.0, path_nm, sigma_nm, from_calm=False) == zero_nm


@pytest.mark.parametrize("size_nm", [100.0, 316.0, FRINGE_NM, 3000.0])
def test_a_path_that_moves_on_by_as_much_as_the_leap_does_not_change_the_verdict(size_nm):
    moved_nm = 60.0 * np.arange(LASTING_STROKES)
    assert false_part_nm(size_nm, size_nm - moved_nm) == size_nm
    assert false_part_nm(size_nm, moved_nm) == 0


@pytest.mark.parametrize(
    ("size_nm", "first_nm"), [(FRINGE_NM, [FRINGE_NM] * 3), (400.0, [FRINGE_NM] * 6), (316.0, [316.0])]
)
def test_first_strokes_on_the_wrong_fringe_or_an_outlier_are_outvoted(size_nm, first_nm):
    assert false_part_nm(size_nm, np.pad(first_nm, (0, LASTING_STROKES - len(first_nm)))) == 0


def test_a_false_leap_ends_with_the_leap_back():
    false_nm = LEAP_NM * (STROKES < 150)
    metrology, positions_nm, _ = read(SETPOINTS_NM + false_nm, false_nm=false_nm)
    assert (metrology.leap.jumps, metrology.leap.zero_nm) == (1, 0)
    np.testing.assert_allclose(positions_nm, SETPOINTS_NM)


def test_a_line_that_missed_its_last_move_may_make_it_in_the_dark():
    setpoints_nm = np.minimum(SETPOINTS_NM, 1500) + 200.0 * (STROKES >= 60)
    readings_nm = np.where(STROKES < 150, np.minimum(setpoints_nm, 1500), setpoints_nm)
    metrology, positions_nm, _ = read(readings_nm, setpoints_nm)
    assert metrology.leap.jumps == 0
    assert positions_nm[-1] == pytest.approx(1700)


def test_an_open_loop_accepts_the_new_zero():
    metrology = read(SETPOINTS_NM + LEAP_NM)[0]
    assert run(take_reading, metrology, SETPOINTS_NM[-1] + 316, math.inf) == 316
    assert (metrology.leap.zero_nm, metrology.error.level_nm) == (0, 316)


def forecast_errors_nm(errors_nm, wanted_nm):
    """How far off the line would be two strokes later, if it were sent where `setpoint_for_nm` says."""
    metrology, sent_nm = Metrology(), []
    for error_nm in errors_nm:
        run(expect, metrology, 0.0, 0.0, 2)
        run(take_reading, metrology, error_nm, 0.0)
        sent_nm.append(run(setpoint_for_nm, metrology.error, 0.0, 0.0, 2.0, 0))
    return (np.array(sent_nm)[:-2] + wanted_nm[2:])[1000:]


def test_a_following_error_is_taken_out_better_than_by_its_last_value():
    errors_nm = 30 * np.sin(np.arange(3000) / 40)
    assert forecast_errors_nm(errors_nm, errors_nm).std() < (errors_nm[2:] - errors_nm[:-2]).std() / 2


def test_noise_of_the_reading_is_not_passed_on_to_the_line():
    noise_nm = seeded(0).normal(0, 2, 3000)
    assert forecast_errors_nm(noise_nm, 0 * noise_nm).std() < 0.25 * noise_nm.std()


@pytest.mark.parametrize(("missing", "sparse"), [(STROKES % 20 == 7, False), (STROKES % 3 > 0, True)])
def test_it_steers_by_readings_with_a_few_gaps_and_only_locates_the_line_by_sparse_ones(missing, sparse):
    metrology, positions_nm, _ = read(np.where(missing, np.nan, SETPOINTS_NM + 0.01 * STROKES))
    assert (metrology.sparse, metrology.steers) == (sparse, not sparse)
    np.testing.assert_allclose(positions_nm, SETPOINTS_NM + 0.01 * STROKES, atol=0.03)


@pytest.mark.parametrize(("behind_nm", "jumps"), [(1000.0, 0), (5000.0, 1)])
def test_a_line_may_have_fallen_behind_while_a_reading_was_missing_but_only_by_its_moves(behind_nm, jumps):
    setpoints_nm = 1000.0 * STROKES
    readings_nm = np.where(STROKES == 99, np.nan, setpoints_nm - behind_nm * (STROKES >= 100))
    assert read(readings_nm, setpoints_nm)[0].leap.jumps == jumps


@pytest.mark.parametrize(("denied", "jumps"), [(False, 0), (True, 1)])
def test_a_leap_back_to_the_setpoints_is_the_line_catching_up_unless_the_fringe_denies_it(denied, jumps):
    strokes = np.arange(1000)
    behind_nm = np.clip(3.0 * (strokes - 100), 0, 750) * (strokes < 950)
    false_nm = 750.0 * (strokes >= 950) if denied else None
    assert read(30.0 * strokes - behind_nm, 30.0 * strokes, false_nm)[0].leap.jumps == jumps

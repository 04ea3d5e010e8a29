"""Following the camera's counter."""

import pytest

from tracker.protocol.numbering import Leap, Numbering


def leaps(*numbers):
    numbering = Numbering()
    return [numbering.take(number) for number in numbers]


def test_numbers_in_sequence_lose_nothing_and_leave_no_doubt():
    assert [(borne_out, leap.lost) for borne_out, leap in leaps(500, 501, 502)] == [(None, 0)] * 3


@pytest.mark.parametrize(("number", "lost", "far"), [(503, 2, False), (9000, 8499, True), (3, -498, True)])
def test_the_next_number_bears_a_true_leap_out(number, lost, far):
    _, (_, leap), (borne_out, after), (later, _) = leaps(500, number, number + 1, number + 2)
    assert (leap.lost, leap.is_far) == (lost, far)
    assert (borne_out, after.lost, later) == (leap, 0, None)


@pytest.mark.parametrize("wrong", [0, 499, 510, 2**31])
def test_the_count_goes_on_from_before_a_corrupt_number(wrong):
    *_, (borne_out, leap), (later, _) = leaps(500, wrong, 502, 503)
    assert (borne_out, leap, leap.lost, later) == (None, Leap(500, 502, corrupt=True), 0, None)

import math

import pytest

from tracker.protocol.readings import Readings


def test_a_stroke_gets_the_mean_position_of_a_line_that_is_read_ten_times_in_it():
    readings = Readings()
    for t_ns in range(50, 5000, 100):
        readings.add(t_ns, 3.0 * t_ns)
    assert [readings.during(start, start + 1000) for start in (0, 1000, 4000)] == pytest.approx([1500, 4500, 13_500])


def test_only_the_first_stroke_takes_an_older_reading_and_only_a_recent_one():
    fresh, stale = Readings(), Readings()
    fresh.add(0, 7.0)
    stale.add(-(10**9), 7.0)
    assert fresh.during(5000, 6000) == 7.0
    assert math.isnan(fresh.during(6000, 7000)) and math.isnan(stale.during(5000, 6000))
    assert fresh.unmatched == 1


def test_a_reading_from_the_far_future_holds_up_no_other():
    readings = Readings()
    for t_ns, reading_nm in ((100, 1.0), (10**18, 99.0), (1100, 2.0)):
        readings.add(t_ns, reading_nm)
    assert [readings.during(0, 1000), readings.during(1000, 2000)] == [1.0, 2.0]

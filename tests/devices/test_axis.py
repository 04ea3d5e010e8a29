"""What a drive may send, and when."""

import math

import pytest

from tracker.config.schema import Config
from tracker.config.settings import from_dict
from tracker.devices.axis import Axis, believed_ns
from tracker.devices.drive import controllers
from tracker.devices.stages import Reading, StageKeys
from tracker.errors import InputError

MS = 1_000_000
TEXT = {"kind": "text", "port": "loop://", "move": "{axis} {position}", "unit_nm": 1000, "range": [-50, 50]}


def axis(start=50.0, **keys):
    line = Axis("it", 0, StageKeys(**{"kind": "", "unit_nm": 1000, "range": [0, 100]} | keys), Config())
    line.whereabouts.assume(start)
    return line


def target(line, setpoint_nm):
    line.add(0, [setpoint_nm])
    return line.take(MS)


def test_a_mirror_moves_by_half_of_the_setpoint_in_its_own_unit_and_sense():
    assert target(axis(), 600.0) == pytest.approx(50.3)
    turned = axis(sign=-1, passes=1, zero=49.9, unit_nm=1e4)
    assert (target(turned, -600.0), turned.path_nm(49.96)) == pytest.approx((49.96, -600.0))


def test_it_keeps_its_own_range_and_step_and_enters_the_range_in_steps():
    assert [target(axis(), nm) for nm in (1e9, -1e9)] == [52, 48]
    assert [target(axis(start, max_step_nm=3000), 1e9) for start in (99.0, 130.0, -30.0)] == [100, 128.5, -28.5]


def test_a_reading_beyond_the_range_does_not_draw_a_move_after_it():
    line = axis(100.0)
    line.note_reading(Reading(102.05), 0, 0)
    assert target(line, 1e9) == 100


def test_a_setpoint_waits_for_its_stroke_and_the_forecast_is_followed_to_its_end():
    line = axis()
    line.add(0, [1.0, 2.0, 3.0, 4.0])
    line.add(MS + 5000, [20.0, 30.0, 40.0])
    taken = [line.take(t_ns) for t_ns in (MS // 2, MS, 2 * MS, 2 * MS + 5000, 4 * MS + 5000, 9 * MS)]
    assert [it and round(line.path_nm(it), 6) for it in taken] == [None, 1.0, None, 20.0, 40.0, None]


def test_a_slow_controller_gets_the_newest_and_its_delay_counts_the_setpoints_that_were_dropped():
    """They were due at 1 to 10 ms, and so waited 7.5 ms on average."""
    line = axis()
    for stroke in range(10):
        line.add(stroke * MS, [float(stroke)])
    assert line.path_nm(line.take(10 * MS)) == pytest.approx(9.0)
    assert line.take(11 * MS) is None
    for stroke in range(10, 14):  # these come while the move is on its way, and must wait for the next
        line.add(stroke * MS, [float(stroke)])
    line.note_arrival(13 * MS)
    text = "100.0 moves a second, for 10% of its setpoints, and 0.0% were limited. Its delay is 9.50 strokes"
    assert text in line.report(0.01, 0)[0]


@pytest.mark.parametrize(("delay_strokes", "reported"), [(2, 3.5), (4, 4.0), (9, 9.0)])
def test_moves_are_sent_early_enough_to_arrive_on_time_if_the_delay_allows(delay_strokes, reported):
    """Each takes 2.5 ms to arrive."""
    config = from_dict({"control": {"delay_strokes": delay_strokes}}).config
    line = Axis("it", 0, StageKeys(kind="", unit_nm=1000, range=[0, 100]), config)
    line.whereabouts.assume(50.0)
    for _ in range(2):
        for _ in range(1000):
            line.add(0, [1.0])
            sent_ns = math.ceil(line.next_ns)
            line.take(sent_ns)
            line.note_arrival(sent_ns + 5 * MS // 2)
        text, is_sound = line.report(1.0, 0)
    assert (f"Its delay is {reported:.2f} strokes" in text, is_sound) == (True, delay_strokes > 2)


def test_a_setpoint_that_is_long_past_is_never_sent_and_another_clock_is_not_believed():
    line = axis()
    line.add(0, [1.0])
    assert line.take(2000 * MS) is None
    assert [believed_ns(t_ns, 5000 * MS) for t_ns in (4990 * MS, 0, 5001 * MS, None)] == [4990 * MS, *[5000 * MS] * 3]


def test_a_measurement_is_published_once_and_by_another_clock_only_when_it_is_seen_to_change():
    line, now_ns = axis(), 9000 * MS
    stamps_ms = [1, 1, 2, 2, 8990, 8990]
    published = [line.note_reading(Reading(50.0, MS * stamp), now_ns, now_ns) for stamp in stamps_ms]
    assert published == [None, None, now_ns, None, 8990 * MS, None]
    assert line.note_reading(Reading(50.0, 8995 * MS, measured=False), now_ns, now_ns) is None
    assert line.note_reading(Reading(0.0), now_ns, now_ns) is None  # a stray reply


def test_lines_on_one_port_share_a_controller():
    lines = {"A": {"axis": "1"}, "C": {"axis": "2", "sign": -1}, "D": {"port": "other"}}
    settings = from_dict({"array": {"telescopes": list("ABCD")}, "drive": TEXT | {"telescopes": lines}})
    assert [[axis.line for axis in found.axes] for found in controllers(settings, None)] == [[0, 2], [3]]


@pytest.mark.parametrize(
    ("changes", "array", "message"),
    [
        ({"kind": "EPICS"}, False, 'drive.kind must be "epics" or "micromanager" or "text", not \'EPICS\''),
        ({"range": [5, 1]}, False, "lower position first"),
        ({"move": "GO"}, False, "move must have {position} once"),
        ({"move": "{position:,.1f}"}, False, "would write the position as '-1,234.5'"),
        ({"move": "{position:q}"}, False, "Unknown format code"),
        ({"move": "MOV\xa0{position}"}, False, r"'MOV\xa0{position}' is not plain ASCII"),
        ({}, True, "needs a table for each line"),
        ({"telescopes": {"X": {}}}, True, "needs a table for each line"),
        ({"telescopes": {"A": {}, "B": {}}}, True, "drive.telescopes.B has the same controller and axis"),
    ],
    ids=range(9),
)
def test_a_mistake_is_named(changes, array, message):
    with pytest.raises(InputError) as error:
        controllers(from_dict({"drive": TEXT | changes, "array": {"telescopes": ["A", "B"]} if array else {}}), None)
    assert message in str(error.value)

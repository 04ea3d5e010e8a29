from itertools import pairwise

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import frame
from tracker.config.settings import from_dict
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import REJECTIONS, Counters
from tracker.protocol.frames import BadFrame, FrameReader

CONFIG = from_dict({"instrument": {"channels": 4}}).config
COUNTS = np.arange(32).reshape(8, 4)


@pytest.mark.parametrize("dtype", ["|u1", "|i1", "<u2", "<i2", ">u2", "<i4", ">i4", "<u8", "<f2", "<f4", "<f8", ">f8"])
def test_every_type_of_either_byte_order(dtype):
    assembler = Assembler(CONFIG, Counters())
    for number in range(3):
        np.testing.assert_array_equal(
            assembler.add(frame(number, (COUNTS + number).astype(dtype))).counts, COUNTS + number
        )


@pytest.mark.parametrize("dtype", ["<i4", "<f4", "<f8", ">f4", "<i8"])
def test_an_absurd_count_is_refused_in_a_familiar_frame_too(dtype):
    reader = FrameReader(CONFIG)
    reader.read(frame(1, COUNTS.astype(dtype)))
    with pytest.raises(BadFrame, match="beyond any camera's range"):
        reader.read(frame(2, np.where(COUNTS == 31, -2e9, COUNTS).astype(dtype)))


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("number", [0, 127, 255, 2**16 - 1, 2**32 - 1, 2**62 - 1])
def test_the_shortcut_reads_numbers_of_every_width(number, single):
    for t_ns, length_nm in [(5, -33), (-(2**7), 200), (-(2**15), -(2**16)), (-(2**31), 0.5), (-(2**63), -1e5)]:
        sent = msgpack.unpackb(frame(number, t_ns=t_ns, delay_line_nm=length_nm, feedforward_nm=2**40))
        reader, data = FrameReader(CONFIG), msgpack.packb(sent, use_single_float=single)
        reader.read(data)
        reader._parse = None
        read = reader.read(data)
        assert (*read[:3], read[4], read[6]) == (number, 0, t_ns, length_nm, 2**40)


def test_a_time_too_large_for_a_kernel_is_still_read():
    reader = FrameReader(CONFIG)
    for t_ns in (2**63 - 1, 2**64 - 1, 2**63, 2**40):
        assert reader.read(frame(1, t_ns=t_ns))[2] == t_ns


def test_whole_strokes_are_delivered_where_they_are_wanted_and_single_bins_are_not():
    reader, wanted = FrameReader(CONFIG), np.zeros((8, 4))
    reader.read(frame(1, COUNTS))
    reader.deliver_to(wanted)
    for number in (2, 3):
        assert reader.read(frame(number, COUNTS + number))[3] is wanted
        reader.read(frame(9, COUNTS[:1]))
        np.testing.assert_array_equal(wanted, COUNTS + number)


@given(st.sets(st.integers(1, 7)), st.randoms(use_true_random=False))
def test_any_runs_of_bins_in_any_order_make_the_stroke(cuts, random):
    edges = [0, *sorted(cuts), 8]
    frames = [frame(5, COUNTS[a:b], bin=a, delay_line_nm=(a + b - 1) / 2) for a, b in pairwise(edges)]
    random.shuffle(frames)
    *before, stroke = map(Assembler(CONFIG, Counters()).add, frames)
    assert before == [None] * len(cuts)
    np.testing.assert_array_equal(stroke.counts, COUNTS)
    assert stroke.delay_line_nm == pytest.approx(3.5)


def test_lost_partial_repeated_and_restarted_are_told_apart():
    assembler = Assembler(CONFIG, counters := Counters())
    for data in (frame(10), frame(13), frame(14, COUNTS[:3]), frame(16), frame(2), frame(3)):
        assembler.add(data)
    with pytest.raises(BadFrame, match="came again"):
        assembler.add(frame(3))
    assert (counters.strokes_lost, counters.strokes_partial, counters.camera_restarts) == (3, 1, 1)


@pytest.mark.parametrize(
    ("numbers", "lost", "restarts"),
    [
        ((7, 3 * 10**9, 9, 10), 0, 0),
        ((700, 5, 702, 703), 0, 0),
        ((700, 698, 702), 0, 0),
        ((7, 2**40, 12), 3, 0),
        ((65_534, 65_535, 1, 2), 0, 0),
        ((65_535, 2**31, 1), 0, 0),
        ((7, 5000, 5001), 4992, 0),
        ((7, 5000, 9000), 8991, 0),
        ((700, 0), 0, 1),
    ],
)
def test_a_corrupt_number_or_a_wrap_to_one_loses_nothing(numbers, lost, restarts):
    assembler = Assembler(CONFIG, counters := Counters())
    for number in numbers:
        assert assembler.add(frame(number)).number == number
        assert counters.strokes_lost <= lost  # a metric must never fall
    assembler.settle()
    assert (counters.strokes_lost, counters.camera_restarts) == (lost, restarts)


@pytest.mark.parametrize("corrupt", [0, 3, 7])
def test_a_corrupt_number_in_one_bin_spoils_one_stroke(corrupt):
    assembler = Assembler(CONFIG, counters := Counters())
    for number in range(5, 9):
        for index in range(8):
            assembler.add(frame(2**31 if (number, index) == (6, corrupt) else number, COUNTS[index:][:1], bin=index))
    assert counters == Counters(strokes_partial=1)


def test_a_rejected_frame_changes_nothing():
    assembler = Assembler(CONFIG, counters := Counters())
    assembler.add(frame(1, COUNTS[:4] * 1.0))
    with pytest.raises(BadFrame):
        assembler.add(frame(900, np.full((4, 4), np.nan)))
    np.testing.assert_array_equal(assembler.add(frame(1, COUNTS[4:] * 1.0, bin=4)).counts, COUNTS)
    assert counters == Counters()


def outcome(reader, data):
    try:
        number, first, t_ns, counts, metrology_nm, scale, fed_nm = reader.read(data)
    except BadFrame as bad:
        assert bad.reason in REJECTIONS
        return bad.reason
    assert np.isfinite(counts).all()
    return number, first, t_ns, counts.tolist(), repr(metrology_nm), scale, repr(fed_nm)


SEEDS = [
    frame(n, COUNTS[:rows].astype(kind), t_ns=2**60, **more)
    for n in (3, 300)
    for rows, kind in ((1, "<f4"), (8, "|u1"))
    for more in (
        {},
        {"delay_line_nm": 12.5, "extra": 300},
        {"delay_line_nm": None, "note": "x"},
        {"delay_line_nm": -200},
        {"feedforward_nm": 3e6},
    )
]


@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
def test_the_shortcut_agrees_with_the_parser_for_every_changed_byte(seed):
    primed, parser = FrameReader(CONFIG), FrameReader(CONFIG)
    parser._remember = lambda *_: None
    primed.read(seed)
    assert primed._layouts
    primed._remember = lambda *_: None
    for place in range(len(seed)):
        for byte in (0x00, 0x07, 0x7F, 0x80, 0xC0, 0xCB, 0xFF):
            data = seed[:place] + bytes([byte]) + seed[place + 1 :]
            assert outcome(primed, data) == outcome(parser, data)


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=70),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
KEYS = st.sampled_from(["v", "stroke", "bin", "t_ns", "dtype", "shape", "counts", "delay_line_nm"])


@given(
    st.binary(max_size=100)
    | ANYTHING.map(msgpack.packb)
    | st.dictionaries(KEYS, ANYTHING, max_size=2).map(lambda changes: msgpack.packb(msgpack.unpackb(frame()) | changes))
)
@settings(max_examples=600)
def test_any_message_is_a_sound_frame_or_is_rejected_with_a_reason(data):
    reader = FrameReader(CONFIG)
    assert outcome(reader, data) == outcome(reader, data)


@pytest.mark.parametrize(
    "extra",
    [
        b"\xa1x\x81\x01\x02",
        b"\xa1x\xa3S\xfcd",
        b"\x07\x01",
        b"\xa1\xfc\x01",
        b"\xa1x\x81\x91\x01\x02",
        b"\xa1x\xd4\xff\x00",
    ],
)
def test_an_unknown_key_is_ignored_whatever_it_holds(extra):
    reader = FrameReader(CONFIG)
    for number in (300, 301):  # the second may take the shortcut
        plain = frame(number)
        assert reader.read(bytes([plain[0] + 1]) + extra + plain[1:])[0] == number
    with pytest.raises(BadFrame, match="delay_line_nm is <not UTF-8"):
        reader.read(bytes([plain[0] + 1]) + plain[1:] + b"\xaddelay_line_nm\xa1\xfc")

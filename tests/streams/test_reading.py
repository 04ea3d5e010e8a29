"""Streams from the C library's files, and from writers that misbehave."""

import math
import multiprocessing
import os
import signal
import struct
import subprocess
import sys
import time

import numpy as np
import pytest

from images import header, patched, rewrite
from sim_camera.seeds import seeded
from tracker.errors import InputError
from tracker.streams.follower import Follower
from tracker.streams.header import NotReady, read_layout, stream_path
from tracker.streams.writer import Writer

RAMP = (2000 + np.arange(2048, dtype="<u2")).tobytes()


def following(path, content=None, **options):
    if content is not None:
        path.write_bytes(content)
    follower = Follower(path, **options)
    follower.begin()
    return follower


def taken(follower):
    return [(number, pixels) for number, _, pixels in iter(follower.take, None)]


@pytest.fixture
def sample(shared):
    return lambda version="2.00": (shared / f"data/streams/stream-{version}.im.shm").read_bytes()


@pytest.mark.parametrize(
    ("version", "counter", "count", "pixels"),
    [("2.00", 264, 2000, RAMP), ("0.0.01", 240, 2000, RAMP), ("2.00-dao", 264, 50, b"2\0" * 2048)],
    ids=["2.00", "0.0.01", "dao"],
)
def test_the_c_librarys_files(sample, tmp_path, version, counter, count, pixels):
    follower = following(tmp_path / "a", patched(sample(version), counter, struct.pack("<Q", count - 3)))
    rewrite(follower.path, struct.pack("<Q", count), counter)
    assert taken(follower) == [(count - 1, pixels)]
    assert (follower.stream.shape, follower.stream.layout.dtype, follower.tally.missed) == ((32, 64), "<u2", 2)


@pytest.mark.parametrize(
    ("version", "at", "part", "message"),
    [
        ("2.00", 0, b"2.01", "version '2.01'"),
        ("2.00", 240, b"\0", "on GPU 0"),
        ("0.0.01", 217, b"\1", "on GPU 1"),
        ("2.00", 328, struct.pack("<Q", 4096), "pixels cannot be found"),  # a write history has moved that field
        ("2.00", 5632, bytes(8192), "8192 bytes longer"),
        ("2.00", 136, b"\x0b", "datatype 11"),
        ("2.00", 128, b"\1", "2049 elements"),
    ],
    ids=range(7),
)
def test_a_stream_that_would_be_misread_is_refused(sample, tmp_path, version, at, part, message):
    follower = following(tmp_path / "a", patched(sample(version), at, part))
    assert (follower.stream, follower.refused) == (None, True)
    assert message in follower.problem


def test_a_ring_of_the_librarys_own_is_no_dao_build(sample):
    content = patched(sample(), 292, struct.pack("<I", 1))
    assert read_layout(content[:384], len(content) + 48 + 4096, "a").pixels_at == 384


def test_a_stream_is_not_ready_until_its_version_and_pixels_are_there():
    whole = header((64, 32, 1000), imagetype=1)
    for content, size in ((b"", 0), (bytes(4) + whole[4:], 10**7), (b"2.\0\0" + whole[4:], 10**7), (whole, 4096)):
        with pytest.raises(NotReady):
            read_layout(content, size, "a")
    assert read_layout(whole, 384 + 4096 * 1000, "a").is_ring
    with pytest.raises(InputError, match="a frame holds"):
        read_layout(header((4096, 4096)), 10**8, "a")


def test_a_name_is_looked_up_as_the_library_does(monkeypatch, tmp_path):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    assert stream_path("shm://cam") == stream_path("cam.im.shm") == tmp_path / "cam.im.shm"
    assert stream_path(f"shm://{tmp_path}/other") == tmp_path / "other"


def test_a_ring_is_caught_up_and_an_image_that_is_overtaken_is_not_taken(tmp_path):
    follower = following(tmp_path / "a", header((1, 1, 4), 1, imagetype=1) + np.array([4, 5, 2, 3], "<u2").tobytes())
    rewrite(follower.path, header((1, 1, 4), 6, 1, writing=1, imagetype=1))
    assert taken(follower) == []
    rewrite(follower.path, header((1, 1, 4), 6, 1, imagetype=1))
    assert follower.stream.look()
    rewrite(follower.path, header((1, 1, 4), 6, 1, writing=1, imagetype=1))
    assert [(number, pixels[0]) for number, pixels in taken(follower)] == [(3, 3), (4, 4), (5, 5)]
    assert (follower.tally.missed, follower.tally.torn) == (1, 1)


@pytest.mark.parametrize(
    ("last", "shape", "images"), [(1, (1, 1), [(0, b"a."), (1, b"b.")]), (0, (3, 1, 1), [(1, b"a.b.c.")])]
)
def test_a_third_axis_that_is_not_marked_is_a_ring_only_if_its_slice_moves(tmp_path, last, shape, images):
    follower = following(tmp_path / "a", header((1, 1, 3), imagetype=2) + b"a.b.c.")
    rewrite(follower.path, header((1, 1, 3), 1, 0, imagetype=2))
    assert taken(follower) == []
    rewrite(follower.path, header((1, 1, 3), 2, last, imagetype=2))
    assert (taken(follower), follower.stream.shape) == (images, shape)


def test_the_slices_of_skipped_numbers_are_not_taken_and_the_others_keep_their_times(tmp_path):
    writer = Writer(tmp_path / "a", (1, 1), "<u2", 8)
    follower = following(writer.path)
    for number in (0, 1, 4, 5):
        writer.write(bytes([number, 0]), 1000 + number**2, number)
    assert list(iter(follower.take, None)) == [(n, 1000 + n**2, bytes([n, 0])) for n in (0, 1, 4, 5)]
    assert follower.tally.missed == 2


def remake(path, way, sizes):
    """Yields after each step, as the library takes them: the version comes last."""
    if way == "removed":
        path.unlink(missing_ok=True)
        yield
    made = path.with_suffix(".new") if way == "renamed" else path
    whole = patched(header(sizes, imagetype=1), 152, struct.pack("<q", time.time_ns())) + bytes(2 * math.prod(sizes))
    for content in (b"", bytes(len(whole)), bytes(4) + whole[4:], whole):
        made.write_bytes(content)
        yield
    made.replace(path)


def test_a_stream_that_is_remade_a_hundred_times_is_followed_each_time(tmp_path):
    follower, rng = following(tmp_path / "a"), seeded(0)
    for turn in range(101):
        sizes = (int(rng.integers(1, 3000)), 2, 3)
        for _ in remake(follower.path, rng.choice(["truncated", "removed", "renamed"]), sizes):
            assert rng.random() < 0.5 or (follower.take(), follower.refused) == (None, False)
        rewrite(follower.path, pixels := rng.bytes(4 * sizes[0]), 384)
        rewrite(follower.path, struct.pack("<Q", 1), 264)
        assert (follower.take(60)[::2], follower.tally.renewed) == ((0, pixels), turn)


def write_for_ever(path):
    writer = Writer(path, (64, 64), "<u2")
    for value in range(10**9):
        writer.write(bytes([value % 256]) * 8192, 0)


def test_no_image_is_torn_beside_a_writer_that_never_rests(tmp_path):
    writer = multiprocessing.get_context("spawn").Process(target=write_for_ever, args=(tmp_path / "a",), daemon=True)
    writer.start()
    try:
        follower = following(tmp_path / "a")
        for _ in range(2000):
            number, _, pixels = follower.take(60)
            assert pixels == bytes([number % 256]) * 8192
    finally:
        writer.kill()


def test_a_bus_error_elsewhere_still_ends_the_process(tmp_path):
    script = (
        "import mmap, sys; from tracker.streams.mapping import Mapping; file = open(sys.argv[1], 'r+b');"
        "ours, other = Mapping(file.fileno(), 8192), mmap.mmap(file.fileno(), 8192); file.truncate(0);"
        "print(ours[5000], flush=True); other[5000]"
    )
    (tmp_path / "a").write_bytes(b"x" * 8192)
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "a"], capture_output=True, text=True, cwd=tmp_path)
    assert (done.stdout, done.returncode) == ("0\n", -signal.SIGBUS)


@pytest.mark.parametrize("posts", [True, False])
def test_an_idle_reader_sleeps_longer_and_longer(tmp_path, monkeypatch, posts):
    """By a clock that only its sleeps move."""
    writer, naps_s = Writer(tmp_path / "a", (1, 1), "<u2"), []
    monkeypatch.setattr(time, "monotonic", lambda: 1.0 + sum(naps_s))
    follower = following(writer.path)
    monkeypatch.setattr(follower._semaphore, "sleep", lambda nap_s: naps_s.append(max(nap_s, 1e-9)))
    writer.begin(0)
    writer.end()
    if posts:
        writer.post()
    assert follower.take() and follower.take(10.0) is None
    assert naps_s[0] == (0.005 if posts else 2e-5)
    assert len(naps_s) < 600


def test_readers_claim_different_semaphores_and_give_them_back(sample, tmp_path):
    def readers():
        return struct.unpack_from("<10i", (tmp_path / "a").read_bytes(), 384 + 4096 + 11 * 32)

    first, second = following(tmp_path / "a", sample()), following(tmp_path / "a")
    assert readers() == (-1,) * 8 + (os.getpid(),) * 2
    first.close()
    second.close()
    assert readers() == (-1,) * 10


def shapes_and_numbers(tmp_path, counters):
    """Of the images that are taken from an unmarked third axis of four, as cnt0 and cnt1 go through those values."""
    follower, seen = following(tmp_path / "a", header((1, 1, 4), *counters[0], imagetype=2) + b"a.b.c.d."), []
    for count, last in counters[1:]:
        rewrite(follower.path, header((1, 1, 4), count, last, imagetype=2))
        seen += [(len(pixels), number) for number, pixels in taken(follower) + taken(follower)]
    return seen


def test_a_cube_from_the_python_binding_is_no_ring_though_its_slice_moves(tmp_path):
    assert shapes_and_numbers(tmp_path, [(n, n) for n in range(1, 7)]) == [(8, 3), (8, 4), (8, 5)]
    assert shapes_and_numbers(tmp_path, [(n, n) for n in range(90, 93)]) == [(8, 90), (8, 91)]


def test_a_ring_that_begins_with_its_second_slice_loses_nothing(tmp_path):
    assert shapes_and_numbers(tmp_path, [(n, n % 4) for n in range(7)]) == [(2, n) for n in range(6)]


def test_a_cube_that_seemed_a_ring_is_put_right(tmp_path):
    """The binding raises cnt0 and then cnt1, and the reader looks in between."""
    seen = shapes_and_numbers(tmp_path, [(1, 1), (3, 2), *((n, n) for n in range(3, 8))])
    assert (seen[0][0], seen[-2:]) == (2, [(8, 5), (8, 6)])

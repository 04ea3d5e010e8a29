"""Our streams beside the C library's, and semaphores against glibc's own functions."""

import ctypes
import mmap
import os
import threading

import pytest

from images import header
from tracker.errors import InputError
from tracker.streams.follower import Follower
from tracker.streams.writer import Keyword, Writer

libc = ctypes.CDLL(None)
libc.sem_open.restype = ctypes.c_void_p


def test_a_stream_has_the_bytes_of_the_librarys(shared, tmp_path):
    theirs = bytearray((shared / "data/streams/stream-2.00.im.shm").read_bytes())
    writer = Writer(tmp_path / "hEcam.im.shm", (32, 64), "<u2")
    for _ in range(2000):
        writer.write(theirs[384:4480], 5)
    ours = bytearray(writer.path.read_bytes())
    # Times, process ids and the inode; the semaphore for logging, which that build left unset; the writers; the traces.
    for start, end in ((152, 220), (232, 240), (4808, 4812), (4872, 4912), (4992, 5632)):
        ours[start:end] = theirs[start:end] = bytes(end - start)
    assert ours == theirs


def test_a_reader_in_sem_wait_is_woken(tmp_path):
    writer = Writer(tmp_path / "a", (1, 1), "<f8")
    with writer.path.open("r+b") as file:
        third = ctypes.c_char.from_buffer(mmap.mmap(file.fileno(), 0), 384 + 8 + 3 * 32)
    reader = threading.Thread(target=libc.sem_wait, args=(ctypes.byref(third),), daemon=True)
    reader.start()
    reader.join(0.02)
    assert reader.is_alive()
    writer.write(bytes(8), 0)
    reader.join(60)
    assert not reader.is_alive()


@pytest.mark.parametrize("named", [False, True])
def test_sem_post_wakes_our_reader(shared, tmp_path, named):
    path = tmp_path / "cam.im.shm"
    path.write_bytes((shared / f"data/streams/stream-{'0.0.01' if named else '2.00'}.im.shm").read_bytes())
    name = f"{str(tmp_path).replace('/', '.')}.cam_sem09".encode()
    with path.open("r+b") as file:
        last = ctypes.byref(ctypes.c_char.from_buffer(mmap.mmap(file.fileno(), 0), 0 if named else 4480 + 9 * 32))
    last = ctypes.c_void_p(libc.sem_open(name, os.O_CREAT, 0o600, 0)) if named else last
    follower = Follower(path)
    follower.begin()
    libc.sem_unlink(name)
    semaphore = follower._semaphore
    semaphore._timeout[0] = 600  # seconds: only a post can end the sleep
    sleeper = threading.Thread(target=semaphore.sleep, args=(0.0,), daemon=True)
    sleeper.start()
    sleeper.join(0.02)
    assert sleeper.is_alive() and not semaphore.flush()
    libc.sem_post(last)
    sleeper.join(60)
    assert (sleeper.is_alive(), semaphore.flush(), semaphore.flush()) == (False, True, False)


def test_a_writer_that_starts_again_keeps_the_file_if_it_fits(tmp_path):
    first = Writer(tmp_path / "a", (1, 1), "<u2", first=b"on")
    assert first.path.read_bytes()[384:386] == b"on"
    follower = Follower(first.path)
    follower.begin()
    first.write(b"ab", 0)
    with pytest.raises(InputError, match="another program is writing it"):
        Writer(first.path, (1, 1), "<u2")
    first.close()
    second = Writer(first.path, (1, 1), "<u2")
    second.write(b"cd", 7)
    assert (follower.take(), follower.tally.renewed, second.is_lost()) == ((1, 7, b"cd"), 0, False)
    second.close()
    Writer(first.path, (1, 2), "<u2").write(b"efgh", 8)
    assert (follower.take(60), follower.tally.renewed) == ((0, 8, b"efgh"), 1)


def test_a_writer_survives_truncation_and_knows_it(tmp_path):
    writer = Writer(tmp_path / "a", (64, 64), "<u2")
    writer.path.write_bytes(b"")
    writer.write(bytes(8192), 0)
    assert writer.is_lost()


@pytest.mark.parametrize("content", [b"a night's notes", header((4, 4), version=b"9.99")], ids=["text", "unknown"])
def test_another_file_is_never_replaced(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match="no such stream"):
        Writer(tmp_path / "a", (1, 1), "<f8")
    assert (tmp_path / "a").read_bytes() == content
    with pytest.raises(InputError, match="No such file"):
        Writer(tmp_path / "missing/a", (1, 1), "<f8")


@pytest.mark.parametrize(("version", "pixels_at"), [("2.00", 384), ("2.00-dao", 4496), ("0.0.01", 336)])
def test_a_stream_that_a_waiting_program_made_is_written_on_and_wakes_it(shared, tmp_path, version, pixels_at):
    path, content = tmp_path / "made.im.shm", (shared / f"data/streams/stream-{version}.im.shm").read_bytes()
    path.write_bytes(content)
    with path.open("r+b") as file:
        theirs = mmap.mmap(file.fileno(), 0)
    name = f"{str(tmp_path).replace('/', '.')}.made_sem00".encode()
    if version == "0.0.01":
        semaphore = ctypes.c_void_p(libc.sem_open(name, os.O_CREAT, 0o600, 0))
    else:
        keyword_bytes = 128 * int.from_bytes(content[290:292], "little")
        semaphore = ctypes.byref(ctypes.c_char.from_buffer(theirs, pixels_at + 4096 + keyword_bytes))
    while libc.sem_trywait(semaphore) == 0:
        pass
    waiter = threading.Thread(target=libc.sem_wait, args=(semaphore,), daemon=True)
    waiter.start()
    follower = Follower(path, sleeps=False)
    follower.begin()
    writer = Writer(path, (32, 64), "<u2", keywords=[Keyword("STROKE", "L", "")])
    libc.sem_unlink(name)
    waiter.join(0.02)
    assert waiter.is_alive()
    writer.write(b"ab" * 2048, 7)
    waiter.join(60)
    assert (waiter.is_alive(), theirs[pixels_at : pixels_at + 4096]) == (False, b"ab" * 2048)
    assert (follower.take()[1:], follower.tally.renewed) == ((7, b"ab" * 2048), 0)


def test_a_plain_stream_is_replaced_aloud_by_one_for_dao_compat(shared, tmp_path, caplog):
    theirs = (shared / "data/streams/stream-2.00-dao.im.shm").read_bytes()
    Writer(tmp_path / "a", (32, 64), "<u2").close()
    Writer(tmp_path / "a", (32, 64), "<u2", keywords=[Keyword("", "N", "")] * 10, dao=True).write(theirs[4496:8592], 5)
    ours = (tmp_path / "a").read_bytes()
    assert (len(ours), ours[112:137], ours[312:8592]) == (len(theirs), theirs[112:137], theirs[312:8592])
    assert "by one that has [32, 64] of <u2 for DAO_COMPAT" in caplog.text

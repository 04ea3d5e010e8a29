"""Making a stream as version 2.00 of the C library does, and writing images to it."""

import ctypes
import fcntl
import mmap
import os
import struct
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tracker.errors import InputError
from tracker.logs import log
from tracker.shapes import squeezed
from tracker.streams import header
from tracker.streams.header import CURRENT, KEYWORD_BYTES, SEMAPHORE_BYTES, TIME_AT, Layout, NotReady, read_layout
from tracker.streams.mapping import Mapping, libc
from tracker.streams.semaphore import is_alive, semaphores_of

_SEMAPHORES = _TRACES = _MOST_POSTS = 10  # as the library has them
_CREATED_AT, _CREATOR_AT, _INODE_AT, _PIXEL_BYTES_AT = 152, 216, 232, 312
_TIME = TIME_AT // 8  # in words
_DATATYPES = {name: code for code, name in header.TYPES.items()}
KEYWORD = struct.Struct("<16sc7x16x80s8x")  # name, type and comment
VALUE_AT = 24  # in a keyword


class Keyword(NamedTuple):
    name: str
    kind: str  # L for an integer, and D for a float
    comment: str


class Writer:
    """A stream that is already there and holds such images is written on, whoever made it.

    So its readers notice no restart, and a program that made it and waits on it is woken.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: str,
        slices: int = 0,
        keywords: Sequence[Keyword] = (),
        first: bytes = b"",
        dao: bool = False,
    ) -> None:
        """With `slices` it is a ring of images with two axes. A new stream holds `first` until it is written to.

        With `dao` it must have the layout of the library's build with DAO_COMPAT.
        """
        whole, kind = ((slices, *shape), header.TIMED_RING) if slices else (shape, header.MATRIX)
        pixels_at = CURRENT.pixels + header.DAO_BYTES * dao
        wanted = Layout(whole, dtype, kind, CURRENT, pixels_at, len(keywords), _SEMAPHORES, _TRACES)
        if dtype not in _DATATYPES:
            raise InputError(f"a stream cannot hold pixels of type {dtype}")
        try:
            self._file, layout = _adopt(path, wanted) or (_create(path, wanted, first), wanted)
            self._mapping = Mapping(self._file, os.fstat(self._file).st_size, writable=True)
            semaphores = semaphores_of(path, self._mapping, layout)
        except OSError as error:
            raise InputError(f"cannot write the stream {path}: {error.strerror}") from None
        self.path, self.layout = path, layout
        self.bytes = memoryview(self._mapping)
        self._words = self.bytes[: len(self.bytes) // 8 * 8].cast("q")
        # Older versions lay their keywords out otherwise.
        self.has_keywords = layout.dialect == CURRENT and layout.keywords >= len(keywords)
        if self.has_keywords and keywords and not self.bytes[layout.keywords_at]:
            self.bytes[layout.pixels_at :][: len(first)] = first  # or its maker's zeros would pass for an image of ours
        for n, (name, letter, comment) in enumerate(keywords if self.has_keywords else ()):
            at = layout.keywords_at + n * KEYWORD_BYTES
            KEYWORD.pack_into(self.bytes, at, name.encode(), letter.encode(), comment.encode()[:79])
        self._identity = self._mapping[: header.IDENTITY_BYTES]
        self._semaphores = [
            (ctypes.c_void_p(home.address + at), memoryview(home)[at : at + 4].cast("I")) for home, at in semaphores
        ]
        self._flag, self._counter = layout.dialect.flag, layout.dialect.counters // 8  # a byte, and a word
        self._slices, self._image_bytes = slices, layout.pixel_bytes // (slices or 1)
        self._pixels_at, self._times, self._counts = layout.pixels_at, layout.times_at // 8, layout.counts_at // 8

    def write(self, pixels: bytes, t_ns: int, number: int | None = None) -> None:
        """`t_ns` is when the image was taken. A `number`, counted from 0, may skip images that were lost."""
        self.begin(t_ns, number)[:] = pixels
        self.end()
        self.post()

    def begin(self, t_ns: int, number: int | None = None) -> memoryview:
        """Returns where the pixels go. Readers see them at `end`."""
        words, at, stamp = self._words, self._pixels_at, divmod(t_ns, 1_000_000_000)
        self.bytes[self._flag], self._count = 1, 1 + (words[self._counter] if number is None else number)
        if self._slices:
            place = (self._count - 1) % self._slices
            words[self._counter + 1], words[self._counts + place] = place, self._count
            words[self._times + 2 * place], words[self._times + 2 * place + 1] = stamp
            at += place * self._image_bytes
        words[_TIME], words[_TIME + 1] = stamp
        return self.bytes[at : at + self._image_bytes]

    def end(self) -> None:
        self._words[self._counter], self.bytes[self._flag] = self._count, 0

    def post(self) -> None:
        """Wake the readers that sleep. A semaphore that nobody takes is full, and costs nothing."""
        for semaphore, posts in self._semaphores:
            if posts[0] < _MOST_POSTS:
                libc.sem_post(semaphore)
        self._words[_TIME + 2], self._words[_TIME + 3] = divmod(time.time_ns(), 1_000_000_000)

    def has_reader(self) -> bool:
        """Whether a live process has claimed a semaphore."""
        layout = self.layout
        return any(map(is_alive, struct.unpack_from(f"<{layout.semaphores}i", self.bytes, layout.readers_at)))

    def is_lost(self) -> bool:
        """Whether someone has removed, replaced or truncated the file."""
        with suppress(OSError):
            is_same = os.path.samestat(os.stat(self.path), os.fstat(self._file))
            return not (is_same and self._mapping[: header.IDENTITY_BYTES] == self._identity)
        return True

    def close(self) -> None:
        """The file stays, as the library's do. The mapping goes with its last view."""
        if self._file >= 0:
            fcntl.flock(self._file, fcntl.LOCK_UN)
            os.close(self._file)
        self._file = -1


def _adopt(path: Path, wanted: Layout) -> tuple[int, Layout] | None:
    """The file that is there and its layout, if it will do. Raises InputError if it may not be replaced."""
    if not os.path.exists(path):
        return None
    file = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        size = os.fstat(file).st_size
        if size:
            found = read_layout(os.pread(file, header.HEADER_BYTES, 0), size, path)
            if _will_do(found, size, wanted):
                return os.dup(file), found
            text = "replacing %s, which has %s, by one that has %s: its readers must open it again"
            log.warning(text, path, _in_words(found), _in_words(wanted))
    except BlockingIOError:
        raise InputError(f"cannot write the stream {path}: another program is writing it") from None
    except (InputError, NotReady):
        raise InputError(f"cannot write the stream {path}: a file that is no such stream is there") from None
    finally:
        os.close(file)
    return None


def _will_do(found: Layout, file_bytes: int, wanted: Layout) -> bool:
    """Its keywords, its semaphores and its version may be any."""
    same_pixels = squeezed(found.shape) == squeezed(wanted.shape) and found.dtype == wanted.dtype
    same_ring = (found.is_ring, found.timed_slices) == (wanted.is_ring, wanted.timed_slices)
    is_whole = file_bytes >= found.file_bytes or not found.dialect.own_semaphores
    return same_pixels and same_ring and is_whole and (found.is_dao or not wanted.is_dao)


def _in_words(layout: Layout) -> str:
    return f"{list(layout.shape)} of {layout.dtype}" + " for DAO_COMPAT" * layout.is_dao


def _create(path: Path, layout: Layout, first: bytes) -> int:
    """It gets its name only when it is whole."""
    fresh = path.with_name(f"{path.name}.{os.getpid()}.new")
    fresh.unlink(missing_ok=True)
    file = os.open(fresh, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        fcntl.flock(file, fcntl.LOCK_EX)
        os.posix_fallocate(file, 0, layout.file_bytes)  # a full disk must fail now, and not at a later store
        with mmap.mmap(file, layout.file_bytes) as memory:
            _describe(memory, layout, path.name.removesuffix(header.SUFFIX), os.fstat(file).st_ino)
            memory[layout.pixels_at : layout.pixels_at + len(first)] = first
        fresh.replace(path)
    except OSError:
        os.close(file)
        fresh.unlink(missing_ok=True)
        raise
    return file


def _describe(memory: mmap.mmap, layout: Layout, name: str, inode: int) -> None:
    shape, size = layout.shape, layout.pixel_bytes
    geometry = len(shape), *(*shape[::-1], 0, 0)[:3], size // int(layout.dtype[2]), _DATATYPES[layout.dtype]
    header.GEOMETRY.pack_into(memory, 0, b"2.00", os.fsencode(name)[:79], *geometry, layout.imagetype)
    fields: list[tuple[str, int, Sequence[int]]] = [
        ("<qq", _CREATED_AT, divmod(time.time_ns(), 1_000_000_000)),
        ("<i", _CREATOR_AT, [os.getpid()]),
        ("<B", CURRENT.shared, [1]),
        ("<Qb", _INODE_AT, [inode, -1]),  # and the location, which is the CPU's memory
        ("<HH", CURRENT.semaphores, [layout.semaphores, layout.traces]),
        ("<H", CURRENT.flag + 2, [layout.keywords]),
        ("<Q", _PIXEL_BYTES_AT, [size]),
        (f"<{2 * _SEMAPHORES}i", layout.readers_at, [-1] * 2 * _SEMAPHORES),  # no readers, and no writers
    ]
    for form, at, values in fields:
        struct.pack_into(form, memory, at, *values)
    for at in range(layout.semaphores_at, layout.readers_at, SEMAPHORE_BYTES):
        libc.sem_init(ctypes.byref(ctypes.c_char.from_buffer(memory, at)), 1, 0)

"""Taking whole images from one stream, for as long as it lives."""

import os
import stat
import struct
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from tracker.errors import InputError
from tracker.streams.header import (
    HEADER_BYTES,
    IDENTITY_BYTES,
    TIME_AT,
    TIME_BYTES,
    Layout,
    NotReady,
    check_size,
    read_layout,
)
from tracker.streams.mapping import Mapping

_MOST_BEHIND = 4096  # slices of a ring that are still worth taking
_SECOND_NS = 1_000_000_000

Image = tuple[int, int, bytes]  # its number from 0, the writer's time stamp in ns or else 0, and its pixels


@dataclass
class Tally:
    missed: int = 0
    torn: int = 0
    renewed: int = 0


class Stream:
    count: int  # of the images that have been written
    next: int  # the number of the first that has not been taken

    def __init__(self, path: Path, tally: Tally, keywords: bool = False) -> None:
        """With `keywords`, those follow each image's pixels. Raises NotReady or InputError."""
        self.path, self._tally = path, tally
        self.descriptor, header, layout, self.memory = _open(path)
        self.layout, size = layout, len(self.memory)
        # The time, cnt0, cnt1 and the write flag.
        fields = struct.Struct(f"<{TIME_AT}xqq{layout.dialect.counters - TIME_AT - TIME_BYTES}xQQ8xB")
        self._unpack, self._header_bytes = fields.unpack, fields.size
        self.identity, self._header = header[:IDENTITY_BYTES], header[: fields.size]
        seconds, nanoseconds, self.count, self._newest, _ = self._unpack(self._header)
        self.next, self._t_ns, self._period_ns = self.count, seconds * _SECOND_NS + nanoseconds, 0
        timed = memoryview(self.memory)[layout.times_at : layout.file_bytes if size >= layout.file_bytes else 0]
        self._times, self._counts = timed.cast("q"), timed[layout.counts_at - layout.times_at :].cast("q")
        self.remade = False  # in place
        self.shape: tuple[int, ...] | None = None  # of an image, once that is known
        self.slices, self._pixels_at = 1, layout.pixels_at
        self._image_bytes = layout.semaphores_at - layout.pixels_at if keywords else layout.pixel_bytes
        if layout.is_ring or len(layout.shape) < 3 or layout.shape[0] == 1:
            self._settle(len(layout.shape) == 3)

    def _settle(self, is_ring: bool) -> None:
        """Say what an image is."""
        if is_ring:
            self.slices = self.layout.shape[0]
            self._image_bytes = self.layout.pixel_bytes // self.slices
        check_size(self.layout.pixel_bytes // self.slices, self.path)
        self.shape = self.layout.shape[is_ring:]

    def _tell_ring_from_cube(self, count: int, newest: int) -> None:
        """For a third axis that does not say what it is. In a ring, cnt1 moves and stays below the number of slices.

        The library's Python binding raises cnt1 with cnt0 for a whole cube, and so may a ring until it first wraps.
        """
        has_moved = newest != self._newest
        if newest >= self.layout.shape[0] or (count > 1 and not has_moved):
            self._settle(is_ring=False)
        elif has_moved and newest != count:
            self._settle(is_ring=True)

    def is_intact(self) -> bool:
        """Whether the file still holds the stream that it did."""
        return self.memory[:IDENTITY_BYTES] == self.identity

    def is_stale(self) -> bool:
        """Whether the name now leads to another stream, or to none."""
        try:
            return self.remade or not os.path.samestat(os.stat(self.path), os.fstat(self.descriptor))
        except OSError:
            return True

    def look(self, spin_s: float = 0.0) -> bool:
        """Whether `take` has an image. Spins for that long, if there is none yet. Raises InputError."""
        memory, size, clock = self.memory, self._header_bytes, time.monotonic
        deadline_s = spin_s and clock() + spin_s
        while not (self.next < self.count and self.shape):
            if memory[:size] != self._header:
                self._read_header()
            elif self.remade or clock() > deadline_s:
                return False
        return True

    def _read_header(self) -> int:
        """Returns how many images the writer has begun."""
        memory, size = self.memory, self._header_bytes
        while (header := memory[:size]) != memory[:size]:  # or it might be half of one image's and half the next's
            pass
        self._header, (seconds, nanoseconds, count, newest, writing) = header, self._unpack(header)
        if self.remade or not header.startswith(self.identity) or (count < self.count and not writing):
            self.remade, self.next = True, self.count
        elif count > self.count and not writing:
            if not self.shape:
                self._tell_ring_from_cube(count, newest)
            elif newest >= self.slices > 1 and not self.layout.is_ring:  # it only seemed one, so it is opened again
                self.remade, self.next = True, self.count
                return int(count)
            t_ns = seconds * _SECOND_NS + nanoseconds
            if self._t_ns:
                self._period_ns = (t_ns - self._t_ns) // (count - self.count)
            self.count, self._newest, self._t_ns = count, newest, t_ns
        return int(count + bool(writing))

    def take(self) -> Image | None:
        """The oldest that is new, after `look` has found one. None if it was lost, or changed as it was copied."""
        number, slices, t_ns, size = self.next, self.slices, self._t_ns, self._image_bytes
        place = newest = self._newest % slices
        if behind := self.count - 1 - number:
            if behind >= (reach := min(slices, _MOST_BEHIND)):
                self._tally.missed += behind - reach + 1
                number, behind = self.count - reach, reach - 1
            place, t_ns, counts = (newest - behind) % slices, t_ns - behind * self._period_ns, self._counts
            if counts and counts[newest]:  # each slice has a count and a time of its own
                if counts[newest] - counts[place] != behind:
                    self._tally.missed, self.next = self._tally.missed + 1, number + 1
                    return None
                t_ns = self._times[2 * place] * _SECOND_NS + self._times[2 * place + 1] or t_ns
        start, self.next = self._pixels_at + place * size, number + 1
        pixels, header = self.memory[start : start + size], self.memory[: self._header_bytes]
        # The writer comes back to a slice after a whole ring.
        if (header != self._header or header[-1]) and (self._read_header() > number + slices or self.remade):
            self._tally.torn += 1
            return None
        return number, t_ns, pixels

    def skip(self, t_ns: int) -> int:
        """Someone else has copied the next image, the only new one. Returns its number."""
        self.next = self.count = self.count + 1
        self._t_ns = t_ns
        return self.count - 1

    def close(self) -> None:
        os.close(self.descriptor)


def _open(path: Path) -> tuple[int, bytes, Layout, Mapping]:
    with ExitStack() as stack:
        try:
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # or a pipe would block for ever
            stack.callback(os.close, descriptor)
            header, status = os.pread(descriptor, HEADER_BYTES, 0), os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"cannot read {path}: it is not a regular file")
            if os.pread(descriptor, IDENTITY_BYTES, 0) != header[:IDENTITY_BYTES]:  # that size may be the next stream's
                raise NotReady
            layout = read_layout(header, status.st_size, path)
            memory = Mapping(descriptor, status.st_size)
        except FileNotFoundError:
            raise NotReady from None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except ValueError as error:  # from the mapping, if the file has been truncated since
            raise error if isinstance(error, InputError) else NotReady from None
        stack.pop_all()
        return descriptor, header, layout, memory

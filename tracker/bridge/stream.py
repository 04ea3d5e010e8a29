"""Following a stream. It is only read, and takes no semaphore, so its other readers notice nothing."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tracker.bridge.header import HEADER_BYTES, Layout, geometry, read_layout
from tracker.errors import InputError
from tracker.files.disk import open_regular

_SUFFIX = ".im.shm"
_MOST_BEHIND = 4096  # slices of a ring that are still worth sending


def stream_path(name: str) -> Path:
    if "/" in name or (name.endswith(_SUFFIX) and os.path.exists(name)):
        return Path(name)
    folder = os.environ.get("MILK_SHM_DIR") or ("/milk/shm" if os.path.isdir("/milk/shm") else "/tmp")
    return Path(folder, name.removesuffix(_SUFFIX) + _SUFFIX)


@dataclass
class Tally:
    sent: int = 0
    missed: int = 0
    torn: int = 0
    renewed: int = 0


class Stream:
    """It is read with `pread`, since a mapping would end the process when the writer truncates the file."""

    def __init__(self, path: Path, tally: Tally) -> None:
        """`layout` is None if the stream is not there yet."""
        self.path, self._tally = path, tally
        self.layout: Layout | None = None
        self._file = open_regular(path) if os.path.lexists(path) else None
        if self._file:
            header = self._header()
            self._geometry, layout = geometry(header), read_layout(header, path)
            if layout and os.fstat(self._file.fileno()).st_size >= layout.file_bytes:
                self.layout, self._count = layout, layout.counters(header)[0]

    def _read(self, size: int, offset: int) -> bytes:
        assert self._file
        try:
            return os.pread(self._file.fileno(), size, offset)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None

    def _header(self) -> bytes:
        return self._read(HEADER_BYTES, 0)

    def _counters(self, layout: Layout) -> tuple[int, int, int] | None:
        """None if the stream has been made anew in place."""
        header = self._header()
        if len(header) < layout.pixels_at or geometry(header) != self._geometry:
            return None
        counters = layout.counters(header)
        return counters if counters[0] >= self._count else None

    def is_stale(self) -> bool:
        """Whether the name now leads to another stream, or to none."""
        if not (self._file and self.layout and self._counters(self.layout)):
            return True
        try:
            return not os.path.samestat(os.stat(self.path), os.fstat(self._file.fileno()))
        except OSError:
            return True

    def take(self) -> Iterator[tuple[int, bytes]]:
        """The whole images that are new, each with its number from 0."""
        if not (layout := self.layout) or not (counters := self._counters(layout)) or counters[2]:
            return
        count, newest, _ = counters
        first = max(self._count, count - min(layout.slices, _MOST_BEHIND))
        self._tally.missed, self._count = self._tally.missed + first - self._count, count
        for number in range(first, count):
            place = (newest - (count - 1 - number)) % layout.slices
            pixels = self._read(layout.image_bytes, layout.pixels_at + place * layout.image_bytes)
            after = self._counters(layout)
            # The writer is on image cnt0 while its flag is set, and comes back to this slice after a whole ring.
            if after and after[0] + bool(after[2]) <= number + layout.slices and len(pixels) == layout.image_bytes:
                yield number, pixels
            else:
                self._tally.torn += 1

    def close(self) -> None:
        if self._file:
            self._file.close()

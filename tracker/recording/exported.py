"""A FITS export, read as the recording that it came from.

Its image has the counts, and its extension JOURNAL has all the rest: the recording's entries, less those counts.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import msgpack
import numpy as np

from tracker.arrays import Array
from tracker.errors import InputError
from tracker.files.cubes import JOURNAL, Cube
from tracker.files.formats import FITS, GZIP, format_of_file
from tracker.protocol import wire
from tracker.recording.format import Entry
from tracker.recording.reader import Recording

_FRAME_KEYS = ("v", "stroke", "bin", "t_ns", "dtype", "shape", "delay_line_nm", "feedforward_nm")
_BULKY = ("memory", "logic", "crc32")  # of a checkpoint, which only `replay` needs


def open_recording(path: Path) -> Recording:
    return Exported(path) if format_of_file(path) in (FITS, GZIP) else Recording(path)


def add_to_journal(journal: IO[bytes], entry: Entry) -> None:
    if entry["type"] == "stroke":
        frames = (wire.unpack(frame) or {} for frame in entry["frames"])
        entry = entry | {"frames": [{key: frame[key] for key in _FRAME_KEYS if key in frame} for frame in frames]}
    journal.write(wire.pack({key: value for key, value in entry.items() if key not in _BULKY}))


class _Journal:
    """The extension's bytes, as a file."""

    def __init__(self, hdu: Any) -> None:
        self._section, self.size, self._done = hdu.section, hdu.shape[0], 0

    def read(self, count: int = -1) -> bytes:
        first, self._done = self._done, min(self._done + count, self.size)
        return bytes(self._section[first : self._done]) if first < self.size else b""


class Exported(Recording):
    def __init__(self, path: Path) -> None:
        self._cube = Cube(path)
        if self._cube.journal is None:
            raise InputError(f"{path} is not a recording: it has no {JOURNAL}, which only newer exports have")
        if self._cube.shape[0] != self._cube.journal.header.get("STROKES"):
            raise InputError(f"{path} has other strokes than its {JOURNAL}: remove that extension to read it as a cube")
        super().__init__(path)

    def may_reach(self, span_ns: range) -> bool:
        return True

    def _first(self) -> Any:
        return next(self._read(), None)

    def _read(self) -> Iterator[Any]:
        journal, strokes = _Journal(self._cube.journal), self._counts()
        for entry in self._unpacked(journal, journal.size):
            if isinstance(entry, dict) and entry.get("type") == "stroke":
                entry["frames"] = self._with_counts(entry.get("frames"), next(strokes, None))
            yield entry

    def _counts(self) -> Iterator[Array]:
        self._cube.fit(self._cube.shape[1:])
        for _, piece, _ in self._cube.pieces():
            yield from piece

    def _with_counts(self, frames: Any, counts: Any) -> list[bytes]:
        try:
            for frame in frames:
                rows = counts[frame.get("bin", 0) :][: frame["shape"][0]]
                frame["counts"] = rows.astype(np.dtype(frame["dtype"])).tobytes()
            return list(map(msgpack.packb, frames))
        except (KeyError, IndexError, TypeError, ValueError, AttributeError, SyntaxError):
            raise self.damaged("a frame is not valid") from None

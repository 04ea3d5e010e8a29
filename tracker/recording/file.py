"""One recording file, which stays readable whatever the disk does."""

import contextlib
import os
import time
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from tracker.protocol import wire
from tracker.recording.format import SUFFIX, Entry, count_strokes, shed, widened

_SYNC_S = 1.0  # about the most that a power cut can cost
_ROOM = 4096  # bytes kept free after the last entry, so that a gap can be marked on a full disk


class RecordingFile:
    def __init__(self, folder: Path, name: str, header: Entry) -> None:
        """Raises OSError. The file is always a new one."""
        folder.mkdir(parents=True, exist_ok=True)
        stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%SZ")
        for number in count():
            self.path = folder / f"{name}-{stamp}-{number:03d}{SUFFIX}"
            with contextlib.suppress(FileExistsError):
                self._file = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
                break
        self.size = 0  # up to the end of the last entry that is there to stay
        self.failure: str | None = None
        self._stamps_ns: list[int] = []  # the camera's earliest and latest, since its clock may step back
        self._synced_s = time.monotonic()
        self._owed: list[Entry] = []  # marks for what could not be written
        try:
            self._append(wire.pack(header))
        except OSError:
            os.close(self._file)
            self.path.unlink()
            raise

    def write(self, entries: list[Entry]) -> int:
        """Returns how many strokes were written: all of them, or none."""
        try:
            self._append(b"".join(map(wire.pack, self._owed + entries)))
        except OSError as error:
            self.failure = error.strerror or str(error)
            self._owed = shed(self._owed + entries, self.failure)
            self._mark()
            return 0
        self._owed, self.failure = [], None
        if time.monotonic() > self._synced_s + _SYNC_S:
            self._sync()
        return count_strokes(entries)

    def close(self) -> None:
        self.write([{"type": "end", "stamps_ns": self._stamps_ns}])
        self._sync()
        with contextlib.suppress(OSError):
            os.close(self._file)

    def _sync(self) -> None:
        with contextlib.suppress(OSError):
            os.fdatasync(self._file)
        self._synced_s = time.monotonic()

    def _append(self, data: bytes) -> None:
        # Nils prove that there is room. A reader skips them, should the process die just then.
        self._put(data + b"\xc0" * _ROOM)
        self.size += len(data)
        self._stamps_ns = widened(self._stamps_ns, data)
        os.ftruncate(self._file, self.size)

    def _mark(self) -> None:
        """Replace the torn write with the gap so far. The next write starts at the same place."""
        marks = b"".join(map(wire.pack, self._owed))
        if len(marks) > _ROOM:
            gaps = [entry for entry in self._owed if entry["type"] == "gap"]
            marks = b"".join(map(wire.pack, shed(gaps, str(self.failure))))
        with contextlib.suppress(OSError):
            self._put(marks)
            os.ftruncate(self._file, self.size + len(marks))

    def _put(self, data: bytes) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._file, memoryview(data)[done:], self.size + done)

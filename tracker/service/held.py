"""The lines' setpoints in shared memory, where the loop puts each one at no cost, and where they outlive a kill.

The helper copies them to the state file. If both processes are killed, or the disk is full, only this copy is exact.
Its lock also keeps a second daemon away from the same configuration's memory.
"""

import fcntl
import math
import mmap
import os
import time
from pathlib import Path

from tracker.errors import InputError
from tracker.logs import log

_FOLDER = Path("/dev/shm")
_PATIENCE_S = 6.0  # longer than a killed daemon's helper takes to finish its files
_RETRY_S = 0.02


class Held:
    def __init__(self, name: str, lines: int) -> None:
        """Waits for any daemon that had the same name to end."""
        self._path, size = _FOLDER / f"fringe-tracker-{os.geteuid()}-{name}", 2 * 8 * lines
        self._file: int | None = None
        try:
            file = _claim(self._path)
            is_new = os.fstat(file).st_size != size
            os.ftruncate(file, size)
            os.posix_fallocate(file, 0, size)  # a write to a page with no room would end the loop
            self._file, memory = file, mmap.mmap(file, size)
        except OSError as error:
            log.warning("cannot use %s, so the state file alone keeps the setpoints: %s", self._path, error.strerror)
            is_new, memory = True, mmap.mmap(-1, size)
        self._cells = memoryview(memory).cast("d")
        self.setpoints_nm = self._cells[:lines]  # NaN until one is sent
        self._filed_nm = self._cells[lines:]  # what the state file said when they were last saved; NaN before that
        if is_new:
            self.forget()

    def forget(self) -> None:
        _fill(self._cells, [math.nan] * len(self._cells))

    def sent_nm(self) -> list[float] | None:
        return _known(self.setpoints_nm)

    def newest(self, filed_nm: list[float] | None) -> list[float] | None:
        """These, unless someone has changed or removed the state file since they were saved in it."""
        if _known(self._filed_nm) != filed_nm:
            self.forget()
        if filed_nm:
            self.note_filed(filed_nm)
        return self.sent_nm() or filed_nm

    def note_filed(self, filed_nm: list[float]) -> None:
        _fill(self._filed_nm, filed_nm)

    def release(self) -> None:
        """Remove this copy, unless it knows more than the state file."""
        is_ours = self._file is not None and os.fstat(self._file).st_nlink
        if is_ours and self.sent_nm() in (None, _known(self._filed_nm)):
            self._path.unlink(missing_ok=True)


def _known(cells: "memoryview[float]") -> list[float] | None:
    values = list(cells)
    return None if math.isnan(sum(values)) else values


def _fill(cells: "memoryview[float]", values: list[float]) -> None:
    for index, value in enumerate(values):
        cells[index] = value


def _claim(path: Path) -> int:
    """The lock is inherited by the helper, and so lasts until both processes have ended."""
    deadline_s = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline_s:
        file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            if os.fstat(file).st_uid != os.geteuid():
                raise PermissionError(0, "it belongs to another user")
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(file).st_nlink:  # its last owner may have removed it meanwhile
                return os.dup(file)
        except BlockingIOError:
            time.sleep(_RETRY_S)
        finally:
            os.close(file)
    raise InputError("this configuration is in use. Is another daemon running?")

"""Sleeping until a stream's writer posts a semaphore.

`sem_timedwait` counts its waiters in the semaphore as it comes and goes. Were the stream made anew in between, that
count would be wrong for good, and posts would wake nobody. So this waits on the futex that glibc's `sem_post` wakes.
A semaphore is three words: its value, the count of its waiters, and a flag.
"""

import ctypes
import os
import platform
from contextlib import suppress
from pathlib import Path

from tracker.streams.header import SEMAPHORE_BYTES, SUFFIX, Layout
from tracker.streams.mapping import Mapping, libc

_FUTEX = {"x86_64": 202, "aarch64": 98}.get(platform.machine())  # the system call's number
_FUTEX_WAIT = 0
_VALUE, _WAITERS, _FLAG = range(3)
_BETWEEN_PROCESSES, _NOBODY = 128, -1
_NAMED = "/dev/shm/sem."
libc.syscall.argtypes = ctypes.c_long, ctypes.c_void_p, ctypes.c_long, ctypes.c_long, ctypes.c_void_p


class Semaphore:
    """One that no other reader has, claimed as the C library does. Raises OSError or ValueError if there is none."""

    def __init__(self, path: Path, descriptor: int, layout: Layout) -> None:
        home = stream = _map(f"/proc/self/fd/{descriptor}", layout.readers_at + 4 * layout.semaphores)
        self._readers = memoryview(stream)[layout.readers_at :].cast("i")
        # The last, since readers that claim none take the first few.
        self._index = max(index for index, reader in enumerate(self._readers) if not is_alive(reader))
        at = layout.semaphores_at + self._index * SEMAPHORE_BYTES
        if not layout.dialect.own_semaphores:
            home, at = _map(_named(path, self._index), SEMAPHORE_BYTES), 0
        self._words, self._address = memoryview(home)[at : at + SEMAPHORE_BYTES].cast("i"), home.address + at
        if _FUTEX is None or self._words[_FLAG] != _BETWEEN_PROCESSES:
            raise ValueError("this is no semaphore of glibc's")
        self._timeout = (ctypes.c_long * 2)()
        self._words[_VALUE], self._words[_WAITERS], self._readers[self._index] = 0, 1, os.getpid()

    def flush(self) -> bool:
        """Returns whether it had been posted. Look for an image after this, and before `sleep`."""
        if posted := self._words[_VALUE] != 0:
            self._words[_VALUE] = 0
        return posted

    def sleep(self, timeout_s: float) -> None:
        """Until it is posted, or for up to a second."""
        self._timeout[1] = int(1e9 * timeout_s)
        libc.syscall(_FUTEX, self._address, _FUTEX_WAIT, 0, self._timeout)

    def release(self) -> None:
        """Not if the stream has been made anew in place, since those bytes now mean something else."""
        self._words[_WAITERS], self._readers[self._index] = 0, _NOBODY


def semaphores_of(path: Path, stream: Mapping, layout: Layout) -> list[tuple[Mapping, int]]:
    """For each that a writer must post: the memory that holds it, and its place there."""
    if layout.dialect.own_semaphores:
        return [(stream, at) for at in range(layout.semaphores_at, layout.readers_at, SEMAPHORE_BYTES)]
    names = (_named(path, index) for index in range(layout.semaphores))
    return [(_map(name, SEMAPHORE_BYTES), 0) for name in names if os.path.exists(name)]


def is_alive(pid: int) -> bool:
    with suppress(ProcessLookupError):
        return pid > 0 and os.getpgid(pid) >= 0
    return False


def _map(path: str, size: int) -> Mapping:
    with open(path, "r+b") as file:
        return Mapping(file.fileno(), size, writable=True)


def _named(path: Path, index: int) -> str:
    """The library puts the stream's folder before its name, with dots for slashes. Some writers put nothing."""
    name = f"{path.name.removesuffix(SUFFIX)}_sem{index:02d}"
    folder = os.path.dirname(os.path.abspath(path)).replace("/", ".")
    found = [f"{_NAMED}{prefix}{name}" for prefix in (f"{folder}.", f".{folder}.", "")]
    return next(filter(os.path.exists, found), found[0])

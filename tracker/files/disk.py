"""Opening files with clear errors, and writing them whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from tracker.errors import InputError

_PAGE_BYTES = 4096  # which Linux writes in one piece, even if the writer is killed
_NAME_CHARACTERS = 50  # of up to four bytes each, which leaves room for an ending in any file system


def open_regular(path: Path) -> BinaryIO:
    try:
        if stat.S_ISREG(path.stat().st_mode):  # a pipe or a device would block for ever
            return path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    raise InputError(f"cannot read {path}: it is not a regular file")


def read_bytes(path: Path, most: int) -> bytes:
    with open_regular(path) as file:
        if path.stat().st_size > most:
            raise InputError(f"{path} is larger than the limit of {most // 2**20} MiB")
        return file.read()


def refuse_existing(path: Path | None) -> None:
    """Fail before long work, rather than after it."""
    if path is not None and os.path.lexists(path):
        raise InputError(f"{path} exists, and is never overwritten: choose another name")


@contextmanager
def create(path: Path, mode: int = 0o666, replace: bool = False) -> Iterator[BinaryIO]:
    """A new file. It takes its name only once it is whole, so a kill leaves at most a file that ends in `.part`."""
    if not replace:
        refuse_existing(path)
    part = path.parent / f"{path.name[:_NAME_CHARACTERS]}.{os.urandom(4).hex()}.part"
    with _writing(path):
        descriptor = os.open(part, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with open(descriptor, "wb", closefd=False) as file:
                yield file
            os.fsync(descriptor)  # or a power cut could leave the name without the content
            if not replace:
                refuse_existing(path)
            part.replace(path)
        finally:
            os.close(descriptor)
            part.unlink(missing_ok=True)


def rewrite(path: Path, text: str, sync: bool = False) -> None:
    """Replace a file's text. It is padded with spaces to one page, so the next text needs no room on the disk."""
    content = text.encode().ljust(_PAGE_BYTES - 1) + b"\n"
    with _writing(path):
        if not (path.exists() and path.stat().st_size == len(content) == _PAGE_BYTES):
            with create(path, replace=True) as fresh:
                fresh.write(content)
            return
        with path.open("r+b", buffering=0) as file:
            file.write(content)
            if sync:
                os.fsync(file)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None

"""Many files, as a user names them: one by one, or by their folder."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from tracker.errors import InputError

_MOST_NOTES = 5  # of one kind


def list_files(paths: Iterable[Path], kinds: Sequence[tuple[str, ...]]) -> list[Path]:
    """A folder gives its files of the first kind that it has. Each kind is a list of suffixes."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        try:
            # A copy from a Mac leaves a hidden file beside each one, with the same suffix.
            inside = sorted(file for file in path.iterdir() if not file.name.startswith(".") and not file.is_dir())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        found = ([file for file in inside if file.name.lower().endswith(suffixes)] for suffixes in kinds)
        if not (chosen := next(filter(None, found), None)):
            raise InputError(f"{path} has no file that ends in {', '.join(s for kind in kinds for s in kind)}")
        files += chosen
    if not files:
        raise InputError("no file was given")
    return files


def as_people_count(path: Path) -> list[tuple[int, str]]:
    """A key that sorts names by the numbers in them.

    >>> [path.name for path in sorted(map(Path, ["f10.fits", "f9.fits"]), key=as_people_count)]
    ['f9.fits', 'f10.fits']
    """
    return [(int(digits or -1), text) for digits, text in re.findall(r"([0-9]+)|([^0-9]+)", str(path))]


def few(notes: list[str]) -> list[str]:
    """A thousand files must not give a thousand warnings."""
    more = len(notes) - _MOST_NOTES
    return notes if more <= 1 else [*notes[:_MOST_NOTES], f"{more} more like those are not listed"]

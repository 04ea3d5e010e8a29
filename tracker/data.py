"""The public API for recordings: a night's strokes, corrections, counts, averages and closure phases, in NumPy.

    night = Recordings("recordings")
    for rows in night.averages(target="HD 1"):
        print(rows["time"], rows["v2"])

Each method reads the files anew, and gives structured arrays of a few megabytes, so a night of any length fits in
memory. `numpy.concatenate(list(...))` joins them. Whatever is wrong with a file or an argument raises ValueError.
"""

import os
from collections.abc import Iterable, Iterator
from copy import copy
from datetime import UTC, datetime
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from tracker.arrays import Array
from tracker.errors import InputError
from tracker.recording import rows
from tracker.recording.averages import Reduced, reduce_recordings
from tracker.recording.hindsight import Hindsight
from tracker.recording.located import Located, located_strokes
from tracker.recording.series import ALL_TIME, Series
from tracker.recording.stored import StoredStrokes

__all__ = ["Recordings"]

_Path = str | os.PathLike[str]
_Time = str | datetime | np.datetime64 | None


class Recordings:
    """One or many `.ftr` files or FITS exports, or folders of `.ftr` files, in the order of time.

    Every method takes the strokes from `start` up to `end`, and of the star named `target`; by default, all.
    A time with no zone is UTC.
    """

    def __init__(self, *paths: _Path | Iterable[_Path]) -> None:
        listed = (path for given in paths for path in ([given] if isinstance(given, str | os.PathLike) else given))
        self._series = Series(list(map(Path, listed)))

    @property
    def warnings(self) -> list[str]:
        """The gaps, overlaps and unfinished files that the last reading met."""
        return self._series.notes()

    def strokes(self, start: _Time = None, end: _Time = None, target: str | None = None) -> Iterator[Array]:
        """A row for each stroke: when it was, on which star, and where the delay lines were."""
        return rows.in_pieces(starmap(rows.stroke_row, self._named(start, end, target)))

    def corrections(self, start: _Time = None, end: _Time = None, target: str | None = None) -> Iterator[Array]:
        """A row for each stroke that was answered."""
        located = self._located(start, end, target)
        return rows.in_pieces(rows.correction_row(each) for each in located if each.correction)

    def counts(self, start: _Time = None, end: _Time = None, target: str | None = None) -> Iterator[Array]:
        """A row for each stroke, with what the camera sent."""
        return rows.in_pieces(map(rows.counts_row, self._located(start, end, target)))

    def averages(
        self, start: _Time = None, end: _Time = None, target: str | None = None, strokes: int | None = None
    ) -> Iterator[Array]:
        """A row for each window and baseline. The windows are the daemon's, unless `strokes` gives another length."""
        windows = self._windows(start, end, target, strokes)
        return rows.in_pieces(row for window in windows for row in rows.average_rows(window))

    def closures(
        self, start: _Time = None, end: _Time = None, target: str | None = None, strokes: int | None = None
    ) -> Iterator[Array]:
        """A row for each window and triangle, likewise."""
        windows = self._windows(start, end, target, strokes)
        return rows.in_pieces(row for window in windows for row in rows.closure_rows(window))

    def _located(self, start: _Time, end: _Time, target: str | None) -> Iterator[Located]:
        if target is None:
            return located_strokes(self._anew(), True, _span_ns(start, end))
        return (located for located, _ in self._named(start, end, target))

    def _named(self, start: _Time, end: _Time, target: str | None) -> Iterator[tuple[Located, str | None]]:
        """Each stroke with its star's name, which is None between two stars."""
        series, span_ns = self._anew(), _span_ns(start, end)
        hindsight = Hindsight(series, span_ns)
        named = (
            (located, None if hindsight.is_between_stars(located.ordinal) else located.settings.config.target.name)
            for located in located_strokes(series, True, span_ns, target)
        )
        return ((located, name) for located, name in named if target in (None, name))

    def _windows(self, start: _Time, end: _Time, target: str | None, length: int | None) -> Iterator[Reduced]:
        if length is not None and not (isinstance(length, int | np.integer) and length >= 1):
            raise InputError(f"strokes must be a whole number, 1 or more, and not {length!r}")
        strokes = StoredStrokes(self._anew(), None)
        strokes.span_ns, strokes.target = _span_ns(start, end), target
        windows = reduce_recordings(strokes, length and int(length))
        return (window for window in windows if target is None or not window.is_between_stars)

    def _anew(self) -> Series:
        """So that two readings can go on side by side."""
        self._series = copy(self._series)
        return self._series


def _span_ns(start: _Time, end: _Time) -> range:
    if start is None and end is None:
        return ALL_TIME
    return range(ALL_TIME.start if start is None else _unix_ns(start), ALL_TIME.stop if end is None else _unix_ns(end))


def _unix_ns(time: Any) -> int:
    try:
        time = datetime.fromisoformat(time) if isinstance(time, str) else time
    except ValueError:
        raise InputError(f"{time!r} is no ISO 8601 time, such as '2026-01-15T03:20:00'") from None
    if isinstance(time, datetime):
        time = np.datetime64(time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time)
    if not isinstance(time, np.datetime64) or np.isnat(time):
        raise InputError(f"a time must be a text, a datetime or a numpy.datetime64, and not {time!r}")
    whole = time.astype("M8[s]")  # nanoseconds alone would overflow beyond the year 2262
    return int(whole.astype(np.int64)) * 10**9 + int((time - whole).astype("m8[ns]").astype(np.int64))

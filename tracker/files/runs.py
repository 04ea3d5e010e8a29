"""Making whole strokes of exposures that have gaps among them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tracker.arrays import Array, Integers


class Run(NamedTuple):
    """Exposures that follow each other with no gap."""

    place: int  # of its first, counted from the first bin of stroke 0
    length: int


def runs_of(frame_ids: Integers, rows: int) -> list[Run]:
    """From the rising numbers of frames that have so many exposures each.

    >>> runs_of(np.array([7, 8, 11]), rows=2)
    [Run(place=0, length=4), Run(place=8, length=2)]
    """
    starts = np.array([0, *np.flatnonzero(np.diff(frame_ids) > 1) + 1])
    places = rows * (frame_ids[starts] - frame_ids[0])
    lengths = rows * np.diff(starts, append=len(frame_ids))
    return list(map(Run, places.tolist(), lengths.tolist()))


def whole_strokes(runs: Iterable[Run], bins: int) -> int:
    """
    >>> whole_strokes([Run(0, 9), Run(10, 5), Run(16, 8)], bins=4)
    4
    """
    return sum(max(length - -place % bins, 0) // bins for place, length in runs)


def as_strokes(pieces: Iterable[tuple[int, Array]], stroke: tuple[int, ...]) -> Iterator[tuple[int, Array]]:
    """From each piece's place and [exposure, ...], the number of a first stroke and [stroke, bin, ...].

    A stroke that lacks an exposure is left out.
    """
    bins = stroke[0]
    begun, end = np.empty(0), 0  # the exposures of an unfinished stroke, and the place that follows them
    for place, rows in pieces:
        follows = place == end
        end = place + len(rows)
        rows = np.concatenate([begun, rows]) if follows and len(begun) else rows[-place % bins :]
        whole = len(rows) // bins * bins
        if whole:
            yield (end - len(rows)) // bins, rows[:whole].reshape(-1, *stroke)
        begun = rows[whole:]

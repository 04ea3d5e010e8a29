"""Cubes that were saved as many files, down to one file a frame, read as one."""

import filecmp
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tracker.arrays import Array, Floats
from tracker.errors import InputError
from tracker.files.cubes import Cube, split_choice
from tracker.files.folders import as_people_count, few
from tracker.files.runs import as_strokes
from tracker.shapes import Shape

_JITTER = 0.25  # of an exposure: stamps that stray further cannot count frames
_CLOCK_ERROR = 0.01  # of a cube's length: how far modulation.stroke_hz may be from the camera's true rate
_PAUSE_STEPS = 10  # times the usual step between two stamps, which no jitter explains


class _File(NamedTuple):
    path: Path
    rows: int  # exposures, with any that were dropped among them
    time_s: float  # at its start, or NaN
    frame_ids: range | None  # the camera's own numbers
    is_labelled: bool


class CubeSeries:
    """Files are put in the order of the times in their headers, or else of their names."""

    def __init__(self, paths: Sequence[Path], stroke_hz: float) -> None:
        self._paths, self._stroke_hz = sorted(paths, key=as_people_count), stroke_hz
        self.on_progress: Callable[[float], None] = lambda _fraction: None  # of `fit`, which opens every file
        first = Cube(self._paths[0])
        self.path, self.shape, self.oddity, self.notes = first.path, first.shape, first.oddity, list[str]()

    def fit(self, stroke: Shape) -> int:
        """As for a cube."""
        files, misfits, own_notes = [], [], []
        for done, path in enumerate(self._paths):
            self.on_progress(done / len(self._paths))
            cube = Cube(path)
            if cube.choose(stroke):
                files.append(_File(path, cube.span, cube.time_s, cube.frame_ids, cube.is_labelled))
                own_notes += cube.notes
            else:
                misfits.append(f"left out {path}, whose shape is {list(cube.shape)}")
        if not files:
            return 0
        self._stroke, self.notes = stroke, few(misfits) + few(own_notes)
        if np.isfinite([file.time_s for file in files]).all():
            files.sort(key=lambda file: file.time_s)
        self._files = self._without_copies(files)
        self._starts = self._place(self._files)
        rows = sum(file.rows for file in self._files)
        if rows < stroke[0]:
            raise InputError(f"{files[0].path} and the others have {rows} exposures, and a stroke needs {stroke[0]}")
        return rows // stroke[0]

    def _without_copies(self, files: list[_File]) -> list[_File]:
        kept, notes = files[:1], []
        for file in files[1:]:
            one, other = (split_choice(each.path)[0] for each in (kept[-1], file))
            if file.path == kept[-1].path or (
                file.time_s == kept[-1].time_s and one != other and filecmp.cmp(one, other, shallow=False)
            ):
                notes.append(f"overlap: left out {file.path}, which repeats {kept[-1].path}")
            else:
                kept.append(file)
        self.notes += few(notes)
        return kept

    def _place(self, files: list[_File]) -> list[int]:
        """Each file's first exposure. A missing frame must not shift the bins of all that follow it."""
        bins, rows = self._stroke[0], np.array([file.rows for file in files])
        steps_s, notes = np.diff([file.time_s for file in files]), []
        if (dropped := _dropped_between(files)) is not None:
            excess_s, missing = np.zeros(len(dropped)), dropped
        elif rows.max() > bins:
            excess_s, missing = self._cube_gaps(files, steps_s, rows[:-1])
        else:
            excess_s, missing = _frame_gaps(files, steps_s, rows[:-1], bins)
        for n in np.flatnonzero((excess_s != 0) | (missing > 0)):
            size = f"{abs(excess_s[n]):.3g} s" if excess_s[n] else f"{missing[n]} exposures"
            kind = "overlap" if excess_s[n] < 0 else "gap"
            notes.append(f"{kind} of {size} between {files[n].path} and {files[n + 1].path}")
        self.notes += few(notes)
        return [0, *np.cumsum(rows[:-1] + missing).tolist()]

    def _cube_gaps(self, files: list[_File], steps_s: Floats, rows: Array) -> tuple[Floats, Array]:
        """A cube after a gap begins a stroke, and a forward one."""
        bins = self._stroke[0]
        lengths_s, coarse = rows / bins / self._stroke_hz, all(file.time_s % 1 == 0 for file in files)
        slack_s = _CLOCK_ERROR * lengths_s + max(1 / self._stroke_hz, float(coarse))
        excess_s = np.where(np.abs(steps_s - lengths_s) > slack_s, steps_s - lengths_s, 0.0)
        missing, end = np.zeros(len(rows), int), 0
        for n, excess in enumerate(excess_s):
            end += rows[n]
            if excess > 0:
                missing[n] = (lost := round(excess * self._stroke_hz) * bins) + -(end + lost) % (2 * bins)
            end += missing[n]
        return excess_s, missing

    def pieces(self) -> Iterator[tuple[Array, Array, Floats]]:
        """As for a cube. An exported recording keeps its own numbers and positions."""
        used = 0
        placed = zip(self._files, self._starts, strict=True)
        for is_labelled, group in groupby(placed, key=lambda pair: pair[0].is_labelled):
            cubes = ((self._open(file), start) for file, start in group)
            for piece in self._labelled(cubes) if is_labelled else self._numbered(cubes):
                used += len(piece[0]) * self._stroke[0]
                yield piece
        if unused := sum(file.rows for file in self._files) - used:
            self.notes.append(f"left out {unused} exposures, which make no whole stroke")

    def _open(self, file: _File) -> Cube:
        cube = Cube(file.path)
        cube.choose(self._stroke)
        return cube

    def _labelled(self, cubes: Iterator[tuple[Cube, int]]) -> Iterator[tuple[Array, Array, Floats]]:
        for cube, _ in cubes:
            yield from cube.pieces()

    def _numbered(self, cubes: Iterator[tuple[Cube, int]]) -> Iterator[tuple[Array, Array, Floats]]:
        """A stroke may begin in one file and end in another."""
        exposures = (piece for cube, start in cubes for piece in cube.placed_exposures(start))
        for first, counts in as_strokes(exposures, self._stroke):
            yield first + np.arange(len(counts)), counts, np.full(len(counts), np.nan)


def _dropped_between(files: list[_File]) -> Array | None:
    """The exposures that are missing after each file, if the camera's own numbers run on through them all."""
    missing = []
    for before, after in pairwise(files):
        if not (before.frame_ids and after.frame_ids) or after.frame_ids.start < before.frame_ids.stop:
            return None
        missing.append((after.frame_ids.start - before.frame_ids.stop) * before.rows // len(before.frame_ids))
    return np.array(missing, int)


def _frame_gaps(files: list[_File], steps_s: Floats, rows: Array, bins: int) -> tuple[Floats, Array]:
    """Pauses whose frames cannot be counted, and the exposures that are missing after each file.

    Stamps count them if they are as regular as a camera's. Otherwise the numbers in the names do.
    """
    usual_s = float(np.median(steps_s / rows)) if len(rows) else np.nan
    if usual_s > 0:
        missing = np.rint(steps_s / usual_s - rows).astype(int)
        regular = np.abs(steps_s / usual_s - rows - missing).max() < _JITTER and missing.min() >= 0
        ends = np.cumsum(rows)[missing > 0]
        flyback = len(ends) > 1 and np.median(np.diff(ends)) == bins  # a modulator rests after each stroke
        if regular and not flyback:
            return np.zeros(len(rows)), missing
    skipped = np.diff([int(re.findall("[0-9]{1,18}", f"0 {file.path.stem}")[-1]) for file in files]) - 1
    counted = len(rows) and np.median(skipped) == 0 and skipped.min() >= 0
    missing = skipped * rows if counted else np.zeros(len(rows), int)
    paused = (usual_s > 0) & (missing == 0) & (steps_s > _PAUSE_STEPS * usual_s * rows)
    return np.where(paused, steps_s, 0.0), missing

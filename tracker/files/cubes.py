"""Stored counts, as cameras save them, read a piece at a time."""

import gzip
import math
import re
import shutil
import tempfile
import warnings
import weakref
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tracker.arrays import Array, Floats, Integers
from tracker.errors import InputError, need_extra
from tracker.files.formats import CONVERSIONS, FITS, GZIP, format_of_file
from tracker.files.runs import Run, as_strokes, runs_of, whole_strokes
from tracker.files.stacks import OPENERS, Stack, choose, listed, open_stacks
from tracker.files.times import start_s
from tracker.shapes import Shape, squeezed

# By which a folder's files are found. Those that cannot be read come last, so that the error can say what to do.
SUFFIXES = (
    (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
    (".npy", ".npy.gz"),
    (".tif", ".tiff"),
    (".h5", ".hdf5", ".hdf", ".nxs"),
    (".spe", ".sif"),
)
JOURNAL = "JOURNAL"  # the extension in which an export keeps all of its recording but the counts
_PIECE_SAMPLES = 2**19
_NO_FLAGS = "is an export that lacks the daemon's flags, so a window with none may be wrong: export its recording again"


def split_choice(path: Path) -> tuple[Path, str | None]:
    """`run.fits[2]` and `run.fits[SCI]` choose among a file's arrays."""
    chosen = re.fullmatch(r"(.+)\[([^]]+)]", str(path))
    return (Path(chosen[1]), chosen[2]) if chosen and not path.exists() else (path, None)


def rows_in(shape: Shape, stroke: Shape) -> int:
    """How many exposures an array holds, or 0 if it does not fit strokes of that shape.

    >>> [rows_in(shape, (8, 80)) for shape in [(5, 8, 80), (40, 80), (40, 1, 80), (1, 80), (5, 4, 80), (80, 8)]]
    [40, 40, 40, 1, 0, 0]
    """
    fitting = (squeezed(stroke), squeezed(stroke[1:]))
    fits = squeezed(shape[1:]) in fitting or squeezed(shape) in fitting or squeezed(shape)[1:] in fitting
    return math.prod(shape) // math.prod(stroke[1:]) * fits


def unread_format(path: Path, kind: str | None) -> InputError:
    if kind in CONVERSIONS:
        return InputError(f"{path} is in the format {kind}, which is not read: {CONVERSIONS[kind]}")
    named = f", but in the format {kind}" * bool(kind)
    return InputError(f"{path} is not a .npy, FITS, TIFF or HDF5 file, or a recording{named}")


def _section(hdu: Any, rows: slice) -> Array:
    return np.array(hdu.section[rows])


class Cube:
    """A `.npy`, FITS, TIFF or HDF5 file, perhaps gzipped. An export has stroke numbers and positions too."""

    def __init__(self, path: Path) -> None:
        self.path, choice = split_choice(path)
        self._plain, self._files = self.path, ExitStack()
        weakref.finalize(self, self._files.close)  # a folder may hold more files than can be open at once
        self._table: Any = None
        self._hdus: Any = None
        self.journal: Any = None  # that HDU
        self.notes: list[str] = []
        if (kind := format_of_file(self._plain)) == GZIP:  # once, since each seek in it would start from the top
            self._plain = Path(self._unzip().name)
            kind = format_of_file(self._plain)
        if kind == FITS:
            stacks = self._open_fits()
        elif kind in OPENERS:
            stacks = open_stacks(kind, self._plain, self.path, self._files)
        else:
            raise unread_format(self.path, kind)
        self._stacks = choose(stacks, choice, self.path)
        self.shapes = [stack.shape for stack in self._stacks]
        self.shape = max(self.shapes, key=len)
        # The likeliest reason, if it does not fit.
        self.oddity = next((f"{self.path} {stack.oddity}" for stack in self._stacks if stack.oddity), None)
        if not self.shape or 0 in self.shape:
            empty = f"{self.path} has shape {list(self.shape)}, and must be a non-empty [stroke, bin, channel]"
            raise InputError(self.oddity or empty)

    def _unzip(self) -> Any:
        try:
            plain = self._files.enter_context(tempfile.NamedTemporaryFile(prefix="fringe-"))  # noqa: SIM115
            with gzip.open(self.path) as zipped:
                shutil.copyfileobj(zipped, plain)
            plain.flush()
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot unpack {self.path} into {tempfile.gettempdir()}: {error}") from None
        return plain

    def _open_fits(self) -> list[Stack]:
        fits = need_extra("astropy.io.fits", "fits")
        try:
            with warnings.catch_warnings(record=True, action="always") as complaints:
                hdus = self._hdus = fits.open(self._plain, memmap=False, lazy_load_hdus=False)
            self.notes += [f"{self.path}: {complaint.message}" for complaint in complaints[:1]]
            stacks = [
                Stack(number, hdu.name, tuple(hdu.shape), partial(_section, hdu))
                for number, hdu in enumerate(hdus)
                if hdu.is_image and hdu.shape and hdu.name not in ("CONFIG", JOURNAL)
            ]
            if stacks and JOURNAL in hdus and "STROKE0" in hdus[stacks[0].number].header:
                self.journal = hdus[JOURNAL]
            if stacks and "STROKES" in hdus and "STROKE0" in hdus[stacks[0].number].header:
                self._table = hdus["STROKES"]
                self.notes += [f"{self.path} {_NO_FLAGS}"] * (self.journal is None)
        except Exception as error:  # astropy raises many kinds
            raise InputError(f"{self.path} is damaged: {error}") from None
        if not stacks:
            raise InputError(f"{self.path} has no image")
        return stacks

    def fit(self, stroke: Shape, any_order: bool = False) -> int:
        """Choose the parts that hold strokes of this shape, and return how many strokes that makes."""
        if not (rows := self.choose(stroke, any_order)):
            return 0
        if rows < stroke[0]:
            raise InputError(f"{self.path} has {rows} exposures, and a stroke needs {stroke[0]}")
        if not (strokes := whole_strokes(self.runs, stroke[0])):
            raise InputError(f"{self.path} has no whole stroke, since the camera's numbers skip frames in each one")
        if left := self.span % stroke[0]:
            self.notes.append(f"{self.path}: left out its last {left} exposures, which make no whole stroke")
        return strokes

    def choose(self, stroke: Shape, any_order: bool = False) -> int:
        """The same, and return how many exposures.

        With `any_order`, exposures count however they are grouped.
        """
        shapes = [(math.prod(shape[:-2]), *shape[-2:]) if any_order else shape for shape in self.shapes]
        self._stroke, rows = stroke, [rows_in(shape, stroke) for shape in shapes]
        if not any(rows):
            return 0
        self._parts = [part for part, count in enumerate(rows) if count]
        self._choose_family(rows)
        for part in self._parts:
            self._stacks[part].prepare()
        total = sum(rows[part] for part in self._parts)
        self._number_frames(total)
        if self._table is not None and self._table.header.get("NAXIS2") != total // stroke[0]:
            self._table = None
        return total

    def _choose_family(self, rows: list[int]) -> None:
        """Those named alike are one series. Another name may be a dark, a mask or the errors."""
        families = [re.sub(r"PRIMARY|COMPRESSED_IMAGE|[\d_ -]+(?=/|$)", "", stack.name) for stack in self._stacks]
        if self._hdus is None and len({families[part] for part in self._parts}) > 1:  # only FITS puts the data first
            fitting = listed([self._stacks[part] for part in self._parts])
            raise InputError(
                f"{self.path} has several arrays that fit: {fitting}. Choose one as {self.path.name}[NAME]"
            )
        first = next((part for part in self._parts if rows[part] > 1), self._parts[0])
        singles = [families[part] for part in self._parts if rows[part] == 1]
        if rows[first] == 1 and singles[0] not in singles[1:2] and len(singles) > 1:
            families[first] = singles[1]  # the primary has no name of its own
        self._parts = [part for part in self._parts if families[part] == families[first]]
        for part, stack in enumerate(self._stacks):
            if families[part] == families[first] and not stack.shape:  # a broken link
                if part < self._parts[-1]:  # its length is not known, so nor are the bins of all that follows
                    raise InputError(f"{self.path} {stack.oddity}")
                self.notes.append(f"{self.path} {stack.oddity}")
        chosen = set(self._parts)
        others = [stack for part, stack in enumerate(self._stacks) if part not in chosen]
        if others and self._hdus is not None:
            self.notes.append(
                f"{self.path}: left out {len(others)} HDU(s): {listed(others)}. Read one as {self.path.name}[N]"
            )
        if len(self._parts) > 1 and rows[first] > self._stroke[0]:
            self.notes.append(
                f"{self.path}: read its {len(self._parts)} cubes in turn. Read one as {self.path.name}[N]"
            )

    def _number_frames(self, total: int) -> None:
        """Find the `runs` of exposures between dropped frames, which must not shift the bins of those that follow."""
        self.runs, self.span, self.frame_ids = [Run(0, total)], total, None
        numbered: list[Integers] = []
        for part in self._parts:
            if (own := self._stacks[part].frame_ids()) is None:
                return
            for frame in np.flatnonzero(np.diff(own) <= 0)[:1]:
                raise InputError(f"{self.path}: its frames are out of order: {own[frame + 1]} follows {own[frame]}")
            restart = max(numbered[-1][-1] + 1 - own[0], 0) if numbered else 0  # each part may count afresh
            numbered.append(own + restart)
        ids = np.concatenate(numbered)
        if total % len(ids):
            return
        self.runs = runs_of(ids, total // len(ids))
        self.span = self.runs[-1].place + self.runs[-1].length
        self.frame_ids = range(ids[0], ids[-1] + 1)
        if dropped := len(self.frame_ids) - len(ids):
            self.notes.append(f"{self.path}: the camera's numbers skip {dropped} frames, whose strokes are left out")

    def placed_exposures(self, start: int = 0) -> Iterator[tuple[int, Array]]:
        """After `choose`: [exposure, ...] a piece at a time, each after the place of its first, from `start`."""
        pieces, rows = self._exposures(), np.empty(0)
        for place, length in self.runs:
            while length:
                rows = rows if len(rows) else next(pieces)
                taken, rows = rows[:length], rows[length:]
                yield start + place, taken
                place += len(taken)
                length -= len(taken)

    def _exposures(self) -> Iterator[Array]:
        done = 0
        try:
            for part in self._parts:
                shape = self.shapes[part]
                whole = math.prod(shape[1:]) % math.prod(self._stroke[1:]) > 0  # its first axis is within an exposure
                size = shape[0] if whole else max(1, _PIECE_SAMPLES // math.prod(shape[1:]))
                for first in range(0, shape[0], size):
                    rows = self._stacks[part].read(slice(first, min(first + size, shape[0])))
                    rows = rows.reshape(-1, *self._stroke[1:])
                    done += len(rows)
                    yield rows
        except Exception as error:  # each library and codec has its own kinds
            raise self._damaged(done // self._stroke[0], error) from None

    def pieces(self) -> Iterator[tuple[Array, Array, Floats]]:
        """After `fit`: stroke numbers, counts, and delay-line positions (NaN if unknown)."""
        for first, counts in as_strokes(self.placed_exposures(), self._stroke):
            try:
                numbers, positions = self._labels(first, len(counts))
            except (OSError, ValueError, TypeError, KeyError) as error:
                raise self._damaged(first, error) from None
            yield numbers, counts, positions

    def _damaged(self, stroke: int, error: Exception) -> InputError:
        return InputError(f"{self.path} is damaged or cut short at stroke {stroke}: {error}")

    @property
    def is_labelled(self) -> bool:
        return self._table is not None

    @property
    def time_s(self) -> float:
        """After `choose`: the Unix time at which it begins, or NaN."""
        if self._hdus is None:
            return math.nan
        with suppress(OSError, ValueError, TypeError, IndexError):
            if self.is_labelled:
                return float(self._table_rows(0, 1)["t_ns"][0]) / 1e9
            return start_s(self._hdus[0].header, self._hdus[self._stacks[self._parts[0]].number].header)
        return math.nan

    def _table_rows(self, first: int, count: int) -> Array:
        """Astropy would hold the whole table."""
        dtype = self._table.columns.dtype.newbyteorder(">")
        return np.fromfile(self._plain, dtype, count, offset=self._table.fileinfo()["datLoc"] + first * dtype.itemsize)

    def _labels(self, first: int, count: int) -> tuple[Array, Floats]:
        if not self.is_labelled:
            return np.arange(first, first + count), np.full(count, np.nan)
        table, names = self._table_rows(first, count), self._table.columns.names
        numbers = table["stroke"].astype(np.int64, casting="safe").reshape(count)
        if numbers.min() < 0:
            raise ValueError("a stroke number is negative")
        # Older exports have only the metrology.
        kind = "position_nm" if any(name.startswith("position_nm") for name in names) else "delay_line_nm"
        lines = [table[name].astype(float) for name in names if name.startswith(kind)]
        return numbers, np.column_stack(lines).reshape(count, *[len(lines)] * (len(lines) > 1))

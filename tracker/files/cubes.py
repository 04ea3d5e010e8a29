"""Stored counts, as cameras save them, read a piece at a time."""

import gzip
import math
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tracker.arrays import Array, Floats
from tracker.errors import InputError, need_extra
from tracker.files.disk import open_regular
from tracker.files.formats import FITS, GZIP, HEAD_BYTES, NPY, format_of
from tracker.files.times import start_s

SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"), (".npy", ".npy.gz")  # by which a folder's are found
_PIECE_SAMPLES = 2**19
Shape = tuple[int, ...]


def map_npy(path: Path, name: object = None) -> Array:
    try:
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # the header's parser raises many kinds
        raise InputError(f"{name or path} is damaged, cut short or not a plain array: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name or path} holds {array.dtype}, and counts must be integers or floats")
    return array


def split_choice(path: Path) -> tuple[Path, str | None]:
    """`run.fits[2]` and `run.fits[SCI]` choose among a file's HDUs."""
    chosen = re.fullmatch(r"(.+)\[([^]]+)]", str(path))
    return (Path(chosen[1]), chosen[2]) if chosen and not path.exists() else (path, None)


def squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def rows_in(shape: Shape, stroke: Shape) -> int:
    """How many exposures an array holds, or 0 if it does not fit strokes of that shape.

    >>> [rows_in(shape, (8, 80)) for shape in [(5, 8, 80), (40, 80), (40, 1, 80), (1, 80), (5, 4, 80), (80, 8)]]
    [40, 40, 40, 1, 0, 0]
    """
    fitting = (squeezed(stroke), squeezed(stroke[1:]))
    fits = squeezed(shape[1:]) in fitting or squeezed(shape) in fitting or squeezed(shape)[1:] in fitting
    return math.prod(shape) // math.prod(stroke[1:]) * fits


class Cube:
    """A `.npy` or FITS file, perhaps gzipped. An exported recording also has stroke numbers and positions."""

    def __init__(self, path: Path) -> None:
        self.path, choice = split_choice(path)
        self._plain = self.path
        self._table: Any = None
        self.notes: list[str] = []
        kind = self._format()
        if kind == GZIP:  # once, since each seek in it would start from the top
            self._unzipped = self._unzip()
            self._plain = Path(self._unzipped.name)
            kind = self._format()
        self._hdus: list[Any] = []
        if kind == FITS:
            self._open_fits(choice)
        elif kind != NPY:
            named = f", but in the format {kind}" * bool(kind)
            raise InputError(f"{self.path} is not a .npy file, a FITS file or a recording{named}")
        self.shapes = [tuple(hdu.shape) for hdu in self._hdus] or [map_npy(self._plain, self.path).shape]
        self.shape = max(self.shapes, key=len)
        if not self.shape or 0 in self.shape:
            raise InputError(
                f"{self.path} has shape {list(self.shape)}, and must be a non-empty [stroke, bin, channel]"
            )

    def _format(self) -> str | None:
        with open_regular(self._plain) as file:
            return format_of(file.read(HEAD_BYTES))

    def _unzip(self) -> Any:
        try:
            plain = tempfile.NamedTemporaryFile(prefix="fringe-")  # noqa: SIM115  it lasts as long as the cube
            with gzip.open(self.path) as zipped:
                shutil.copyfileobj(zipped, plain)
            plain.flush()
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot unpack {self.path} into {tempfile.gettempdir()}: {error}") from None
        return plain

    def _open_fits(self, choice: str | None) -> None:
        fits = need_extra("astropy.io.fits", "fits")
        try:
            with warnings.catch_warnings(record=True, action="always") as complaints:
                hdus = fits.open(self._plain, memmap=False, lazy_load_hdus=False)
            self.notes += [f"{self.path}: {complaint.message}" for complaint in complaints[:1]]
            self._primary = hdus[0].header
            self._numbers = {id(hdu): number for number, hdu in enumerate(hdus)}
            self._hdus = [hdu for hdu in hdus if hdu.is_image and hdu.shape and hdu.name != "CONFIG"]
            if self._hdus and "STROKES" in hdus and "STROKE0" in self._hdus[0].header:
                self._table = hdus["STROKES"]
        except Exception as error:  # astropy raises many kinds
            raise InputError(f"{self.path} is damaged: {error}") from None
        if choice:
            self._hdus = [hdu for hdu in self._hdus if choice.upper() in (hdu.name, str(self._numbers[id(hdu)]))]
        if not self._hdus:
            raise InputError(f"{self.path} has no image" + f" in HDU {choice}" * bool(choice))

    def fit(self, stroke: Shape, any_order: bool = False) -> int:
        """Choose the parts that hold strokes of this shape, and return how many strokes that makes."""
        strokes, left = divmod(self.choose(stroke, any_order), stroke[0])
        if left and not strokes:
            raise InputError(f"{self.path} has {left} exposures, and a stroke needs {stroke[0]}")
        self.notes += [f"{self.path}: left out its last {left} exposures, which make no whole stroke"] * bool(left)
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
        if self._hdus:
            self._choose_hdus(rows)
        total = sum(rows[part] for part in self._parts)
        if self._table is not None and self._table.header.get("NAXIS2") != total // stroke[0]:
            self._table = None
        return total

    def _choose_hdus(self, rows: list[int]) -> None:
        """Those named alike are one series. Another name may be a dark, a mask or the errors."""
        families = [re.sub(r"PRIMARY|COMPRESSED_IMAGE|[\d_ -]+$", "", hdu.name) for hdu in self._hdus]
        first = next((part for part in self._parts if rows[part] > 1), self._parts[0])
        singles = [families[part] for part in self._parts if rows[part] == 1]
        if rows[first] == 1 and singles[0] not in singles[1:2] and len(singles) > 1:
            families[first] = singles[1]  # the primary has no name of its own
        self._parts = [part for part in self._parts if families[part] == families[first]]
        others = [hdu for part, hdu in enumerate(self._hdus) if part not in self._parts]
        if others:
            named = ", ".join(f"{self._numbers[id(hdu)]} {hdu.name!r} {list(hdu.shape)}" for hdu in others[:5])
            self.notes.append(f"{self.path}: left out {len(others)} HDU(s): {named}. Read one as {self.path.name}[N]")
        if len(self._parts) > 1 and rows[first] > self._stroke[0]:
            self.notes.append(
                f"{self.path}: read its {len(self._parts)} cubes in turn. Read one as {self.path.name}[N]"
            )

    def exposures(self) -> Iterator[Array]:
        """After `choose`: [exposure, ...], a piece at a time."""
        done = 0
        try:
            for part in self._parts:
                shape = self.shapes[part]
                whole = math.prod(shape[1:]) % math.prod(self._stroke[1:]) > 0  # its first axis is within an exposure
                size = shape[0] if whole else max(1, _PIECE_SAMPLES // math.prod(shape[1:]))
                for first in range(0, shape[0], size):
                    # Mapped anew each time, so that the pages read so far leave this process.
                    source = self._hdus[part].section if self._hdus else map_npy(self._plain, self.path)
                    rows = np.array(source[first : min(first + size, shape[0])]).reshape(-1, *self._stroke[1:])
                    done += len(rows)
                    yield rows
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise self._damaged(done // self._stroke[0], error) from None

    def pieces(self) -> Iterator[tuple[Array, Array, Floats]]:
        """After `fit`: stroke numbers, counts, and delay-line positions (NaN if unknown)."""
        done, left = 0, None
        for rows in self.exposures():
            counts, left = as_strokes(left, rows, self._stroke)
            if len(counts):
                try:
                    numbers, positions = self._labels(done, len(counts))
                except (OSError, ValueError, TypeError, KeyError) as error:
                    raise self._damaged(done, error) from None
                yield numbers, counts, positions
                done += len(counts)

    def _damaged(self, stroke: int, error: Exception) -> InputError:
        return InputError(f"{self.path} is damaged or cut short at stroke {stroke}: {error}")

    @property
    def is_labelled(self) -> bool:
        return self._table is not None

    @property
    def time_s(self) -> float:
        """After `choose`: the Unix time at which it begins, or NaN."""
        if not self._hdus:
            return math.nan
        with suppress(OSError, ValueError, TypeError, IndexError):
            if self.is_labelled:
                return float(self._table_rows(0, 1)["t_ns"][0]) / 1e9
            return start_s(self._primary, self._hdus[self._parts[0]].header)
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


def as_strokes(left: Array | None, rows: Array, stroke: Shape) -> tuple[Array, Array]:
    """Whole strokes from the exposures that were left and these, and the exposures that are left now."""
    rows = rows if left is None or not len(left) else np.concatenate([left, rows])
    whole = len(rows) // stroke[0] * stroke[0]
    return rows[:whole].reshape(-1, *stroke), rows[whole:]

"""Stored counts, shaped [stroke, bin, channel], read a piece at a time."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tracker.arrays import Array, Floats
from tracker.errors import InputError, need_extra
from tracker.files.disk import open_regular

_PIECE_SAMPLES = 2**19
NPY_MAGIC = b"\x93NUMPY"


def map_npy(path: Path) -> Array:
    try:
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # the header's parser raises many kinds
        raise InputError(f"{path} is damaged, cut short or not a plain array: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{path} holds {array.dtype}, and counts must be integers or floats")
    return array


class Cube:
    """A `.npy` or FITS file. An exported recording also has stroke numbers and delay-line positions."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._hdu: Any = None
        self._table: Any = None
        with open_regular(path) as file:
            magic = file.read(6)
        if magic == NPY_MAGIC:
            self.shape = map_npy(path).shape
        elif magic == b"SIMPLE":
            self._open_fits()
        else:
            raise InputError(f"{path} is not a .npy file, a FITS file or a recording")
        if len(self.shape) not in (3, 4) or 0 in self.shape:
            raise InputError(f"{path} has shape {list(self.shape)}, and must be a non-empty [stroke, bin, channel]")

    def _open_fits(self) -> None:
        fits = need_extra("astropy.io.fits", "fits")
        try:
            hdus = fits.open(self.path, memmap=False)
            images = [hdu for hdu in hdus if hdu.is_image and hdu.shape]
            self._hdu = next((hdu for hdu in images if len(hdu.shape) >= 3), None) or images[0]
            self.shape = tuple(self._hdu.shape)
            if "STROKES" in hdus and "STROKE0" in self._hdu.header and len(hdus["STROKES"].data) == self.shape[0]:
                self._table = hdus["STROKES"].data
        except Exception as error:  # astropy raises many kinds
            raise InputError(f"{self.path} is damaged, or has no image: {error}") from None

    def pieces(self) -> Iterator[tuple[Array, Array, Floats]]:
        """Stroke numbers, counts, and delay-line positions (NaN if unknown)."""
        size = max(1, _PIECE_SAMPLES // math.prod(self.shape[1:]))
        for first in range(0, self.shape[0], size):
            part = slice(first, min(first + size, self.shape[0]))
            try:
                # Mapped anew each time, so that the pages read so far leave this process.
                counts = np.array(self._hdu.section[part] if self._hdu else map_npy(self.path)[part])
                if self._table is None:
                    numbers, positions = np.arange(part.start, part.stop), np.full(len(counts), np.nan)
                else:
                    numbers = self._table["stroke"][part].astype(np.int64, casting="safe").reshape(len(counts))
                    lines = [name for name in self._table.names if name.startswith("delay_line_nm")]
                    positions = np.column_stack([self._table[name][part].astype(float) for name in lines])
                    positions = positions.reshape(len(counts), *[len(lines)] * (len(lines) > 1))
                    if numbers.min() < 0:
                        raise ValueError("a stroke number is negative")
            except (OSError, ValueError, TypeError, KeyError) as error:
                raise InputError(f"{self.path} is damaged or cut short at stroke {first}: {error}") from None
            yield numbers, counts, positions

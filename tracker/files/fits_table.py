"""A FITS binary table of any length, written in constant memory."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tracker.arrays import Array
from tracker.errors import need_extra

BLOCK_BYTES = 2880
_CHUNK_BYTES = 2**20
_CODES = {"f8": "D", "f4": "E", "i8": "K", "i2": "I", "b1": "L"}
_ONES = 2**32 - 1


class Table:
    """Its rows wait on disk, since the header that goes before them holds their number and their checksum."""

    def __init__(self, name: str, units: Mapping[str, str], folder: Path) -> None:
        """The folder should be the output's: the temporary one may lie in memory."""
        self.name, self.rows, self._units = name, 0, units
        self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115  `write` closes it
        self._dtype: np.dtype[Any] | None = None

    def add(self, columns: Mapping[str, Array]) -> None:
        """Each is [row, ...]. Their types and shapes must be those of the first ones added."""
        if self._dtype is None:
            self._dtype = np.dtype([(key, own.dtype.newbyteorder(">"), own.shape[1:]) for key, own in columns.items()])
        rows = np.zeros(len(next(iter(columns.values()))), self._dtype)
        for key, own in columns.items():
            if own.dtype == bool:
                rows[key].view(np.uint8)[...] = np.where(own, ord("T"), ord("F"))
            else:
                rows[key] = own
        self._spool.write(rows.tobytes())
        self.rows += len(rows)

    def write(self, file: BinaryIO, keywords: Mapping[str, Any]) -> None:
        """As the file's next HDU, unless it has no rows."""
        fits, dtype = need_extra("astropy.io.fits", "fits"), self._dtype
        with self._spool:
            if dtype is None or not self.rows:
                return
            columns = [self._column(fits, key, dtype[key]) for key in dtype.names or ()]
            header = fits.BinTableHDU.from_columns(columns, name=self.name).header
            self._spool.write(bytes(-self._spool.tell() % BLOCK_BYTES))
            data_sum = _sum(self._chunks())
            header.update({"NAXIS2": self.rows, **keywords, "CHECKSUM": "0" * 16, "DATASUM": str(data_sum)})
            header["CHECKSUM"] = _spelled(_ONES - _sum([header.tostring().encode(), data_sum.to_bytes(4)]))
            file.write(header.tostring().encode())
            file.writelines(self._chunks())

    def _column(self, fits: Any, key: str, field: np.dtype[Any]) -> Any:
        count = field.itemsize if field.base.kind == "S" else field.itemsize // field.base.itemsize
        code = "A" if field.base.kind == "S" else _CODES[field.base.str[1:]]
        shape = str(field.shape[::-1]).replace(" ", "") if field.ndim > 1 else None
        return fits.Column(key, f"{count}{code}", self._units.get(key), dim=shape)

    def _chunks(self) -> Iterator[bytes]:
        self._spool.seek(0)
        return iter(partial(self._spool.read, _CHUNK_BYTES), b"")


def _sum(chunks: Iterable[bytes]) -> int:
    """Of 32-bit words, in ones' complement."""
    total = sum(int(np.frombuffer(chunk, ">u4").sum(dtype=np.uint64)) for chunk in chunks)
    return total and (total - 1) % _ONES + 1


def _spelled(word: int) -> str:
    """Sixteen letters and digits that add this word to a header's sum, in place of zeros."""
    spread = []
    for byte in word.to_bytes(4):
        signs = [ord("0") + byte // 4 + byte % 4 * (n == 0) for n in range(4)]
        for n in (0, 2):
            while not bytes(signs[n : n + 2]).isalnum():
                signs[n], signs[n + 1] = signs[n] + 1, signs[n + 1] - 1
        spread.append(signs)
    text = bytes(signs[n] for n in range(4) for signs in spread).decode()
    return text[-1] + text[:-1]  # the value begins in the last byte of a word

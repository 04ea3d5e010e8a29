"""A table of numbers, from a file in any of the formats that are read."""

import importlib.util
import zlib

from tracker import limits
from tracker.errors import InputError
from tracker.files.astronomy import READERS, read_astropy_table
from tracker.files.formats import ECSV, GZIP, XLSX, format_of
from tracker.files.sheets import sheet_as_text
from tracker.files.table import Table, read_table


def read_any_table(
    data: bytes,
    name: str,
    *,
    least_columns: int,
    decimal: str | None,
    decimal_setting: str,
    sheet: str | None = None,
    sheet_remedy: str = "keep only one",
) -> Table:
    data = _unzipped(data, name) if format_of(data) == GZIP else data
    kind = format_of(data)
    if kind in READERS and (kind != ECSV or importlib.util.find_spec("astropy")):  # ECSV is plain text too
        return read_astropy_table(data, name, str(kind))
    if kind == XLSX:
        data = sheet_as_text(data, name, sheet, sheet_remedy)
    return read_table(data, name, least_columns=least_columns, decimal=decimal, decimal_setting=decimal_setting)


def _unzipped(data: bytes, name: str) -> bytes:
    unzipper = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        content = unzipper.decompress(data, limits.UNPACKED_BYTES)
    except zlib.error as error:
        raise InputError(f"{name} is damaged gzip: {error}") from None
    if not unzipper.eof or unzipper.unused_data.strip(b"\0"):
        raise InputError(f"{name} is cut short, has several parts, or unpacks to more than the size limit")
    return content

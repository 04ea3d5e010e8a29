"""Columns of numbers, such as scans, from arrays or text."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tracker import limits
from tracker.arrays import Array
from tracker.errors import InputError
from tracker.files.any_table import read_any_table
from tracker.files.cubes import split_choice, unread_format
from tracker.files.disk import read_bytes
from tracker.files.formats import CONVERSIONS, format_of_file
from tracker.files.layout import LONG_ROW
from tracker.files.stacks import DROPPED, OPENERS, choose, listed, open_stacks


def read_numbers(
    path: Path, wanted: int, columns: list[int] | None = None, decimal: str | None = None, remedy: str = ""
) -> Array:
    """`wanted` columns of an array or a table, or as many long rows. Further axes are flattened into columns.

    `remedy` says what to do about a file with another number of columns.
    """
    path, choice = split_choice(path)
    if (kind := format_of_file(path)) in CONVERSIONS:
        raise unread_format(path, kind)
    if path.stat().st_size > limits.SCAN_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.SCAN_BYTES // 2**20} MiB")

    def lies_in_rows(rows: int, width: int) -> bool:
        if columns is None and wanted in (rows, width):
            return width != wanted and width >= LONG_ROW
        return rows < LONG_ROW <= width

    def chosen(available: list[int], what: str) -> list[int]:
        if len(taken := available if columns is None else columns) != wanted:
            given = f"{path} has" if columns is None else "--columns names"
            raise InputError(f"{given} {len(taken)} {what}(s), where {wanted} are needed{remedy}")
        return taken

    if kind in OPENERS:
        array = _read_array(kind, path, choice)
    else:
        table = read_any_table(
            read_bytes(path, limits.SCAN_BYTES),
            str(path),
            least_columns=min(wanted, 2),
            decimal=decimal,
            decimal_setting="--decimal , or --decimal ." if remedy else "the file to decimal points",
            sheet=choice,
            sheet_remedy=f"choose one as {path.name}[NAME]",
        )
        if not lies_in_rows(len(table.values), len(table.numeric_columns)):
            return np.column_stack([table.column(table.index(c)) for c in chosen(table.numeric_columns, "column")])
        array = table.turned().values.T
    what = "row" if lies_in_rows(*array.shape) else "column"
    array = array.T if what == "row" else array
    taken = chosen(list(range(array.shape[1])), what)
    if not len(array) or max(taken) >= array.shape[1]:
        raise InputError(
            f"{path} has no {what} {max(taken)}: it has {array.shape[1]}, counted from 0, of {len(array)} numbers each"
        )
    numbers = np.array(array[:, taken])
    for place, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise InputError(f"{path}: number {place} of {what} {taken[column]} is not a finite number")
    return numbers


def _read_array(kind: str, path: Path, choice: str | None) -> Array:
    """With two axes."""
    with ExitStack() as files:
        stack, *others = stacks = choose(open_stacks(kind, path, path, files), choice, path)
        if not stack.shape and stack.oddity:
            raise InputError(f"{path} {stack.oddity}")
        if others:
            raise InputError(f"{path} has several arrays: {listed(stacks)}. Choose one as {path.name}[NAME]")
        if not stack.shape or not 0 < math.prod(stack.shape) <= limits.SCAN_BYTES:
            raise InputError(f"{path} has shape {list(stack.shape)}, which is empty or beyond the size limit")
        stack.prepare()
        if (frame_ids := stack.frame_ids()) is not None and (np.diff(frame_ids) != 1).any():
            raise InputError(f"{path} {DROPPED}")
        try:
            return stack.read(slice(None)).reshape(stack.shape[0], -1)
        except Exception as error:  # each library and codec has its own kinds
            raise InputError(f"{path} is damaged or cut short: {error}") from None

"""Columns of numbers, such as scans, from arrays or text."""

from pathlib import Path

import numpy as np

from tracker import limits
from tracker.arrays import Array
from tracker.errors import InputError
from tracker.files.any_table import read_any_table
from tracker.files.cubes import map_npy
from tracker.files.disk import open_regular, read_bytes
from tracker.files.formats import HEAD_BYTES, NPY, format_of


def read_numbers(
    path: Path, wanted: int, columns: list[int] | None = None, decimal: str | None = None, remedy: str = ""
) -> Array:
    """`wanted` columns of a `.npy` file or a table. Further axes of an array are flattened into columns.

    `remedy` says what to do about a file with another number of columns.
    """
    with open_regular(path) as file:
        is_npy = format_of(file.read(HEAD_BYTES)) == NPY
    if path.stat().st_size > limits.SCAN_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.SCAN_BYTES // 2**20} MiB")

    def choose(available: list[int]) -> list[int]:
        chosen = available if columns is None else columns
        if len(chosen) != wanted:
            given = f"{path} has" if columns is None else "--columns names"
            raise InputError(f"{given} {len(chosen)} column(s), where {wanted} are needed{remedy}")
        return chosen

    if not is_npy:
        table = read_any_table(
            read_bytes(path, limits.SCAN_BYTES),
            str(path),
            least_columns=min(wanted, 2),
            decimal=decimal,
            decimal_setting="--decimal , or --decimal ." if remedy else "the file to decimal points",
        )
        return np.column_stack([table.column(table.index(column)) for column in choose(table.numeric_columns)])
    array = np.atleast_1d(map_npy(path))
    array = array.reshape(len(array), int(np.prod(array.shape[1:])))
    chosen = choose(list(range(array.shape[1])))
    if not len(array) or max(chosen) >= array.shape[1]:
        raise InputError(
            f"{path} has no column {max(chosen)}: it has {len(array)} rows of {array.shape[1]}, counted from 0"
        )
    numbers = np.array(array[:, chosen])
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise InputError(f"{path}: row {row} of column {chosen[column]} is not a finite number")
    return numbers

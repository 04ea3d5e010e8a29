"""Excel workbooks, in which vendors put notes beside their numbers."""

import io
import warnings
import zipfile
from collections import Counter
from itertools import islice
from typing import Any

from tracker import limits
from tracker.errors import InputError, need_extra
from tracker.files.table import is_number

_MOST_COLUMNS, _MOST_ROWS = 256, 2**20


def sheet_as_text(data: bytes, name: str, sheet: str | None, setting: str) -> bytes:
    """With tabs, and with only the columns that hold numbers. Rows and columns keep their places."""
    sheets = {title: _numeric_part(rows) for title, rows in _read(data, name).items()}
    titles = [title for title, text in sheets.items() if (text if sheet is None else title == sheet)]
    if len(titles) != 1:
        wanted = "sheet with a table of numbers" if sheet is None else f"sheet {sheet!r}"
        raise InputError(f"{name} has no single {wanted}. Its sheets are {list(sheets)}: {setting}")
    return sheets[titles[0]].encode()


def _read(data: bytes, name: str) -> dict[str, list[list[str]]]:
    openpyxl = need_extra("openpyxl", "xlsx")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.UNPACKED_BYTES:
                raise ValueError("it unpacks to more than the size limit")
        with warnings.catch_warnings(action="ignore"):  # about charts and styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return {sheet.title: _cells(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except Exception as error:  # zipfile and the XML parser raise many kinds
        raise InputError(f"{name} is a damaged xlsx workbook: {error}") from None


def _cells(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return [
        ["" if cell is None else " ".join(str(cell).replace('"', "").split()) for cell in row[:_MOST_COLUMNS]]
        for row in islice(sheet.iter_rows(values_only=True), _MOST_ROWS)
    ]


def _numeric_part(rows: list[list[str]]) -> str:
    counts = Counter(column for row in rows for column, cell in enumerate(row) if is_number(cell))
    kept = {column for column, count in counts.items() if count > max(max(counts.values()) / 4, 1)}
    if not kept:
        return ""
    lines = (
        "\t".join(row[column] if column in kept and column < len(row) else "" for column in range(max(kept) + 1))
        for row in rows
    )
    return "\n".join(lines)

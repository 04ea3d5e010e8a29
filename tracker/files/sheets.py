"""Excel workbooks, in which vendors put notes beside their numbers."""

import io
import warnings
import zipfile
from collections import Counter
from itertools import islice
from typing import Any

from tracker import limits
from tracker.errors import InputError, need_extra
from tracker.files import summaries
from tracker.files.cells import is_number
from tracker.files.layout import LONG_ROW

_MOST_COLUMNS, _MOST_ROWS = 2**14, 2**20  # Excel's own


def sheet_as_text(data: bytes, name: str, sheet: str | None, setting: str) -> bytes:
    """With tabs, and with only the columns of numbers and a summary's labels. All keep their places."""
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
    least = max(max(counts.values(), default=0) / 4, int(len(counts) < LONG_ROW))
    kept = {column for column, count in counts.items() if count > least}
    if not kept:
        return ""
    last = max(n for n, row in enumerate(rows) if any(is_number(row[column]) for column in kept if column < len(row)))

    def is_kept(row: int, column: int, cell: str) -> bool:
        return column in kept or (
            last - row < summaries.MOST_ROWS and bool(summaries.LABEL.fullmatch(cell.rstrip(".:")))
        )

    lines = ([cell * is_kept(n, column, cell) for column, cell in enumerate(row)] for n, row in enumerate(rows))
    return "\n".join("\t".join(cells).rstrip("\t") for cells in lines)

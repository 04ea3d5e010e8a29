"""Numeric text tables, as instruments, editors and spreadsheets save them."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tracker.arrays import Flags, Floats
from tracker.errors import InputError
from tracker.files.cells import MISSING, find_decimal, is_number, value_of
from tracker.files.labview import is_labview, without_headers
from tracker.files.layout import find_data, note_columns
from tracker.files.summaries import before_summary
from tracker.files.text import decode

_PLAIN = str.maketrans({"\u2212": "-", "\u2019": "'"})
_COMMENT = re.compile(r"""\s*"?(#(?!DIV/0|N/A|[A-Z]+[!?])|//|%|!)""")  # but not a spreadsheet's error
_REMARK = re.compile(r"^(\D*\d.*?)\s+#\s.*")  # after numbers, since a vendor's "Item #" may come before them
_UNIT = re.compile(r"\s*(\[[^]]*]|\([^)]*\)|[/,]\s*\S+|%)$")
_ONLY_NUMBERS = re.compile(r'[\s"]*[+-]?\d[\d\s.,;|"eE+-]*')
# A line with a quoted note in which a spreadsheet's user has pressed Enter.
_LONG_CELL = re.compile(r'^(?:[^"\n]*[,;\t])?"[^\W\d](?:[^"\n]*\n){1,20}[^"\n]*"(?:[,;\t].*)?$', re.MULTILINE)
_WAVELENGTH_UNIT = re.compile(r"(?i)[(\[]?(nm|[uµμ]m|[aå]|angstroms?)[)\]]?")
_DELIMITERS = ("\t", ";", ",", "|", " ")


@dataclass(frozen=True)
class Table:
    name: str
    values: Floats  # [row, column], NaN where a cell is no number
    cells: list[list[str]]
    lines: list[int]
    header: list[str]  # one name a column, or none
    preamble: str  # all the text above the numbers
    units: tuple[str, ...] = ()  # one a column, from a format that states them

    @cached_property
    def numeric_columns(self) -> list[int]:
        """Not those of notes, whatever stray numbers they hold."""
        notes = note_columns(self.cells) if self.cells else set()
        return [c for c in np.flatnonzero(np.isfinite(self.values).any(axis=0)).tolist() if c not in notes]

    def turned(self) -> "Table":
        """Its rows as columns, each named by the words that begin it. Raises InputError if a number is missing."""
        filled = np.flatnonzero(np.isfinite(self.values).any(axis=0))
        spoilt = [c for row in self.cells for c, cell in enumerate(row) if MISSING.fullmatch(cell)]
        values = np.array([self.column(c) for c in range(min([filled[0], *spoilt]), max([filled[-1], *spoilt]) + 1)])
        return Table(self.name, values, [], [], [" ".join(row[: filled[0]]) for row in self.cells], self.preamble)

    def label(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else ""

    def index(self, column: int | str) -> int:
        """A name may leave out its unit."""
        whole = [" ".join(name.casefold().split()) for name in self.header]
        for names in (whole, [_UNIT.sub("", name) for name in whole]) if isinstance(column, str) else ():
            if names.count(name := " ".join(unicodedata.normalize("NFKC", str(column)).casefold().split())) == 1:
                return names.index(name)
        if isinstance(column, int) and 0 <= column < self.values.shape[1]:
            return column
        raise InputError(f"{self.name} has no single column {column!r}; it has {self.list_columns()}")

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}" if self.lines else f"{self.name}, row {row + 1}"

    def list_columns(self) -> str:
        return ", ".join(f"{c} {self.label(c)!r}".removesuffix(" ''") for c in self.numeric_columns[:20])

    def unit(self, column: int) -> str:
        return self.units[column] if self.units else ""

    def column(self, column: int, needed: Flags | None = None) -> Floats:
        """Rows that are not `needed` may have no value, which is then NaN."""
        for row in np.flatnonzero(~np.isfinite(self.values[:, column])).tolist():
            cell = self.cells[row][column] if self.cells else ""
            if needed is not None and not needed[row] and (not cell or MISSING.fullmatch(cell)):
                continue
            problem = f"{cell[:40]!r} is not a number" if cell else "the value is missing"
            raise InputError(f"{self.place(row)}, column {column}: {problem}")
        return self.values[:, column]


def read_table(data: bytes, name: str, *, least_columns: int, decimal: str | None, decimal_setting: str) -> Table:
    """Find the delimiter, the decimal mark and the header. What cannot be told is an error."""
    text = unicodedata.normalize("NFKC", decode(data, name)).translate(_PLAIN)
    lines = _LONG_CELL.sub(_on_one_line, text).split("\n")
    if is_labview(lines):
        lines = without_headers(lines, name)
    body = [
        (number, _REMARK.sub(r"\1", line))
        for number, line in enumerate(lines, 1)
        if line.strip(' \t;,|"') and not _COMMENT.match(line)
    ]
    delimiter = _find_delimiter([line for _, line in body], least_columns, decimal)
    rows = [(number, _split(line, delimiter)) for number, line in body]
    comments = [(number, _split(line, delimiter)) for number, line in enumerate(lines, 1) if _COMMENT.match(line)]
    rows = find_data(rows, comments, least_columns, name, delimiter)
    outside = [n for n, line in body if not rows[0][0] <= n <= rows[-1][0] and _ONLY_NUMBERS.fullmatch(line)]
    if len(outside) >= len(rows):
        raise InputError(f"{name}, line {outside[0]}: these numbers are not laid out as those of line {rows[0][0]} are")
    mark = decimal or find_decimal(rows, name, decimal_setting)
    width = max(len(row) for _, row in rows)
    cells = [row + [""] * (width - len(row)) for _, row in rows]
    values = np.array([[value_of(cell, mark) for cell in row] for row in cells])
    rows = rows[: before_summary(values, cells, [number for number, _ in rows])]
    width = max(len(row) for _, row in rows)
    cells, values = [row[:width] for row in cells[: len(rows)]], values[: len(rows), :width]
    if delimiter in " ," and (ragged := _first_ragged(rows)):
        raise InputError(
            f"{name}, line {ragged}: it has another number of columns than the other lines. "
            f"If commas are decimal marks, set {decimal_setting}"
        )
    if delimiter == "," and least_columns == 1 and not decimal and _may_be_decimals(body, rows):
        raise InputError(f"{name}: its commas may part two columns or be decimal marks: set {decimal_setting}")
    above = [line for line in lines[: rows[0][0] - 1] if line.strip(' \t;,|"')]
    return Table(
        name, values, cells, [number for number, _ in rows], _header(above, delimiter, width), "\n".join(above)
    )


def _on_one_line(found: re.Match[str]) -> str:
    """Later lines keep their numbers. Two stray quotes must not swallow the data between them."""
    if any(_ONLY_NUMBERS.fullmatch(line) for line in found[0].split("\n")[1:-1]):
        return found[0]
    return found[0].replace("\n", " ") + "\n" * found[0].count("\n")


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _find_delimiter(lines: list[str], least_columns: int, decimal: str | None) -> str:
    """The delimiter that leaves the largest share of cells numeric."""
    sample = lines[len(lines) // 2 :][:200]

    def merit(delimiter: str) -> float:
        if delimiter == decimal and not any('"' in line for line in sample):
            return 0.0
        total = 0.0
        for line in sample:
            cells = [cell for cell in _split(line, delimiter) if cell]
            numbers = sum(map(is_number, cells))
            if numbers >= least_columns:
                total += numbers / len(cells) + 0.1 * (delimiter in line.strip(" "))
        return total

    return max(_DELIMITERS, key=merit)


def _first_ragged(rows: list[tuple[int, list[str]]]) -> int | None:
    """With spaces or commas, a lost or added cell shifts the others into the wrong columns."""
    usual = rows[len(rows) // 2][1]
    for number, cells in rows:
        if any(map(is_number, cells[len(usual) :] + usual[len(cells) :])):
            return number
    return None


def _may_be_decimals(body: list[tuple[int, str]], rows: list[tuple[int, list[str]]]) -> bool:
    lines = dict(body)
    named = any("," in line for number, line in body if number == rows[0][0] - 1)
    return not named and all(re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*", lines[n]) for n, _ in rows)


def _header(above: list[str], delimiter: str, width: int) -> list[str]:
    """Column names from the last lines above the data; a row of units joins the names."""
    header: list[str] = []
    for line in reversed(above[-2:]):
        line = line.lstrip("#/%! ")
        cells = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line) if delimiter == " " else _split(line, delimiter)
        if not (len(cells) == width or (delimiter != " " and 1 < len(cells) < width)):
            break
        cells += [""] * (width - len(cells))
        if header and max(len(cell) for cell in ["", *header] if not re.fullmatch(r"[(\[].*[)\]]", cell)) > 9:
            break
        named = [cell for cell in header if cell.strip("-%[]()")]
        if named and not _WAVELENGTH_UNIT.fullmatch(named[0]):
            break
        header = [f"{a} {b.strip('-')}".strip() for a, b in zip(cells, header or [""] * width, strict=True)]
    return header

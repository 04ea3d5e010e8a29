"""Numeric text tables, as instruments, editors and spreadsheets save them."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from tracker.arrays import Flags, Floats
from tracker.errors import InputError
from tracker.files.labview import is_labview, without_headers
from tracker.files.summaries import data_rows
from tracker.files.text import decode

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}", re.ASCII),
}
_PLAIN = str.maketrans({"\u2212": "-", "\u2019": "'"})
_COMMENT = re.compile(r"""\s*"?(#(?!DIV/0|N/A|[A-Z]+[!?])|//|%|!)""")  # but not a spreadsheet's error
_REMARK = re.compile(r"^(\D*\d.*?)\s+#\s.*")  # after numbers, since a vendor's "Item #" may come before them
_MISSING = re.compile(r"(?i)[+-]?(nan|inf\w*|∞|n/?a|null|none|#.*|1[.,]#[a-z]+\d*)")
_UNIT = re.compile(r"\s*(\[[^]]*]|\([^)]*\)|[/,]\s*\S+|%)$")
_ONLY_NUMBERS = re.compile(r'[\s"]*[+-]?\d[\d\s.,;|"eE+-]*')
_DELIMITERS = ("\t", ";", ",", "|", " ")
_STRAY_SHARE = 0.1  # of the rows: a column with no more numbers than this holds notes, such as a part's number
LONG_ROW = 32  # numbers: so many may be a whole scan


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
        notes = _note_columns(self.cells) if self.cells else set()
        return [c for c in np.flatnonzero(np.isfinite(self.values).any(axis=0)).tolist() if c not in notes]

    def turned(self) -> "Table":
        """Its rows as columns, each named by the words that begin it. Raises InputError if a number is missing."""
        filled = np.flatnonzero(np.isfinite(self.values).any(axis=0))
        values = np.array([self.column(column) for column in range(filled[0], filled[-1] + 1)])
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
            if needed is not None and not needed[row] and (not cell or _MISSING.fullmatch(cell)):
                continue
            problem = f"{cell[:40]!r} is not a number" if cell else "the value is missing"
            raise InputError(f"{self.place(row)}, column {column}: {problem}")
        return self.values[:, column]


def read_table(data: bytes, name: str, *, least_columns: int, decimal: str | None, decimal_setting: str) -> Table:
    """Find the delimiter, the decimal mark and the header. What cannot be told is an error."""
    lines = unicodedata.normalize("NFKC", decode(data, name)).translate(_PLAIN).split("\n")
    if is_labview(lines):
        lines = without_headers(lines, name)
    body = [
        (number, _REMARK.sub(r"\1", line))
        for number, line in enumerate(lines, 1)
        if line.strip(' \t;,|"') and not _COMMENT.match(line)
    ]
    delimiter = _find_delimiter([line for _, line in body], least_columns, decimal)
    rows = [(number, _split(line, delimiter)) for number, line in body]
    rows = _data_rows(rows, least_columns, name, delimiter)
    outside = [n for n, line in body if not rows[0][0] <= n <= rows[-1][0] and _ONLY_NUMBERS.fullmatch(line)]
    if len(outside) >= len(rows):
        raise InputError(f"{name}, line {outside[0]}: these numbers are not laid out as those of line {rows[0][0]} are")
    mark = decimal or _find_decimal(rows, name, decimal_setting)
    width = max(len(row) for _, row in rows)
    cells = [row + [""] * (width - len(row)) for _, row in rows]
    values = np.array([[_value(cell, mark) for cell in row] for row in cells])
    rows = rows[: data_rows(values, cells, [number for number, _ in rows])]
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


def _note_columns(cells: list[list[str]]) -> set[int]:
    """Those in which numbers are the exception."""
    notes = set()
    for index, column in enumerate(zip_longest(*cells, fillvalue="")):
        numbers = sum(map(is_number, column))
        if 2 * numbers < len(cells):
            words = sum(bool(cell) and not _MISSING.fullmatch(cell) for cell in column) - numbers
            notes |= {index} if numbers <= max(words, _STRAY_SHARE * len(cells), 1) else set()
    return notes


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _bare(cell: str) -> str:
    return cell.removesuffix("%").strip().strip("'")


def is_number(cell: str) -> bool:
    return len(cell) < 80 and any(pattern.fullmatch(_bare(cell)) for pattern in _NUMBER.values())


def _value(cell: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(bare := _bare(cell)):
        return np.nan
    digits = re.sub("[, ']" if mark == "." else "[. ']", "", bare)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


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


def _data_rows(rows: list[tuple[int, list[str]]], least: int, name: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Drop titles and footers, but keep a damaged first or last row so that it is reported."""
    counts = [sum(map(is_number, cells)) for _, cells in rows]
    usual = max(least, int(np.median(counts[len(counts) // 2 :]))) if counts else least

    def is_data(cells: list[str], count: int) -> bool:
        filled = [cell for cell in cells if cell]
        if not filled:
            return False
        words = sum(bool(re.match(r"[^\W\d_]{2}", c)) and not _MISSING.fullmatch(c) for c in filled)
        if count >= usual:
            return words <= usual_words
        return not words and (count > 0 or bool(_MISSING.fullmatch(filled[0])))

    usual_words = sum(not is_number(c) for c in rows[len(rows) * 2 // 3][1] if c) if rows else 0
    found = [i for i, ((_, cells), count) in enumerate(zip(rows, counts, strict=True)) if is_data(cells, count)]
    if len(found) < (1 if max(counts, default=0) >= LONG_ROW else 2) or max(counts) < least:
        raise InputError(f"{name} has no table of numbers with at least {least} column(s) and two rows")

    def is_stained(index: int, neighbour: int) -> bool:
        """A row like `approx 5, 6` that touches the data."""
        if not (0 <= index < len(rows) and abs(rows[index][0] - rows[neighbour][0]) == 1 and delimiter != " "):
            return False
        cells = rows[index][1]
        return counts[index] > 0 and len(cells) == len(rows[neighbour][1]) and all(re.search(r"\d", c) for c in cells)

    first, last = found[0], found[-1]
    if delimiter != " ":
        first, last = _beside_notes([cells for _, cells in rows], first, last)
    return rows[first - is_stained(first - 1, first) : last + 1 + is_stained(last + 1, last)]


def _beside_notes(rows: list[list[str]], first: int, last: int) -> tuple[int, int]:
    """The first and last row of data, as the columns of numbers show them. A note makes its row look like a title."""
    notes = _note_columns(rows[first : last + 1])
    columns = [c for c in range(max(map(len, rows[first : last + 1]))) if c not in notes]

    def own(index: int) -> list[str]:
        return [rows[index][c] if c < len(rows[index]) else "" for c in columns] if 0 <= index < len(rows) else []

    def is_whole(index: int) -> bool:
        return bool(own(index)) and all(map(is_number, own(index)))

    while first < last and not any(own(first)):
        first += 1
    while last > first and not any(own(last)):
        last -= 1
    top, bottom = first, last
    while is_whole(top - 1):
        top -= 1
    while is_whole(bottom + 1):
        bottom += 1
    # With no header over them or other notes among them, such rows may be an instrument's settings.
    headed = any(own(top - 1)) and not any(map(is_number, own(top - 1)))
    first = top if headed else first
    noted = any(cell for row in rows[first : last + 1] for c, cell in enumerate(row) if c not in columns)
    return first, bottom if noted else last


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


def _find_decimal(rows: list[tuple[int, list[str]]], name: str, setting: str) -> str:
    only: dict[str, tuple[int, str]] = {}
    doubtful = None
    for number, cells in rows:
        for cell in cells:
            if "," in cell or "." in cell:
                fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_bare(cell))]
                if len(fits) == 1:
                    only.setdefault(fits[0], (number, cell))
                elif fits and "," in cell:
                    doubtful = doubtful or (number, cell)
    if len(only) == 2:
        raise InputError(
            f"{name} mixes decimal marks: {only['.'][1]!r} on line {only['.'][0]}, "
            f"and {only[','][1]!r} on line {only[','][0]}"
        )
    if doubtful and not only:
        raise InputError(
            f"{name}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or thousands: set {setting}"
        )
    return next(iter(only), ".")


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
        if header and not re.fullmatch(r"(?i)[(\[]?(nm|[uµμ]m|[aå]|angstroms?)[)\]]?", next(filter(None, header), "")):
            break
        header = [f"{a} {b}".strip() for a, b in zip(cells, header or [""] * width, strict=True)]
    return header

"""Where a table's data lie, among its titles, notes and footers."""

import re
from itertools import zip_longest

import numpy as np

from tracker.errors import InputError
from tracker.files.cells import MISSING, is_number

_STRAY_SHARE = 0.1  # of the rows: a column with no more numbers than this holds notes, such as a part's number
LONG_ROW = 32  # numbers: so many may be a whole scan

Row = tuple[int, list[str]]  # its line's number, and its cells


def note_columns(cells: list[list[str]]) -> set[int]:
    """Those in which numbers are the exception."""
    notes = set()
    for index, column in enumerate(zip_longest(*cells, fillvalue="")):
        numbers = sum(map(is_number, column))
        if 2 * numbers < len(cells):
            words = sum(bool(cell) and not MISSING.fullmatch(cell) for cell in column) - numbers
            notes |= {index} if numbers <= max(words, _STRAY_SHARE * len(cells), 1) else set()
    return notes


def find_data(rows: list[Row], comments: list[Row], least: int, name: str, delimiter: str) -> list[Row]:
    """Drop titles and footers, but keep a damaged first or last row so that it is reported."""
    counts = [sum(map(is_number, cells)) for _, cells in rows]
    usual = max(least, int(np.median(counts[len(counts) // 2 :]))) if counts else least

    def is_data(cells: list[str], count: int) -> bool:
        filled = [cell for cell in cells if cell]
        if not filled:
            return False
        words = sum(bool(re.match(r"[^\W\d_]{2}", c)) and not MISSING.fullmatch(c) for c in filled)
        if count >= LONG_ROW and 2 * count > usual and len(rows) < LONG_ROW:  # a whole channel, however damaged
            return True
        if count >= usual:
            return words <= usual_words
        return not words and (count > 0 or bool(MISSING.fullmatch(filled[0])))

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
        comment_over = {number + 1: cells for number, cells in comments}
        over = [comment_over.get(number, []) for number, _ in rows]
        first, last = _beside_notes([cells for _, cells in rows], over, first, last)
    return rows[first - is_stained(first - 1, first) : last + 1 + is_stained(last + 1, last)]


def _beside_notes(rows: list[list[str]], comments: list[list[str]], first: int, last: int) -> tuple[int, int]:
    """The first and last row of data, as the columns of numbers show them. A note makes its row look like a title.

    `comments` has the one just over each row, since a header may be written as one, or begin with a % of its own.
    """
    notes = note_columns(rows[first : last + 1])
    columns = [c for c in range(max(map(len, rows[first : last + 1]))) if c not in notes]

    def own(index: int) -> list[str]:
        return [rows[index][c] if c < len(rows[index]) else "" for c in columns] if 0 <= index < len(rows) else []

    def is_whole(index: int) -> bool:
        return bool(own(index)) and all(map(is_number, own(index)))

    def is_noted(index: int) -> bool:
        """Damaged data, which must be reported."""
        cells = own(index)
        has_note = bool(cells) and any(cell for c, cell in enumerate(rows[index]) if c not in columns)
        return has_note and 2 * sum(map(is_number, cells)) >= len(cells) and not cells[0][:2].isalpha()

    while first < last and not any(own(first)):
        first += 1
    while last > first and not any(own(last)):
        last -= 1
    top, bottom = first, last
    while is_whole(top - 1) or is_noted(top - 1):
        top -= 1
    while is_whole(bottom + 1):
        bottom += 1
    # With no header over them or other notes among them, such rows may be an instrument's settings.
    header = comments[top] if len(comments[top]) == len(rows[top]) else own(top - 1)
    first = top if any(header) and not any(map(is_number, header)) else first
    noted = any(cell for row in rows[first : last + 1] for c, cell in enumerate(row) if c not in columns)
    return first, bottom if noted else last

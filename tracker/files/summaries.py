"""Rows that a spreadsheet's user has added under the data, such as a mean or a total."""

import re
import warnings

import numpy as np

from tracker.arrays import Floats

LABEL = re.compile(
    r"(?i)(grand |column )?(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|peak|count|n|rms|σ|var(iance)?|sd"
    r"|std\w*|st\.? ?dev\w*|standard \w+|summary|statistics|summe|gesamt|mittelwert|moyenne|somme|media|promedio)s?\b"
)
MOST_ROWS, _LEAST_DATA = 20, 2
_ROUNDING = 1e-3  # of a statistic, beyond its last digit: the rows above may be rounded too


def before_summary(values: Floats, cells: list[list[str]], lines: list[int]) -> int:
    """How many rows come before the summary. `values` is [row, column], and NaN where a cell is no number.

    A summary's first row shows two of three signs, and each later one shows one, or is named. One sign alone may be a
    remark beside a measurement, or a damaged row, which must be reported. A total is unmistakable, and counts twice.
    """
    usual = np.isfinite(values).mean(axis=0) > 0.5
    labelled = [any(LABEL.match(cell) for cell in row) for row in cells[-MOST_ROWS:]]

    def signs(row: int, first: int) -> int:
        named, above = labelled[row - len(cells)], values[:first]
        apart = lines[row] > lines[row - 1] + 1 or not np.isfinite(values[row, usual]).all()
        is_total, *others = (_equals(values[row], cells[row], each) for each in _statistics(above, named))
        return int(named) + apart + max(is_total * (1 + (first > _LEAST_DATA + 1)), any(others))

    def is_titled(row: int) -> bool:
        """By words beside it, or by a heading over it. Words among numbers there may be mere damage."""
        is_heading = labelled[row - 1 - len(cells)] or not np.isfinite(values[row - 1]).any()
        return _has_words(cells[row]) or (is_heading and _has_words(cells[row - 1]))

    for first in range(max(len(cells) - MOST_ROWS, _LEAST_DATA), len(cells)):
        later = (signs(row, first) or is_titled(row) for row in range(first + 1, len(cells)))
        if signs(first, first) >= 2 and all(later):
            return first
    return len(cells)


def _has_words(row: list[str]) -> bool:
    return any(re.match(r"[^\W\d]", cell) for cell in row)


def _statistics(above: Floats, named: bool) -> list[Floats]:
    """The total first. A measurement may well equal an extreme, so those count only under their name."""
    with warnings.catch_warnings(action="ignore"):  # about columns with no numbers
        found = [np.nansum(above, 0), np.nanmean(above, 0), np.nanstd(above, 0), np.nanstd(above, 0, ddof=1)]
        if named:
            found += [np.nanmin(above, 0), np.nanmax(above, 0), np.nanmedian(above, 0), np.isfinite(above).sum(0)]
    return found


def _equals(row: Floats, cells: list[str], statistic: Floats) -> bool:
    """In every column that has a number, to the digits that are written."""
    known = np.flatnonzero(np.isfinite(row))
    return bool(statistic[known].any()) and all(
        abs(row[c] - statistic[c]) <= _last_digit(cells[c]) / 2 + _ROUNDING * abs(statistic[c]) for c in known
    )


def _last_digit(cell: str) -> float:
    decimals = re.search(r"[.,](\d+)\s*%?$", cell)
    return 10.0 ** -len(decimals[1]) if decimals else 0.0

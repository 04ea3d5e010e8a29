"""Numbers as people write them."""

import re

import numpy as np

from tracker.errors import InputError

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}", re.ASCII),
}
MISSING = re.compile(r"(?i)[+-]?(nan|inf\w*|∞|n/?a|null|none|#.*|1[.,]#[a-z]+\d*)")


def _bare(cell: str) -> str:
    return cell.removesuffix("%").strip().strip("'")


def is_number(cell: str) -> bool:
    return len(cell) < 80 and any(pattern.fullmatch(_bare(cell)) for pattern in _NUMBER.values())


def value_of(cell: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(bare := _bare(cell)):
        return np.nan
    digits = re.sub("[, ']" if mark == "." else "[. ']", "", bare)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def find_decimal(rows: list[tuple[int, list[str]]], name: str, setting: str) -> str:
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

"""LabVIEW measurement files, whose headers hold rows of numbers too."""

import re

from tracker.errors import InputError


def is_labview(lines: list[str]) -> bool:
    return lines[0].startswith("LabVIEW Measurement")


def without_headers(lines: list[str], name: str) -> list[str]:
    """Only the data, under one row of names, and with no comments. Every line keeps its number."""
    delimiter = lines[0].removeprefix("LabVIEW Measurement")[:1] or "\t"
    kept, in_header, columns = [], True, None
    for number, line in enumerate(lines, 1):
        cells = line.split(delimiter)
        in_header |= bool(re.match(r"Channels|Notes|\*\*\*Start_Special", line))  # each segment may have its own
        repeated = cells[0] == "X_Value" and columns is not None
        if cells[0] == "X_Value":
            in_header, columns = False, cells.index("Comment") if "Comment" in cells else len(cells)
        if in_header and re.match(r"[\s,]*[+-]?\d", line):
            raise InputError(f"{name}, line {number}: these numbers are within a LabVIEW header, which does not end")
        kept.append("" if in_header or repeated else delimiter.join(cells[:columns]))
        in_header &= not line.startswith("***End_")
    return kept

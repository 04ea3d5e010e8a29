"""LabVIEW measurement files, whose headers hold rows of numbers too."""

import re


def is_labview(lines: list[str]) -> bool:
    return lines[0].startswith("LabVIEW Measurement")


def without_headers(lines: list[str]) -> list[str]:
    """Only the data, under one row of names, and with no comments. Every line keeps its number."""
    delimiter = lines[0].removeprefix("LabVIEW Measurement")[:1] or "\t"
    kept, in_header, columns = [], True, None
    for line in lines:
        cells = line.split(delimiter)
        in_header |= bool(re.match(r"Channels|Notes|\*\*\*Start_Special", line))  # each segment may have its own
        repeated = cells[0] == "X_Value" and columns is not None
        if cells[0] == "X_Value":
            in_header, columns = False, cells.index("Comment") if "Comment" in cells else len(cells)
        kept.append("" if in_header or repeated else delimiter.join(cells[:columns]))
        in_header &= not line.startswith("***End_")
    return kept

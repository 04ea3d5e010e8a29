"""A shortcut for frames that differ from an earlier one only in their numbers and counts.

A camera sends the same keys in the same order each time, so one `struct` call can stand in for msgpack's
parser and most of the checks, all of which are on the way to the correction.
"""

import math
import struct
from operator import itemgetter
from typing import Any

from tracker.protocol import wire

_NUMBERS = {
    0xCA: "f",
    0xCB: "d",
    0xCC: "B",
    0xCD: "H",
    0xCE: "I",
    0xCF: "Q",
    0xD0: "b",
    0xD1: "h",
    0xD2: "i",
    0xD3: "q",
}
_READ = ("stroke", "bin", "t_ns", "counts", "delay_line_nm", "feedforward_nm")
_CHECKED = ("v", "dtype", "shape")
DEFAULTS = (0, math.nan)  # bin, and either length


class Layout:
    """Made from a valid frame. Another of the same length fits if `fixed(fields) == expected`."""

    def __init__(self, data: bytes, frame: dict[str, Any]) -> None:
        """Raises ValueError for a frame that needs the parser."""
        codes: list[str] = []  # fixed bytes and a value, in turn
        places = {"bin": -2, "delay_line_nm": -1, "feedforward_nm": -1}  # in the defaults that follow the fields
        done = 0
        if len(spans := wire.spans(data)) != len(frame):
            raise ValueError("a key is repeated, or is no string")
        for (key, value), (_, start, end) in zip(frame.items(), spans, strict=True):
            if key == "counts" and isinstance(value, bytes):
                start, code = end - len(value), f"{len(value)}s"
            elif key not in _CHECKED and data[start] in _NUMBERS:
                start, code = start + 1, _NUMBERS[data[start]]
            elif key in ("stroke", "bin") and data[start] < 0x80:
                code = "b"  # any byte that is no small integer reads as negative
            elif key in _READ and value is not None:
                raise ValueError(f"{key} has no fixed width")
            else:
                continue
            places[key] = len(codes) + 1
            codes += [f"{start - done}s", code]
            done = end
        self.fields = struct.Struct(f">{''.join(codes)}{len(data) - done}s").unpack
        self.fixed = itemgetter(*range(0, len(codes) + 1, 2))
        self.expected = self.fixed(self.fields(data))
        self.values = itemgetter(*(places[key] for key in _READ))

"""A shortcut for frames that differ from an earlier one only in their numbers and counts.

A camera sends the same keys in the same order each time, so one kernel can stand in for msgpack's parser and
most of the checks, all of which are on the way to the correction.
"""

import math
from typing import Any

import numpy as np

from tracker import limits
from tracker.arrays import Array
from tracker.jit.compiler import entry, kernel
from tracker.jit.parts import Part
from tracker.protocol import wire
from tracker.protocol.staging import Staging, take_counts

LAST_STROKE = 2**62
# The markers of msgpack's numbers run from FLOAT_32 to INT_64. The low two bits of each give its size.
_FLOAT_32, _FLOAT_64, _UINT_8, _UINT_64, _INT_64 = 0xCA, 0xCB, 0xCC, 0xCF, 0xD3
_TOP_BIT = 0x80  # clear in a small integer, which has no marker
_NUMBERS = ("stroke", "bin", "t_ns", "delay_line_nm", "feedforward_nm")
_CHECKED = ("v", "dtype", "shape")


class Layout(Part):
    """Made from a valid frame. Another of the same length fits if it has the same fixed bits."""

    staging: Staging
    mask: Array  # the fixed bits of each byte, without the counts
    expected: Array  # and their values
    # Where each value begins, or 0 if there is none.
    counts: int
    stroke: int
    bin: int
    t_ns: int
    delay_line_nm: int
    feedforward_nm: int
    last_bin: int  # at which a frame may begin

    def __init__(self, data: bytes, frame: dict[str, Any], staging: Staging, last_bin: int) -> None:
        """Raises ValueError for a frame that needs the parser."""
        if len(spans := wire.spans(data)) != len(frame):
            raise ValueError("a key is repeated, or is no string")
        mask, expected = np.full(len(data), 0xFF, np.uint8), np.frombuffer(data, np.uint8).copy()
        for (key, value), (_, start, end) in zip(frame.items(), spans, strict=True):
            if key == "counts":
                self.counts = end - len(value)
            elif key not in _CHECKED and _FLOAT_32 <= data[start] <= _INT_64:
                mask[start + 1 : end] = 0
                if key in _NUMBERS and data[start] == _UINT_64:  # a kernel's integers are signed
                    mask[start + 1], expected[start + 1] = _TOP_BIT, 0
            elif key in _NUMBERS and data[start] < _TOP_BIT:
                mask[start] = _TOP_BIT
            elif key in _NUMBERS and value is not None:
                raise ValueError(f"{key} has no fixed width")
            if key in _NUMBERS and value is not None:
                setattr(self, key, start)
        counts = slice(self.counts, self.counts + len(staging.bytes))
        self.mask, self.expected = np.delete(mask, counts), np.delete(expected & mask, counts)
        self.staging, self.last_bin = staging, last_bin


@entry
def decode(layout: Layout, data: bytes, furthest_nm: float) -> tuple[bool, int, int, int, float, float]:
    """Whether the frame fits and is sound, and then its stroke, bin, t_ns, metrology and feed-forward.

    The frame must have the layout's length. Its counts are left in the staging.
    """
    size, differences = len(layout.staging.bytes), 0
    for n in range(len(layout.mask)):
        differences |= (data[n + size * (n >= layout.counts)] & layout.mask[n]) ^ layout.expected[n]
    if differences:
        return False, 0, 0, 0, 0.0, 0.0
    stroke, first = _integer(data, layout.stroke), _integer(data, layout.bin) if layout.bin else 0
    metrology_nm, fed_nm = _length(data, layout.delay_line_nm), _length(data, layout.feedforward_nm)
    sound = (
        0 <= stroke < LAST_STROKE
        and 0 <= first <= layout.last_bin
        and (layout.delay_line_nm == 0 or abs(metrology_nm) <= furthest_nm)
        and (layout.feedforward_nm == 0 or abs(fed_nm) <= limits.FEEDFORWARD_NM)
        and take_counts(layout.staging, data, layout.counts)
    )
    return sound, stroke, first, _integer(data, layout.t_ns), metrology_nm, fed_nm


@kernel
def _integer(data: bytes, at: int) -> int:
    """The number whose marker is there. A float gives its bits."""
    marker = data[at]
    if marker < _TOP_BIT:
        return marker
    value = data[at + 1] - 256 * (data[at + 1] >= _TOP_BIT and not _UINT_8 <= marker <= _UINT_64)
    for n in range(1, 1 << (marker & 3)):
        value = value * 256 + data[at + 1 + n]
    return value


@kernel
def _length(data: bytes, at: int) -> float:
    if at == 0:
        return math.nan
    bits = _integer(data, at)
    if data[at] == _FLOAT_32:
        return float(np.int32(bits).view(np.float32))
    return float(np.int64(bits).view(np.float64)) if data[at] == _FLOAT_64 else float(bits)

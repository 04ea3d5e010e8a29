"""The header of an ImageStreamIO stream, as the C library lays it out on x86-64."""

import math
import struct
from typing import NamedTuple

import numpy as np

from tracker import limits
from tracker.errors import InputError

HEADER_BYTES = 384
# By version: where cnt0 is, and where the pixels begin.
_PLACES = {b"2.00": (264, 384), b"1.04": (264, 384), b"0.0.01": (240, 336), b"xaosim": (240, 336)}
_TYPES = {1: "|u1", 2: "|i1", 3: "<u2", 4: "<i2", 5: "<u4", 6: "<i4", 7: "<u8", 8: "<i8", 9: "<f4", 10: "<f8"}
_GEOMETRY = struct.Struct("<32s80xB3x3IQB")  # version, naxis, sizes, elements, datatype
_COUNTERS = struct.Struct("<QQ8xB")  # cnt0, cnt1, write flag


class Layout(NamedTuple):
    shape: tuple[int, ...]  # of one image, slowest axis first
    slices: int  # of a ring, or 1
    dtype: str
    counters_at: int
    pixels_at: int

    @property
    def image_bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def file_bytes(self) -> int:
        """At the least."""
        return self.pixels_at + self.slices * self.image_bytes

    def counters(self, header: bytes) -> tuple[int, int, int]:
        """Images written so far, the last slice written, and whether one is being written."""
        return _COUNTERS.unpack_from(header, self.counters_at)


def geometry(header: bytes) -> bytes:
    """The part that stays the same while a stream lives."""
    return header[: _GEOMETRY.size]


def read_layout(header: bytes, name: object) -> Layout | None:
    """None while the writer is still making it. Raises InputError for a layout that is not known."""
    if len(header) < min(start for _, start in _PLACES.values()):
        return None
    version, axes, *sizes, elements, datatype = _GEOMETRY.unpack_from(header)
    version, sizes = version.partition(b"\0")[0].rstrip(b" "), sizes[:axes]
    if not version and not any(geometry(header)):
        return None
    if version not in _PLACES:
        known = ", ".join(known.decode() for known in _PLACES)
        raise InputError(f"{name} has the ImageStreamIO version {repr(version)[1:]}, and the known layouts are {known}")
    if not 1 <= axes <= 3 or 0 in sizes or math.prod(sizes) != elements:
        raise InputError(f"{name} does not have the layout of its version: {axes} axes, {sizes}, {elements} elements")
    if datatype not in _TYPES:
        raise InputError(f"{name} has datatype {datatype}, and only 1 to 10, the integers and floats, are read")
    layout = Layout(tuple(sizes[:2][::-1]), sizes[2] if axes == 3 else 1, _TYPES[datatype], *_PLACES[version])
    if layout.image_bytes > limits.FRAME_BYTES:
        raise InputError(f"{name} has images of {layout.image_bytes} bytes, and a frame holds {limits.FRAME_BYTES}")
    return layout

"""Where an ImageStreamIO stream is, and how the C library lays it out on x86-64."""

import math
import os
import struct
from pathlib import Path
from typing import NamedTuple

from tracker import limits
from tracker.errors import InputError

SCHEME, SUFFIX = "shm://", ".im.shm"
TYPES = {1: "|u1", 2: "|i1", 3: "<u2", 4: "<i2", 5: "<u4", 6: "<i4", 7: "<u8", 8: "<i8", 9: "<f4", 10: "<f8"}
HEADER_BYTES, KEYWORD_BYTES, SEMAPHORE_BYTES, TIME_BYTES = 384, 128, 32, 16
IDENTITY_BYTES = 168  # up to the time of creation: this much stays the same while a stream lives
TIME_AT = 184  # when the newest image was taken, and then when it was written
MATRIX, RING, TIMED_RING = 0x2, 0x1, 0x20001  # values of `imagetype`
GEOMETRY = struct.Struct("<32s80sB3x3IQB7xQ")  # version, name, naxis, sizes, elements, datatype, imagetype
_KIND_BITS = 0xF000F
_TRACE_BYTES, _HISTORY_BYTES = 64, 48  # of one process's trace, and of one entry in the library's own ring
DAO_BYTES = 4112  # that a build with DAO_COMPAT adds to the header
_SHIFTED_SIZE_AT = 328  # a build with a write history has the pixels' size here, and not 16 bytes before


class Dialect(NamedTuple):
    """The places that differ between versions."""

    shared: int
    location: int | None
    semaphores: int
    counters: int  # cnt0, cnt1, cnt2, the write flag, and the count of keywords
    pixels: int
    own_semaphores: bool = False  # they are in the file, and not named

    @property
    def flag(self) -> int:
        return self.counters + 24


CURRENT = Dialect(224, 240, 258, 264, 384, own_semaphores=True)
_OLD = Dialect(216, 217, 234, 240, 336)
_DIALECTS = {
    b"2.00": CURRENT,
    b"1.04": CURRENT._replace(own_semaphores=False),
    b"0.0.01": _OLD,
    b"xaosim": _OLD._replace(location=None),  # it leaves that at 0
}


class NotReady(Exception):
    """The writer has not finished making the stream."""


class Layout(NamedTuple):
    shape: tuple[int, ...]  # slowest axis first. That of a ring is its slices
    dtype: str
    imagetype: int
    dialect: Dialect
    pixels_at: int
    keywords: int
    semaphores: int
    traces: int

    @property
    def is_ring(self) -> bool:
        """By its own word. Many rings do not say so."""
        return len(self.shape) == 3 and bool(self.imagetype & RING)

    @property
    def is_dao(self) -> bool:
        return self.pixels_at > self.dialect.pixels

    @property
    def pixel_bytes(self) -> int:
        return math.prod(self.shape) * int(self.dtype[2])

    @property
    def keywords_at(self) -> int:
        return self.pixels_at + _padded(self.pixel_bytes)

    @property
    def semaphores_at(self) -> int:
        return self.keywords_at + self.keywords * KEYWORD_BYTES

    @property
    def readers_at(self) -> int:
        """The process that waits on each semaphore."""
        return self.semaphores_at + (self.semaphores + 1) * SEMAPHORE_BYTES * self.dialect.own_semaphores

    @property
    def timed_slices(self) -> int:
        """How many have a time and a count of their own."""
        timed = self.is_ring and self.imagetype & _KIND_BITS == TIMED_RING and self.dialect.own_semaphores
        return self.shape[0] * timed

    @property
    def times_at(self) -> int:
        return self.readers_at + 4 * _padded(4 * self.semaphores) + self.traces * _TRACE_BYTES

    @property
    def counts_at(self) -> int:
        return self.times_at + 2 * self.timed_slices * TIME_BYTES

    @property
    def file_bytes(self) -> int:
        """In version 2.00, without a ring of the library's own."""
        return self.counts_at + 8 * self.timed_slices


def _padded(size: int) -> int:
    return -(-size // 8) * 8


def is_stream(endpoint: str) -> bool:
    return endpoint.startswith(SCHEME)


def stream_path(name: str) -> Path:
    """From a name, a path, or an endpoint with either."""
    name = name.removeprefix(SCHEME)
    if "/" in name or (name.endswith(SUFFIX) and os.path.exists(name)):
        return Path(name)
    folder = os.environ.get("MILK_SHM_DIR") or ("/milk/shm" if os.path.isdir("/milk/shm") else "/tmp")
    return Path(folder, name.removesuffix(SUFFIX) + SUFFIX)


def read_layout(header: bytes, file_bytes: int, name: object) -> Layout:
    """Raises NotReady, or InputError for a stream that would be misread."""
    if len(header) < _OLD.pixels or not header[0]:  # the library writes the version last
        raise NotReady
    version, _, axes, *sizes, elements, datatype, imagetype = GEOMETRY.unpack_from(header)
    version, sizes, header = version.partition(b"\0")[0].rstrip(b" "), sizes[:axes], header.ljust(HEADER_BYTES, b"\0")
    if (dialect := _DIALECTS.get(version)) is None:
        if any(known.startswith(version) for known in _DIALECTS):
            raise NotReady
        known = ", ".join(known.decode() for known in _DIALECTS)
        raise InputError(f"{name} has the ImageStreamIO version {repr(version)[1:]}, and the known layouts are {known}")
    if not 1 <= axes <= 3 or 0 in sizes or math.prod(sizes) != elements:
        raise InputError(f"{name} does not have the layout of its version: {axes} axes, {sizes}, {elements} elements")
    if datatype not in TYPES:
        raise InputError(f"{name} has datatype {datatype}, and only 1 to 10, the integers and floats, are read")
    # A writer that fills in neither this nor `shared` does not mean GPU 0.
    if dialect.location and 1 - bool(header[dialect.shared]) <= header[dialect.location] < 0x80:
        raise InputError(
            f"{name} has its pixels on GPU {header[dialect.location]}: have the writer use the CPU's memory"
        )
    semaphores, traces = struct.unpack_from("<HH", header, dialect.semaphores)
    keywords, history = struct.unpack_from("<HI", header, dialect.flag + 2)
    layout = Layout(
        tuple(sizes[::-1]), TYPES[datatype], imagetype, dialect, dialect.pixels, keywords, semaphores, traces
    )
    check_size(layout.pixel_bytes // math.prod(sizes[2:]), name)
    if file_bytes < layout.pixels_at + layout.pixel_bytes:
        raise NotReady
    if not dialect.own_semaphores:
        return layout
    # Builds with other options have the same version, and their pixels elsewhere.
    spare = file_bytes - layout.file_bytes - history * _HISTORY_BYTES - _padded(history * layout.pixel_bytes)
    if spare > DAO_BYTES or struct.unpack_from("<Q", header, _SHIFTED_SIZE_AT)[0] == layout.pixel_bytes:
        raise InputError(
            f"{name} is {spare} bytes longer than its header says, so its pixels cannot be found: "
            "build the writer's ImageStreamIO with no option but DAO_COMPAT"
        )
    return layout._replace(pixels_at=layout.pixels_at + DAO_BYTES) if spare == DAO_BYTES else layout


def check_size(image_bytes: int, name: object) -> None:
    if image_bytes > limits.FRAME_BYTES:
        raise InputError(f"{name} has images of {image_bytes} bytes, and a frame holds {limits.FRAME_BYTES}")

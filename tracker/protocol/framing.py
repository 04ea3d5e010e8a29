"""Making frames of bare images."""

import math
import struct

import msgpack

from tracker.errors import InputError
from tracker.protocol import wire
from tracker.shapes import squeezed

_UINT_8, _UINT_64, _BIN_32 = b"\xcc", b"\xcf", b"\xc6"  # msgpack's markers


def exposures_in(image: tuple[int, ...], stroke: tuple[int, ...], name: object) -> int:
    """An image is a whole stroke or one exposure, and may have all its axes but the last in one. Raises InputError."""
    for shape in (stroke, (1, *stroke[1:])):
        if squeezed(image) in (squeezed(shape), squeezed((math.prod(shape[:-1]), shape[-1]))):
            return shape[0]
    raise InputError(
        f"{name} has images of {list(image)}, and the configuration needs {list(stroke[1:])}: "
        "set detector.pixel_map, or instrument.channels"
    )


class Framer:
    """For frames of one type and shape. Their numbers have a fixed width, so they all have one layout."""

    def __init__(self, dtype: str, shape: tuple[int, ...]) -> None:
        size, pack = math.prod(shape) * int(dtype[2:]), msgpack.Packer().pack
        fixed = b"".join(map(pack, ("v", wire.VERSION, "dtype", dtype, "shape", shape)))
        self._keys = (
            msgpack.Packer().pack_map_header(7) + fixed + pack("stroke") + _UINT_64,
            pack("bin") + _UINT_8,
            pack("t_ns") + _UINT_64,
            pack("counts") + _BIN_32 + size.to_bytes(4),
        )
        self._pack = struct.Struct(">{}sQ{}sB{}sQ{}s{}s".format(*map(len, self._keys), size)).pack

    def frame(self, stroke: int, first_bin: int, t_ns: int, pixels: bytes) -> bytes:
        a, b, c, d = self._keys
        return self._pack(a, stroke, b, first_bin, c, t_ns, d, pixels)

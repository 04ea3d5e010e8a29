"""Checking and decoding one frame."""

import contextlib
import math
import reprlib
from typing import Any

import numpy as np

from tracker import limits
from tracker.arrays import Array, Floats
from tracker.config.schema import Config
from tracker.jit.compiler import bind
from tracker.jit.handles import handle
from tracker.protocol import wire
from tracker.protocol.frame_layout import LAST_STROKE, Layout, decode
from tracker.protocol.staging import Staging, plausible, take_counts

_LAYOUTS = 16
_CODES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", np.dtype(np.longdouble).str[1:])
_TYPES = frozenset(order + code for code in _CODES for order in ("<", ">", "=", "|", ""))
_ABSURD = "counts", "a count is not finite, or is beyond any camera's range"

# Stroke, first bin, t_ns, counts [bin, channel], metrology or NaN, the counts' full scale, and feed-forward or NaN.
Frame = tuple[int, int, int, Array, Any, float, Any]


class BadFrame(Exception):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class FrameReader:
    """The counts that it returns stay valid until the next `read`. Only images keep the camera's type."""

    def __init__(self, config: Config, images: tuple[int, ...] | None = None) -> None:
        """`images` is the shape of a stroke's, if the camera sends any. Their pixels are checked as they are summed."""
        self.shape, self._whole = images or config.shape, None if images else np.zeros(config.shape)
        self.bins, self._row_shape, self._wanted = self.shape[0], self.shape[1:], config.describe_shape()
        if images:
            self._wanted = f"{images[0]} images of {list(images[1:])}, as detector.pixel_map has it"
        self._lines = config.telescope_count if config.is_array else None
        self.furthest_nm = furthest_metrology_nm(config)
        self._staging = self._stage("<u2", self.bins)
        self._decode, self._take_counts, self._plausible = (
            bind(decode, handle(Layout(b"\x80", {}, self._staging, 0)), b"", 0.0),
            bind(take_counts, handle(self._staging), b"", 0),
            bind(plausible, self._staging.floats),
        )
        self._layouts: dict[int, tuple[Layout, Staging]] = {}  # by the frame's length
        self._parsed = 0

    def read(self, data: bytes) -> Frame:
        """Raises BadFrame."""
        sound = False
        if known := self._layouts.get(len(data)):
            layout, staging = known
            sound, number, first, t_ns, metrology_nm, fed_nm = self._decode(layout, data, self.furthest_nm)
        if not sound:  # the long way says what is wrong
            number, first, t_ns, metrology_nm, fed_nm, staging = self._parse(data)
        if staging.needs_cast:
            staging.counts[...] = staging.as_sent
            if not self._plausible(staging.floats):
                raise BadFrame(*_ABSURD)
        return number, first, t_ns, staging.counts, metrology_nm, staging.full_scale, fed_nm

    def deliver_to(self, counts: Floats) -> None:
        """Put a whole stroke's samples in this contiguous array from now on, where they are wanted."""
        if self._whole is not None:
            self._whole = counts
            self._staging = self._stage(*self._staging.kind)
            self.forget_layouts()

    def _stage(self, name: str, rows: int) -> Staging:
        shape = rows, *self._row_shape
        return Staging(name, shape, self._whole if self._whole is None or rows == self.bins else np.zeros(shape))

    def forget_layouts(self) -> None:
        self._layouts.clear()
        self._parsed = 0

    def _parse(self, data: bytes) -> tuple[int, int, int, Any, Any, Staging]:
        if len(data) > limits.FRAME_BYTES:
            raise BadFrame("oversize", f"{len(data)} bytes, where the limit is {limits.FRAME_BYTES}")
        frame = wire.unpack(data)
        if frame is None:
            raise BadFrame("malformed", "not a msgpack map")
        if frame.get("v") != wire.VERSION:
            raise BadFrame("version", f"v is {reprlib.repr(frame.get('v'))}, not {wire.VERSION}")
        try:
            number, t_ns, name, shape, raw = (
                frame["stroke"],
                frame["t_ns"],
                frame["dtype"],
                frame["shape"],
                frame["counts"],
            )
        except KeyError as error:
            raise BadFrame("malformed", f"no {error} key") from None
        first = frame.get("bin", 0)
        if not (type(number) is type(t_ns) is type(first) is int and type(raw) is bytes and 0 <= number < LAST_STROKE):
            raise BadFrame("malformed", "stroke, bin and t_ns must be integers, with stroke ≥ 0, and counts bytes")
        if type(name) is not str or name not in _TYPES:
            raise BadFrame("dtype", f"{reprlib.repr(name)} is no integer or float type string")
        rows, odd = divmod(len(raw), np.dtype(name).itemsize * math.prod(self._row_shape))
        if odd or not rows or shape != [rows, *self._row_shape] or not 0 <= first <= self.bins - rows:
            raise BadFrame(
                "shape",
                f"shape {reprlib.repr(shape)} at bin {first}, with {len(raw)} bytes of {name}, "
                f"does not fit {self._wanted}",
            )
        metrology_nm, fed_nm = self.delay_line_nm(frame), self.feedforward_nm(frame)
        if self._staging.kind != (name, rows):
            self._staging = self._stage(name, rows)
        if not self._take_counts(handle(self._staging), raw, 0):
            raise BadFrame(*_ABSURD)
        if list not in (type(metrology_nm), type(fed_nm)):  # lists need the parser
            self._remember(data, frame)
        return number, first, t_ns, metrology_nm, fed_nm, self._staging

    def delay_line_nm(self, frame: dict[str, Any]) -> Any:
        return self._length(frame, "delay_line_nm", self.furthest_nm)

    def feedforward_nm(self, frame: dict[str, Any]) -> Any:
        return self._length(frame, "feedforward_nm", limits.FEEDFORWARD_NM)

    def _length(self, frame: dict[str, Any], key: str, most_nm: float) -> Any:
        if (value := frame.get(key)) is None:
            return math.nan
        if self._lines is None and type(value) in (float, int) and abs(value) <= most_nm:
            return float(value)
        listed = type(value) is list and len(value) == self._lines  # a line with no value of its own has nil
        if listed and all(part is None or (type(part) in (float, int) and abs(part) <= most_nm) for part in value):
            return [math.nan if part is None else part for part in value] if None in value else value
        wanted = f", and must be a list of {self._lines} lengths" if self._lines else ""
        raise BadFrame("metrology", f"{key} is {reprlib.repr(value)}{wanted}")

    def _remember(self, data: bytes, frame: dict[str, Any]) -> None:
        """Only now and then after the first few, in case no two frames are alike."""
        self._parsed += 1
        if len(frame) <= 32 and (self._parsed <= _LAYOUTS or self._parsed % 64 == 0):
            if len(self._layouts) >= _LAYOUTS:
                self._layouts.clear()
            with contextlib.suppress(ValueError):
                layout = Layout(data, frame, self._staging, self.bins - len(self._staging.counts))
                self._layouts[len(data)] = handle(layout), self._staging


def furthest_metrology_nm(config: Config) -> float:
    return 2 * config.control.limit_nm + 1e5

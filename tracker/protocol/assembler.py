"""Joining frames into strokes."""

import math
from typing import Any

import numpy as np

from tracker.arrays import Array
from tracker.config.schema import Config
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame, FrameReader
from tracker.protocol.images import UNUSABLE_ADU, ImageSummer
from tracker.protocol.numbering import Numbering, follows
from tracker.protocol.pixel_map import PixelMap
from tracker.protocol.strokes import Stroke


class Assembler:
    """A rejected frame changes nothing. A stroke's counts stay valid until the next `add`."""

    def __init__(self, config: Config, counters: Counters, pixels: PixelMap | None = None, raw: bool = False) -> None:
        """With a pixel map the frames are images, which are summed unless they are wanted `raw`."""
        self.counters, self.reader = counters, FrameReader(config, pixels.shape if pixels else None)
        self.bins, self._is_array = self.reader.bins, config.is_array
        self._summer = ImageSummer(pixels, config.shape) if pixels and not raw else None
        self.bands = self._summer.bands if self._summer else None
        self.frames: list[bytes] = []  # of the stroke that was completed last
        self.abandoned: list[list[bytes]] = []  # the frames of strokes that never were
        self.numbering = Numbering()
        self.buffer = np.zeros(self.reader.shape)  # the bins so far
        self._all = (1 << self.bins) - 1
        self._number, self._have, self._parts = -1, 0, list[bytes]()
        self._metrology_nm, self._metrology_rows, self._full_scale = 0.0, 0, math.inf
        self._fed_nm = math.nan
        self._partial = 0  # since the last complete stroke
        self._left = -1  # the last stroke that was counted as partial
        self._unsettled = 0, 0  # lost strokes and restarts that only the last number speaks for

    def add(self, data: bytes) -> Stroke | None:
        """The stroke that this frame completes, if any. Raises BadFrame."""
        number, first, t_ns, counts, metrology_nm, scale, fed_nm = self.reader.read(data)
        numbering = self.numbering
        if number == numbering.last:
            raise _repeated(number, first)
        if len(counts) == self.bins:
            if self._have:
                self._abandon(number)
            self.frames = [data]
        elif self._join(data, number, first, counts, metrology_nm, scale, fed_nm):
            counts, scale, fed_nm = self.buffer, self._full_scale, self._fed_nm
            metrology_nm = np.asarray(self._metrology_nm).tolist() if self._metrology_rows else math.nan
        else:
            return None
        if self._summer:
            counts, scale = self._summer.sum(counts, scale), UNUSABLE_ADU
            self.counters.saturated_pixels += self._summer.left_out
        if number - 1 != numbering.last or numbering.before is not None:
            self._count_gap(number)
        numbering.last, self._partial = number, 0
        return tuple.__new__(Stroke, (number, counts, metrology_nm, scale, t_ns, fed_nm, ()))  # skips a Python call

    def _join(
        self, data: bytes, number: int, first: int, counts: Array, metrology_nm: Any, scale: float, fed_nm: Any
    ) -> bool:
        """Take some of a stroke's bins. Returns whether they complete it."""
        rows = len(counts)
        mask = ((1 << rows) - 1) << first
        if number == self._number and mask & self._have:
            raise _repeated(number, first)
        if self._have and number != self._number:
            self._abandon(number)
        if not self._have:
            self._number, self._parts, self._full_scale = number, [], math.inf
            self._metrology_nm, self._metrology_rows, self._fed_nm = 0.0, 0, math.nan
        self._fed_nm = fed_nm if fed_nm == fed_nm else self._fed_nm
        self.buffer[first : first + rows] = counts
        self._have |= mask
        self._parts.append(data)
        self._full_scale = min(self._full_scale, scale)
        if metrology_nm == metrology_nm:
            self._metrology_rows += rows
            change_nm = (
                np.subtract(metrology_nm, self._metrology_nm) if self._is_array else metrology_nm - self._metrology_nm
            )
            self._metrology_nm = self._metrology_nm + change_nm * (rows / self._metrology_rows)
        if self._have != self._all:
            return False
        self.frames, self._have = self._parts, 0
        return True

    def _abandon(self, number: int) -> None:
        """The bins so far give way to this stroke, which may be their own, sent whole."""
        self.abandoned.append(self._parts)
        self._have = 0
        last = self.numbering.last
        corrupt = last is not None and follows(last, number) and not follows(last, self._number)
        if self._number not in (number, self._left) and not corrupt:
            self._partial, self._left = self._partial + 1, self._number
            self.counters.strokes_partial += 1

    def _count_gap(self, number: int) -> None:
        """A number far out of sequence may be corrupt, so its gap waits for the next one."""
        _, leap = self.numbering.take(number)
        if not leap.corrupt:
            self.settle()
        self._unsettled = max(leap.lost - self._partial, 0), int(leap.lost < 0)
        if not leap.is_far:
            self.settle()

    def lacks_only(self, number: int, rows: int) -> bool:
        """Whether that stroke is new, and all but its last `rows` are in the buffer."""
        have = self._all >> rows
        return self._have == have and (self._number == number or not have) and self.numbering.last != number

    def restart(self) -> None:
        """The camera has begun anew, whatever its next number is."""
        if self._have:
            self._abandon(-1)
        self.settle()
        self.counters.camera_restarts += self.numbering.last is not None
        self.numbering, self._number, self._partial, self._left = Numbering(), -1, 0, -1

    def settle(self) -> None:
        """Believe the last number. Call this when no stroke follows it."""
        (lost, restarts), self._unsettled = self._unsettled, (0, 0)
        self.counters.strokes_lost += lost
        self.counters.camera_restarts += restarts


def _repeated(number: int, first: int) -> BadFrame:
    return BadFrame("repeated", f"stroke {number}, bin {first} came again")

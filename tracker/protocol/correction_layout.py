"""One baseline's corrections as bytes. Most differ only in their numbers, which `struct` writes faster than msgpack."""

import struct
from collections.abc import Callable

import msgpack
import numpy as np

from tracker.arrays import Floats
from tracker.protocol import wire

_BLANK = b"A" * 8  # marks each number's place, as a 64-bit integer or float
_CODES = "QQdddd"  # the stroke, t_ns, and the answer's numbers
_FLOAT_MARKER = 0xCB


class CorrectionLayout:
    def __init__(self, forecast_nm: Floats) -> None:
        """Each correction carries what `forecast_nm` holds at the time, unless it is empty."""
        self._forecast_nm, self._pack = forecast_nm, msgpack.Packer().pack
        floats = np.array([(_FLOAT_MARKER, 0.0)] * len(forecast_nm), [("marker", "u1"), ("value", ">f8")])
        self._values, self._tail = floats["value"], floats.view(np.uint8).data
        self._heads: dict[str, tuple[Callable[..., bytes], list[bytes]]] = {}  # by state

    def pack(self, stroke: int, t_ns: int, answer: tuple[str, float, float, float, float]) -> bytes:
        state, setpoint_nm, opd_nm, sigma_nm, snr = answer
        if opd_nm != opd_nm or t_ns < 0:
            return self._pack_in_full(stroke, t_ns, answer)
        write, (a, b, c, d, e, f, g) = self._heads.get(state) or self._lay_out(state)
        head = write(a, stroke, b, t_ns, c, setpoint_nm, d, opd_nm, e, sigma_nm, f, snr, g)
        if not self._tail:
            return head
        self._values[...] = self._forecast_nm
        return head + self._tail

    def _pack_in_full(self, stroke: int, t_ns: int, answer: tuple[str, float, float, float, float]) -> bytes:
        message = wire.correction(stroke, t_ns, answer)
        if self._tail:
            message["forecast_nm"] = self._forecast_nm.tolist()
        return self._pack(message)

    def _lay_out(self, state: str) -> tuple[Callable[..., bytes], list[bytes]]:
        """The fixed bytes around the numbers, up to the forecast's first."""
        whole, real = struct.unpack(">Qd", 2 * _BLANK)
        blank = self._pack_in_full(whole, whole, (state, real, real, real, real))
        fixed = blank[: len(blank) - len(self._tail)].split(_BLANK)
        codes = "".join(f"{len(part)}s{code}" for part, code in zip(fixed, [*_CODES, ""], strict=True))
        self._heads[state] = struct.Struct(f">{codes}").pack, fixed
        return self._heads[state]

"""One baseline's corrections as bytes. Most differ only in their numbers, which a kernel writes faster than msgpack."""

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

import msgpack
import numpy as np

from tracker.arrays import Array, Floats, Integers
from tracker.jit.compiler import bind, entry, kernel
from tracker.jit.handles import handle
from tracker.protocol import wire

_BLANK = b"A" * 8  # marks each number's place, as a 64-bit integer or float
_WHOLE, _REAL = struct.unpack(">Qd", 2 * _BLANK)
_LAST_NS = 2**63 - 1  # that a kernel can hold


class _Template(NamedTuple):
    message: Array  # bytes
    places: Integers  # of the stroke, t_ns, the answer's numbers and the forecast's
    forecast_nm: Floats


class CorrectionLayout:
    def __init__(self, forecast_nm: Floats) -> None:
        """Each correction carries what `forecast_nm` holds at the time, unless it is empty."""
        self._forecast_nm, self._pack = forecast_nm, msgpack.Packer().pack
        self._templates: dict[str, tuple[_Template, Callable[[], bytes]]] = {}  # by state
        self._fill = bind(_fill, self._lay_out("tracking")[0], 0, 0, 0.0, 0.0, 0.0, 0.0)

    def pack(self, stroke: int, t_ns: int, answer: wire.AnswerFields) -> bytes:
        state, setpoint_nm, opd_nm, sigma_nm, snr = answer
        if opd_nm != opd_nm or not 0 <= t_ns <= _LAST_NS:
            return self._pack_in_full(stroke, t_ns, answer, self._forecast_nm.tolist())
        template, as_bytes = self._templates.get(state) or self._lay_out(state)
        self._fill(template, stroke, t_ns, setpoint_nm, opd_nm, sigma_nm, snr)
        return as_bytes()

    def _pack_in_full(self, stroke: int, t_ns: int, answer: wire.AnswerFields, forecast_nm: list[float]) -> bytes:
        message = wire.correction(stroke, t_ns, answer)
        if forecast_nm:
            message["forecast_nm"] = forecast_nm
        return self._pack(message)

    def _lay_out(self, state: str) -> tuple[_Template, Callable[[], bytes]]:
        blank = self._pack_in_full(
            _WHOLE, _WHOLE, (state, _REAL, _REAL, _REAL, _REAL), [_REAL] * len(self._forecast_nm)
        )
        message, places = np.frombuffer(blank, np.uint8).copy(), [found.start() for found in re.finditer(_BLANK, blank)]
        self._templates[state] = handle(_Template(message, np.array(places), self._forecast_nm)), message.data.tobytes
        return self._templates[state]


@entry
def _fill(
    template: _Template, stroke: int, t_ns: int, setpoint_nm: float, opd_nm: float, sigma_nm: float, snr: float
) -> None:
    numbers = stroke, t_ns, _bits(setpoint_nm), _bits(opd_nm), _bits(sigma_nm), _bits(snr)
    for n in range(len(template.places)):
        bits = numbers[n] if n < len(numbers) else _bits(template.forecast_nm[n - len(numbers)])
        big_endian = template.message[template.places[n] :]
        for byte in range(8):
            big_endian[byte] = (bits >> 8 * (7 - byte)) & 0xFF


@kernel
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))

"""Messages as bytes. Needs only msgpack, so that the client stays light."""

import math
from typing import Any

import msgpack

VERSION = 1
STARTING = "the daemon is still starting, and may be compiling its kernels: try again soon"  # a refusal
_MOST_KEYS = 1024  # that are looked at one by one, which is slow

AnswerFields = tuple[str, float, float, float, float]  # the state, setpoint, OPD, its sigma and the SNR


def pack(message: dict[str, Any]) -> bytes:
    return msgpack.packb(message, unicode_errors="replace")


def unpack(data: bytes) -> dict[str, Any] | None:
    """The message, or None if the bytes are not one map."""
    try:
        message = msgpack.unpackb(data)
    except Exception:  # bad bytes raise many kinds besides UnpackException
        return _unpack_by_key(data)
    return message if type(message) is dict else None


def _unpack_by_key(data: bytes) -> dict[str, Any] | None:
    """One value that msgpack refuses, such as Latin-1 text, must not spoil the others."""
    try:
        pairs = [(_part(data[key:start]), _part(data[start:end])) for key, start, end in spans(data)]
    except Exception:
        return None
    return {key: value for key, value in pairs if type(key) is str}


def spans(data: bytes) -> list[tuple[int, int, int]]:
    """Where each key of a map begins, and where its value begins and ends. Raises many kinds."""
    unpacker, places = msgpack.Unpacker(max_buffer_size=max(len(data), 1)), []
    unpacker.feed(data)
    if (keys := unpacker.read_map_header()) > _MOST_KEYS:
        raise ValueError("too many keys")
    for _ in range(2 * keys):
        places.append(unpacker.tell())
        unpacker.skip()
    if unpacker.tell() != len(data):
        raise ValueError("more follows the map")
    return list(zip(places[::2], places[1::2], [*places[2::2], len(data)], strict=False))


def _part(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data)
    except Exception:
        return _Unreadable()


class _Unreadable:
    def __repr__(self) -> str:
        return "<not UTF-8, or has odd keys>"


def finite(value: float | None) -> float | None:
    """Nil in place of NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def lengths(values_nm: float | list[float]) -> float | list[float | None] | None:
    """One line's or an array's, likewise."""
    if isinstance(values_nm, list):
        return [value if value == value else None for value in values_nm]
    return values_nm if values_nm == values_nm else None


def correction(stroke: int, t_ns: int, answer: AnswerFields) -> dict[str, Any]:
    state, setpoint_nm, opd_nm, sigma_nm, snr = answer
    measured = opd_nm == opd_nm
    return {
        "v": VERSION,
        "stroke": stroke,
        "t_ns": t_ns,
        "state": state,
        "setpoint_nm": setpoint_nm,
        "opd_nm": opd_nm if measured else None,
        "opd_sigma_nm": sigma_nm if measured else None,
        "snr": snr,
    }


def by_line(correction: dict[str, Any]) -> tuple[list[float], list[str], list[list[float]]]:
    """A correction's setpoints, states and forecasts, with one of each for every delay line. May raise KeyError."""
    if "setpoints_nm" not in correction:
        return [correction["setpoint_nm"]], [correction["state"]], [correction.get("forecast_nm") or []]
    setpoints_nm = correction["setpoints_nm"]
    return setpoints_nm, correction["states"], correction.get("forecasts_nm") or [[]] * len(setpoints_nm)

"""Messages as bytes. Needs only msgpack, so that the client stays light."""

import math
from typing import Any

import msgpack

VERSION = 1


def pack(message: dict[str, Any]) -> bytes:
    return msgpack.packb(message, unicode_errors="replace")


def unpack(data: bytes) -> dict[str, Any] | None:
    """The message, or None if the bytes are not one map with string keys."""
    try:
        message = msgpack.unpackb(data)
    except Exception:  # bad bytes raise many kinds besides UnpackException
        return None
    return message if type(message) is dict else None


def finite(value: float | None) -> float | None:
    """Nil in place of NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def correction(stroke: int, t_ns: int, answer: tuple[str, float, float, float, float]) -> dict[str, Any]:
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

"""An EPICS record, through caproto. The usual EPICS_CA_ variables of the environment say where to look for it."""

import logging
import re
import time
from contextlib import suppress
from typing import Any

from tracker.config.schema import key
from tracker.devices.stages import Reading, StageKeys, Unsure
from tracker.errors import need_extra

_INVALID, _DISABLE, _MAY_WRITE = 3, 18, 2  # an alarm's severity, an alarm's status, and a bit of the access rights
_FIELD_S = 0.3  # to wait for a field of a record that has answered, since not every server has fields
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0}
_MISSED_SCANS = 2  # before a record counts as frozen


class Keys(StageKeys):
    setpoint_pv: str = key(..., "The process variable that is written. `{axis}` stands for `axis`")
    readback_pv: str | None = key(None, "The one that has the measured position, likewise")
    timeout_s: float = key(2.0, "For a connection, or an answer", gt=0, le=600)


def scan_period_s(scan: str) -> float | None:
    """From a record's field SCAN. None if it is processed when something happens, and not at intervals.

    >>> [scan_period_s(scan) for scan in ("5 second", ".1 second", "200 Hz", "I/O Intr")]
    [5.0, 0.1, 0.005, None]
    """
    if not (found := re.fullmatch(r"([\d.]+) *(second|minute|hour|Hz|Hertz)s?", scan)):
        return None
    return float(found[1]) * _SECONDS[found[2]] if found[2] in _SECONDS else 1 / float(found[1])


class _Variable:
    """On one connection. caproto would connect again by itself, but a controller that has restarted may be anywhere."""

    def __init__(self, context: Any, name: str, field: str) -> None:
        """`field` is one more of its record's that is wanted."""
        self.name = name
        self._pv, self._field = context.get_pvs(name, f"{name.partition('.')[0]}.{field}")
        self._pv.wait_for_connection()
        self._circuit = self._pv.circuit_manager
        with suppress(TimeoutError):
            self._field.wait_for_connection(timeout=_FIELD_S)

    def _require_connection(self) -> None:
        if not self._pv.connected or self._pv.circuit_manager is not self._circuit:
            raise OSError(f"{self.name} was disconnected")

    @property
    def is_writable(self) -> bool:
        return bool(self._pv.access_rights & _MAY_WRITE)

    def write(self, value: float) -> None:
        """It waits neither for the answer, which takes longer than a stroke can spare, nor for a new connection."""
        self._require_connection()
        is_whole = self._pv.channel.native_data_type.name in ("INT", "LONG")
        self._pv.write([round(value) if is_whole else value], wait=False, timeout=0)

    def read(self, measured: bool) -> tuple[Reading, str | None]:
        """Its value, and any alarm that makes that worthless."""
        self._require_connection()
        reply = self._pv.read(data_type="time")
        self._require_connection()
        about, alarm = reply.metadata, None
        if about.severity == _INVALID or about.status == _DISABLE:
            caproto = need_extra("caproto", "epics")
            severity, status = caproto.AlarmSeverity(about.severity), caproto.AlarmStatus(about.status)
            alarm = f"{self.name} has the alarm {status.name}" + " (INVALID)" * (severity == _INVALID)
        return Reading(float(reply.data[0]), round(1e9 * about.timestamp), measured), alarm

    def field(self) -> str:
        """As text, which is empty if the server has no such field."""
        if not self._field.connected:
            return ""
        return str(self._field.read(data_type=need_extra("caproto", "epics").ChannelType.STRING).data[0], "latin-1")


class _Line:
    def __init__(self, context: Any, keys: Keys, axis: str) -> None:
        self._timeout_s = keys.timeout_s
        self.setpoint = _Variable(context, keys.setpoint_pv.replace("{axis}", axis), "DISP")
        self._readback = (
            _Variable(context, keys.readback_pv.replace("{axis}", axis), "SCAN") if keys.readback_pv else None
        )
        self._period_s = scan_period_s(self._readback.field()) if self._readback else None
        self._last: Reading | None = None  # of the readback
        self._scanned_s: float | None = None  # when that was seen to change
        self.was_written = False  # since then

    def read(self) -> Reading | None:
        if self._readback is None:
            return self._accepted()
        reading, alarm = self._readback.read(measured=True)
        if self._last not in (None, reading):
            self._scanned_s, self.was_written = time.monotonic(), False
        self._last = reading
        if alarm:
            raise Unsure(alarm)
        if self._period_s is None:  # it is taken to be processed whenever the stage moves
            return reading
        if self._scanned_s is None:
            raise Unsure(
                f"{self._readback.name} has yet to be scanned, as it is every {self._period_s:g} s", logging.INFO
            )
        if time.monotonic() - self._scanned_s > _MISSED_SCANS * self._period_s + self._timeout_s:
            raise Unsure(f"{self._readback.name} is no longer scanned every {self._period_s:g} s")
        return self._accepted() if self.was_written else reading

    def _accepted(self) -> Reading | None:
        """The setpoint's own value. None if it has never been written, or did not reach its device."""
        reading, alarm = self.setpoint.read(measured=False)
        return None if alarm else reading


class Device:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        logging.getLogger("caproto.circ").setLevel(logging.CRITICAL)  # it logs a traceback for each lost connection
        self._context = need_extra("caproto.threading.client", "epics").Context(timeout=keys.timeout_s)
        self._lines: dict[str, _Line] = {}

    def _line(self, axis: str) -> _Line:
        if axis not in self._lines:
            self._lines[axis] = _Line(self._context, self._keys, axis)
        return self._lines[axis]

    def move(self, axis: str, position: float) -> None:
        line = self._line(axis)
        line.setpoint.write(position)
        line.was_written = True

    def read(self, axis: str) -> Reading | None:
        return self._line(axis).read()

    def error(self, axis: str) -> str | None:
        setpoint = self._line(axis).setpoint
        if not setpoint.is_writable:
            return f"that {setpoint.name} may not be written by this user and host"
        if setpoint.field() not in ("", "0"):
            return f"that {setpoint.name} has DISP set, and so refuses writes"
        _, alarm = setpoint.read(measured=False)
        return alarm and f"that {alarm}"

    def close(self) -> None:
        self._context.disconnect(wait=False)

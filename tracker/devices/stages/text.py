"""A controller that takes lines of text over a serial port or TCP, through pyserial."""

import re
import select
import socket
import time
from typing import Self

from pydantic import model_validator

from tracker.config.schema import key
from tracker.devices.stages import Reading, StageKeys
from tracker.errors import need_extra

_POSITION = re.compile(r"\{position(?::([^{}]*))?\}")
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_FULL_PRECISION = ".12f"  # and never an exponent, which some controllers would drop


class Keys(StageKeys):
    port: str = key(..., "Such as `/dev/ttyUSB0`, or `socket://HOST:PORT` for TCP")
    baud: int = key(115_200, "With 8 data bits, no parity and one stop bit", ge=1)
    move: str = key(..., "Such as `MOV {axis} {position:.4f}`. The format is Python's, and `d` rounds to whole steps")
    move_reply: str | None = key(None, "What the controller answers to that, if it does")
    query: str | None = key(None, "What asks for the position, such as `POS? {axis}`")
    reply: str = key("{position}", "The answer to that, such as `{axis}={position}`. `*` stands for any text")
    setup: list[str] = key([], "Lines that are sent at each connection. They must move nothing")
    newline: str = key("\n", "What ends a command. An answer may end in CR, LF or both", min_length=1)
    timeout_s: float = key(1.0, "For an answer", gt=0, le=600)

    @model_validator(mode="after")
    def _templates(self) -> Self:
        for command in (self.move, self.query or "", self.axis, *self.setup):
            if not command.isascii():  # a controller would ignore it, and the line would stand still
                raise ValueError(f"{command!a} is not plain ASCII: retype it, if it was pasted from a manual")
        for name, template in (("move", self.move), ("reply", self.reply)):
            if len(_POSITION.findall(template)) != 1:
                raise ValueError(f"{name} must have {{position}} once")
        if not re.fullmatch(
            rf" *{_NUMBER} *", written := fill("{position:" + _format_of(self.move) + "}", "", -1234.5)
        ):
            raise ValueError(f"move would write the position as {written!r}")
        return self


def _format_of(template: str) -> str:
    return "".join(_POSITION.findall(template))


def fill(template: str, axis: str, position: float = 0.0) -> str:
    """
    >>> fill("{axis}PA{position:.2f}", "2", -1.5), fill("GO {position}", "", 1e-7), fill("{position:d}", "", 7.6)
    ('2PA-1.50', 'GO 0.0000001', '8')
    """
    if form := _format_of(template):
        written = format(round(position) if form.endswith("d") else position, form)
    else:
        written = format(position, _FULL_PRECISION).rstrip("0").rstrip(".")
    return _POSITION.sub(written, template).replace("{axis}", axis)


def pattern(template: str, axis: str) -> re.Pattern[str]:
    r"""
    >>> pattern("{axis}={position}", "B").fullmatch("B= -1.5e-3")[1], pattern("*P {position} um", "").groups
    ('-1.5e-3', 1)
    """
    parts = (re.escape(part).replace(r"\*", ".*?") for part in _POSITION.split(template.strip())[::2])
    return re.compile(rf" *{_NUMBER}".join(parts).replace(re.escape("{axis}"), re.escape(axis)))


class Device:
    def __init__(self, keys: Keys) -> None:
        serial, self._keys, self._heard = need_extra("serial", "serial"), keys, b""
        self._port = serial.serial_for_url(
            keys.port, keys.baud, timeout=0, write_timeout=keys.timeout_s, exclusive=True
        )
        if keys.port.startswith("socket://"):  # or a query would wait for the move's acknowledgement, for 40 ms
            with socket.fromfd(self._port.fileno(), socket.AF_INET, socket.SOCK_STREAM) as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for line in keys.setup:
            self._send(line)

    def _send(self, line: str) -> None:
        """Whatever came before it is no answer to it, and nor is the rest of a line that has begun."""
        while old := self._port.read(4096):
            self._heard += old
        self._heard = b"?" * bool(re.split(rb"[\r\n]", self._heard)[-1].strip())
        self._port.write((line + self._keys.newline).encode())
        self._port.flush()  # so that old setpoints cannot queue in the kernel

    def _await(self, template: str, axis: str) -> re.Match[str]:
        wanted, deadline_s, last = pattern(template, axis), time.monotonic() + self._keys.timeout_s, ""
        while select.select([self._port], [], [], max(deadline_s - time.monotonic(), 0))[0]:
            *lines, self._heard = re.split(rb"[\r\n]", self._heard + self._port.read(4096))
            for last in filter(None, (line.decode("latin-1").strip() for line in lines)):
                if match := wanted.fullmatch(last):
                    return match
            if time.monotonic() > deadline_s:
                break
        instead = f", and {last[:80]!r} did" * bool(last)
        raise TimeoutError(f"no answer like {template!r} came within {self._keys.timeout_s:g} s{instead}")

    def move(self, axis: str, position: float) -> None:
        self._send(fill(self._keys.move, axis, position))
        if self._keys.move_reply:
            self._await(self._keys.move_reply, axis)

    def read(self, axis: str) -> Reading | None:
        if not self._keys.query:
            return None
        self._send(fill(self._keys.query, axis))
        return Reading(float(self._await(self._keys.reply, axis)[1]))

    def close(self) -> None:
        self._port.close()

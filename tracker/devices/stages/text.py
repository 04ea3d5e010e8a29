"""A controller that takes lines of text over a serial port or TCP, through pyserial."""

import re
import time
from collections.abc import Iterable
from functools import cache
from typing import Literal, Self

from pydantic import model_validator

from tracker.config.schema import key
from tracker.devices.port import Port
from tracker.devices.stages import Reading, StageKeys

_POSITION = re.compile(r"\{position(?::([^{}]*))?\}")
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_FULL_PRECISION = ".12f"  # and never an exponent, which some controllers would drop
_QUIET_S = 0.05  # at least, before a controller is taken to have said all that it had to
_MOST_ERRORS = 32  # that are read at once, since some controllers keep a queue of them


class Keys(StageKeys):
    port: str = key(..., "Such as `/dev/ttyUSB0`, or `socket://HOST:PORT` for TCP")
    baud: int = key(115_200, "With 8 data bits, no parity and one stop bit", ge=1)
    flow: Literal["none", "xonxoff", "rtscts"] = key("none", "The serial port's flow control")
    move: str = key(..., "Such as `MOV {axis} {position:.4f}`. The format is Python's, and `d` rounds to whole steps")
    move_reply: str | None = key(None, "What the controller answers to that, if it does")
    query: str | None = key(None, "What asks for the position, such as `POS? {axis}`")
    reply: str = key("{position}", "The answer to that, such as `{axis}={position}`. `*` stands for any text")
    prompt: str | None = key(None, "What the controller sends when it has finished, such as `>`", min_length=1)
    error_query: str | None = key(None, "What asks for its last error, such as `ERR?`")
    no_error: str = key("0", "The answer to that when there is none")
    error_reply: str | None = key(None, "An error that it sends without being asked, such as `error,*`")
    setup: list[str] = key([], "Lines that are sent at each connection. They must move nothing")
    newline: str = key("\n", "What ends a command. An answer may end in CR, LF or both", min_length=1)
    timeout_s: float = key(1.0, "For an answer", gt=0, le=600)

    @model_validator(mode="after")
    def _templates(self) -> Self:
        for command in (self.move, self.query or "", self.error_query or "", self.axis, *self.setup):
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


@cache
def pattern(template: str, axis: str) -> re.Pattern[str]:
    r"""
    >>> pattern("{axis}={position}", "B").fullmatch("B= -1.5e-3")[1], pattern("*P {position} um", "").groups
    ('-1.5e-3', 1)
    """
    parts = (re.escape(part).replace(r"\*", ".*?") for part in _POSITION.split(template.strip())[::2])
    return re.compile(rf" *{_NUMBER}".join(parts).replace(re.escape("{axis}"), re.escape(axis)))


class Device:
    def __init__(self, keys: Keys) -> None:
        self._keys, self._prompt = keys, keys.prompt and keys.prompt.strip()
        self._port = Port(keys.port, keys.baud, keys.flow, keys.timeout_s, self._prompt)
        self._errors: dict[str, str | None] = {}  # for each axis that was moved: the first since it was asked
        for line in keys.setup:
            self._port.send(line + keys.newline)
        self._strays = len(keys.setup) + 1  # answers that may still come: to those lines, and to an earlier program

    def _exchange(self, command: str, answer: str | None, axis: str, is_move: bool = False) -> tuple[str, ...]:
        """Send a command, and wait for its answer and the prompt, if there are such.

        Returns the answer and any position in it. A move may be answered by its own echo, or by an error.
        """
        keys = self._keys
        for line in self._port.drain():  # whatever came before the command is no answer to it
            self._overhear(line, axis)
        self._port.send(command + keys.newline)
        deadline_s = time.monotonic() + keys.timeout_s
        found: tuple[str, ...] = ()
        last, awaits_prompt = "", bool(self._prompt)
        while answer or awaits_prompt:
            lines = self._port.receive(deadline_s - time.monotonic())
            for line in lines or ():
                if line == self._prompt:
                    awaits_prompt = False
                elif is_move or line != command:
                    last = line
                    if self._overhear(line, axis):
                        answer = None if is_move else answer
                    elif answer and (match := pattern(answer, axis).fullmatch(line)):
                        found, answer = (line, *match.groups()), None
            if (answer or awaits_prompt) and (lines is None or time.monotonic() > deadline_s):
                missing = f"answer like {answer!r}" if answer else f"prompt {self._prompt!r}"
                instead = f", and {last[:80]!r} did" * bool(last)
                raise TimeoutError(f"no {missing} came within {keys.timeout_s:g} s{instead}")
        return found

    def _overhear(self, line: str, axis: str) -> bool:
        """Whether it is an error that was not asked for."""
        if is_error := bool(self._keys.error_reply and pattern(self._keys.error_reply, axis).fullmatch(line)):
            self._blame(self._errors, line)
        return is_error

    def _blame(self, axes: Iterable[str], error: str) -> None:
        for axis in axes:
            self._errors[axis] = self._errors.get(axis) or repr(error[:80])

    def _ask(self, question: str, answer: str, axis: str) -> tuple[str, ...]:
        """A controller answers in order, so the first question is repeated until any stray answers are used up."""
        command = fill(question, axis)
        if self._strays:
            began_s = time.monotonic()
            for _ in range(self._strays):
                self._exchange(command, answer, axis)
            self._port.drain(_QUIET_S + time.monotonic() - began_s)
            self._strays = 0
        return self._exchange(command, answer, axis)

    def move(self, axis: str, position: float) -> None:
        self._errors.setdefault(axis, None)
        self._exchange(fill(self._keys.move, axis, position), self._keys.move_reply, axis, is_move=True)

    def read(self, axis: str) -> Reading | None:
        if not self._keys.query:
            return None
        return Reading(float(self._ask(self._keys.query, self._keys.reply, axis)[1]))

    def error(self, axis: str) -> str | None:
        question = self._keys.error_query or ""
        for _ in range(_MOST_ERRORS if question else 0):
            (answer,) = self._ask(question, "*", axis)
            if pattern(self._keys.no_error, axis).fullmatch(answer):
                break
            self._blame([axis] if "{axis}" in question else [axis, *self._errors], answer)
        error, self._errors[axis] = self._errors.get(axis), None
        return error

    def close(self) -> None:
        self._port.close()

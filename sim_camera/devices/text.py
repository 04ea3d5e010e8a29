"""A controller that takes lines of text, on a pseudo-terminal that is as slow as a serial line, or on TCP."""

import os
import re
import select
import socket
import threading
import time
import tty
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

_BITS_PER_BYTE = 10
_IDLE_S = 0.02
_NUMBER = r"(?P<position>-?\d+(\.\d+)?)"


@dataclass(frozen=True)
class Make:
    """How one maker's controllers speak. The commands are regular expressions, and the answers are formats."""

    newline: str
    move: str
    query: str
    reply: str
    ending: str = "\r\n"
    error_query: str | None = None
    no_error: str = "0"
    error: str = "5"  # for a refused move. With no error_query it is sent unasked
    errors_kept: int = 1
    move_reply: str | None = None
    around: tuple[str, str] = ("", "")  # all that it says to one command
    echoes: bool = False  # until it gets `echo=0`


MAKES = {
    "pi": Make("\n", rf"MOV (?P<axis>\w+) {_NUMBER}", r"POS\? (?P<axis>\w+)", "{axis}={position:.6f}", "\n", r"ERR\?"),
    "thorlabs": Make(
        "\r",
        rf"(?P<axis>[xyz])voltage={_NUMBER}",
        r"(?P<axis>[xyz])voltage\?",
        "[{position:6.1f}]",
        "\r",
        error="CMD_ARG_INVALID",
        around=("", ">"),
        echoes=True,
    ),
    "jena": Make(
        "\r",
        rf"set,(?P<axis>){_NUMBER}",
        "meas(?P<axis>)",
        "meas,{position:.3f}",
        error="error,6",
        around=("\x13", "\x11"),
    ),
    "smaract": Make(
        "\r\n",
        r":MOVE(?P<axis>\d+) (?P<position>-?\d+)",
        r":CHAN(?P<axis>\d+):POS\?",
        "{position:.0f}",
        error_query=r":SYST:ERR\?",
        no_error='0,"No Error"',
        error='259,"No Sensor Present"',
        errors_kept=16,
    ),
    "newport": Make(
        "\r\n",
        rf"(?P<axis>\d+)PA{_NUMBER}",
        r"(?P<axis>\d+)TP",
        "{axis}TP{position:.6f}",
        error_query=r"(?P<axis>\d+)TE",
        no_error="{axis}TE@",
        error="{axis}TEJ",
    ),
}


class Move(NamedTuple):
    time_s: float  # Unix, at which the controller had it
    axis: str
    origin: float  # where the stage really was
    position: float


class TextController:
    """It serves until it is closed. Set its attributes to give it faults."""

    def __init__(
        self, make: Make, start: float, baud: int | None = 115_200, hold_s: float = 0.0, move_s: float = 0.0
    ) -> None:
        """With no `baud` it is on TCP. An FTDI adapter passes replies on only every `hold_s`. A move takes `move_s`."""
        self.positions: dict[str, float] = defaultdict(lambda: start)
        self.moves: list[Move] = []  # that it has made
        self.heard: list[str] = []
        self.is_refusing = False  # as with its servo off
        self.delays_s: deque[float | None] = deque()  # of its next replies. None loses one
        self.reading_offset = 0.0
        self._make, self._hold_s, self._move_s = make, hold_s, move_s
        self._byte_s = _BITS_PER_BYTE / baud if baud else 0.0
        self._echoes = make.echoes
        self._errors: deque[str] = deque(maxlen=make.errors_kept)
        self._strays: deque[str] = deque()
        self._waking: dict[str, float] | None = None
        self._is_open = True
        self._server = None if baud else socket.create_server(("127.0.0.1", 0))
        if self._server:
            self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        else:
            self._terminal = os.openpty()
            tty.setraw(self._terminal[1])
            self.port = os.ttyname(self._terminal[1])
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def say(self, line: str) -> None:
        """A line that nobody asked for, which comes just before its next reply."""
        self._strays.append(line)

    def restart(self, positions: dict[str, float]) -> None:
        """It drops its TCP connection, and wakes with its stages elsewhere."""
        self._waking = positions

    def close(self) -> None:
        self._is_open = False
        self._thread.join()

    def _run(self) -> None:
        if not self._server:
            self._serve(self._terminal[0])
            for end in self._terminal:
                os.close(end)
            return
        with self._server:
            while self._is_open:
                if select.select([self._server], [], [], _IDLE_S)[0]:
                    with self._server.accept()[0] as connection, suppress(OSError):
                        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        self._serve(connection.fileno())
                if self._waking is not None:
                    self.positions.update(self._waking)
                    self._waking = None

    def _serve(self, descriptor: int) -> None:
        """Bytes are taken as they are written, and each then waits for the time at which a real line would bring it."""
        commands: deque[tuple[float, str]] = deque()  # with the times at which they will have come
        replies: deque[tuple[float, str]] = deque()
        begun = ""
        came_s = done_s = sent_s = 0.0  # when the line in, the controller and the line out are next free
        while self._is_open and self._waking is None:
            wait_s = _IDLE_S
            if commands:
                wait_s = min(wait_s, max(commands[0][0], done_s) - time.time())
            if replies:
                wait_s = min(wait_s, replies[0][0] - time.time())
            if select.select([descriptor], [], [], max(wait_s, 0.0))[0]:
                if not (text := os.read(descriptor, 4096).decode()):
                    return
                *lines, begun = (begun + text).split(self._make.newline)
                for line in lines:
                    came_s = max(came_s, time.time()) + len(line + self._make.newline) * self._byte_s
                    commands.append((came_s, line))
            while commands and max(commands[0][0], done_s) <= time.time():
                t_s, line = commands.popleft()
                done_s = max(t_s, done_s) + self._move_s * bool(re.fullmatch(self._make.move, line))
                reply, delay_s = self._answer(line, done_s)
                done_s += delay_s
                if reply:
                    sent_s = max(sent_s, done_s) + len(reply) * self._byte_s
                    replies.append((sent_s + (-sent_s % self._hold_s if self._hold_s else 0.0), reply))
            while replies and replies[0][0] <= time.time():
                os.write(descriptor, replies.popleft()[1].encode())

    def _answer(self, command: str, now_s: float) -> tuple[str, float]:
        """All that it says to a command, and how late."""
        make = self._make
        self.heard.append(command)
        lines = [command] * self._echoes
        self._echoes &= command != "echo=0"
        delay_s: float | None = 0.0
        if (line := self._obey(command, now_s)) is not None:
            delay_s = self.delays_s.popleft() if self.delays_s else 0.0
            lines += [self._strays.popleft()] if self._strays else []
            lines += [line] * (delay_s is not None)
        return make.around[0] + "".join(line + make.ending for line in lines) + make.around[1], delay_s or 0.0

    def _obey(self, command: str, now_s: float) -> str | None:
        make = self._make
        if found := re.fullmatch(make.move, command):
            axis = found["axis"]
            if not self.is_refusing:
                self.moves.append(Move(now_s, axis, self.positions[axis], float(found["position"])))
                self.positions[axis] = float(found["position"])
                return make.move_reply
            if make.error_query is None:
                return make.error
            self._errors.append(make.error)
        elif found := re.fullmatch(make.query, command):
            return make.reply.format(axis=found["axis"], position=self.positions[found["axis"]] + self.reading_offset)
        elif make.error_query and (found := re.fullmatch(make.error_query, command)):
            return (self._errors.popleft() if self._errors else make.no_error).format(**found.groupdict())
        return None

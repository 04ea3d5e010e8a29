"""Lines of text to and from a controller, over a serial port or TCP."""

import re
import select
import socket
import time
from contextlib import suppress

from tracker.errors import need_extra

_BITS_PER_BYTE = 10  # with the start and the stop bit
_LEAD_S = 2e-4  # a send returns this long before its last byte has gone, so that the next can follow with no gap
_NAP_S = 5e-4  # while flow control holds the line
_NOT_TEXT = b"\x00\x11\x13"  # padding, XON and XOFF


class Port:
    def __init__(self, name: str, baud: int, flow: str, timeout_s: float, prompt: str | None) -> None:
        """A `prompt` counts as a line of its own, though nothing ends it."""
        self._timeout_s = timeout_s
        self._port = need_extra("serial", "serial").serial_for_url(
            name,
            baud,
            xonxoff=flow == "xonxoff",
            rtscts=flow == "rtscts",
            timeout=0,
            write_timeout=timeout_s,
            exclusive=True,
        )
        self._is_serial = not name.startswith("socket://")
        if self._is_serial:
            with suppress(ValueError):  # from a port that has no such mode
                self._port.set_low_latency_mode(True)  # or FTDI's adapters hold each reply for 16 ms
        else:  # or a query would wait for the move's acknowledgement, for 40 ms
            with socket.fromfd(self._port.fileno(), socket.AF_INET, socket.SOCK_STREAM) as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._byte_s = _BITS_PER_BYTE / baud
        self._free_s = 0.0  # when all that was written will have gone
        self._ends = re.compile(r"[\r\n]" + (f"|({re.escape(prompt)})" if prompt else ""))
        self._begun = ""  # the start of a line

    def send(self, text: str) -> None:
        """It returns as the text leaves, so that old setpoints cannot queue in the kernel."""
        self._port.write(data := text.encode())
        if not self._is_serial:
            return
        # By the clock, since the kernel's own wait is too coarse, and does not see an adapter's buffer.
        now_s = time.monotonic()
        self._free_s = max(self._free_s, now_s) + len(data) * self._byte_s
        if self._free_s - _LEAD_S > now_s:
            time.sleep(self._free_s - _LEAD_S - now_s)
        while self._port.out_waiting > len(data):
            if time.monotonic() > self._free_s + self._timeout_s:
                raise TimeoutError(f"its flow control has held the line for {self._timeout_s:g} s")
            time.sleep(_NAP_S)

    def receive(self, timeout_s: float) -> list[str] | None:
        """The lines that have been completed, as soon as anything comes. None if nothing does."""
        if not select.select([self._port], [], [], max(timeout_s, 0.0))[0]:
            return None
        text = self._port.read(4096).translate(None, _NOT_TEXT).decode("latin-1")
        *lines, self._begun = self._ends.split(self._begun + text)
        return [line.strip() for line in lines if line and line.strip()]

    def drain(self, quiet_s: float = 0.0) -> list[str]:
        """The lines that come until it has been quiet for that long. The rest of one that has begun is spoilt."""
        lines, deadline_s = [], time.monotonic() + self._timeout_s
        while time.monotonic() < deadline_s and (more := self.receive(quiet_s)) is not None:
            lines += more
        if self._begun.strip():
            self._begun = "?"
        return lines

    def close(self) -> None:
        self._port.close()

"""The private channel between the loop and its helper process, and what crosses it."""

import pickle
import select
import socket
import struct
from collections import deque
from typing import Any, NamedTuple

from tracker.arrays import Array
from tracker.averaging.sums import Window
from tracker.protocol.counters import Counters
from tracker.recording.format import Entry

_LENGTH = struct.Struct("<Q")


class Batch(NamedTuple):
    """What the loop has done since the last batch."""

    status: dict[str, Any]
    counters: Counters
    samples: bytes  # [stroke, baseline], of dtype SAMPLE
    latencies_s: list[float]
    group_delays: list[Array | None]  # [baseline]
    windows: list[Window]
    changes: list[tuple[int, str, str, str, int]]
    complaints: dict[str, str]  # one example for each reason that frames were rejected
    journal: list[Entry]


class Link:
    """Pickled messages over a socket pair. Nothing here blocks, except `wait`."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * 2**20)
        self._socket = end
        self._outbox: deque[memoryview] = deque()
        self._inbox = bytearray()
        self._chunk = memoryview(bytearray(2**18))
        self.backlog_bytes = 0
        self.closed = False

    @property
    def busy(self) -> bool:
        """Whether a message is part of the way across."""
        return bool(self._outbox or self._inbox)

    def send(self, message: Any) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._outbox.append(memoryview(_LENGTH.pack(len(data)) + data))
        self.backlog_bytes += _LENGTH.size + len(data)
        self.push()

    def push(self) -> None:
        try:
            while self._outbox:
                sent = self._socket.send(self._outbox[0])
                self.backlog_bytes -= sent
                if sent < len(self._outbox[0]):
                    self._outbox[0] = self._outbox[0][sent:]
                    return
                self._outbox.popleft()
        except BlockingIOError:
            pass
        except OSError:
            self._outbox.clear()
            self.backlog_bytes = 0

    def receive(self) -> list[Any]:
        try:
            size = self._socket.recv_into(self._chunk)
        except BlockingIOError:
            return []
        except OSError:
            size = 0
        self.closed = size == 0
        self._inbox += self._chunk[:size]
        messages = []
        while len(self._inbox) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(self._inbox)[0]
            if len(self._inbox) < end:
                break
            with memoryview(self._inbox) as view:
                messages.append(pickle.loads(view[_LENGTH.size : end]))
            del self._inbox[:end]
        return messages

    def wait(self, timeout_s: float) -> None:
        """Until there is something to receive, or room to push."""
        select.select([self._socket], [self._socket] if self._outbox else [], [], timeout_s)

    def close(self) -> None:
        self._socket.close()

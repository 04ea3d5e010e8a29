"""The sockets that the loop listens on, and bringing them back when ZeroMQ gives up on them."""

import contextlib
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from tracker.protocol.connections import obstacle
from tracker.service.sockets import Sockets, connect

# Far above the frame limit, since ZeroMQ drops the connection at this size, and good frames with it.
_DISCONNECT_BYTES = 128 * 2**20


class Subscription:
    def __init__(self, sockets: Sockets, endpoint: str, server_key: Path | None, queue: int) -> None:
        self.socket, self.endpoint = sockets.subscriber(queue, server_key), endpoint
        self.socket.maxmsgsize = _DISCONNECT_BYTES
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        )
        self._connected = self._dropped = self._was_connected = False

    def connect(self) -> None:
        connect(self.socket, self.endpoint)

    def revive(self) -> bool:
        """Call now and then. Reconnects after a drop that ZeroMQ does not retry.

        Returns whether a working connection was dropped, which an oversize message does.
        """
        overdue = self._dropped
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            overdue, self._dropped = False, event == zmq.EVENT_DISCONNECTED
            self._was_connected, self._connected = self._connected, event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if not overdue:
            return False
        self._dropped = False
        with contextlib.suppress(zmq.ZMQError):  # it may have forgotten the endpoint already
            self.socket.disconnect(self.endpoint)
        self.connect()
        return self._was_connected

    def obstacle(self) -> str | None:
        return None if self._connected else obstacle(self.endpoint)

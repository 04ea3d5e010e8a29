"""Binding and connecting ZeroMQ sockets safely."""

import fcntl
import logging
import os
import re
import socket
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import zmq
from zmq.backend import zmq_poll
from zmq.utils import z85

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import Throttled
from tracker.protocol import connections
from tracker.protocol.keys import ClientKeys, read_key

Socket = zmq.Socket[bytes]
_SHARED = stat.S_ISGID | stat.S_IWGRP
_DOMAIN = "fringe"
_MOST_SUBSCRIPTIONS = 100  # that are discarded at once, so that a flood cannot hold up the loop
_SUBSCRIPTION_BYTES = 4096  # all that a publisher's peers need to send


class Sockets:
    """A context whose bound sockets, given a secret key, admit only the listed clients."""

    def __init__(self, secret_key: Path | None = None, clients: Path | None = None) -> None:
        self.secret = read_key(secret_key, "secret") if secret_key else None
        self._allowed: set[bytes] = set()
        self._authenticator: Any = None
        self._clients, self._refusals = clients, Throttled(burst=10, period_s=60)
        if self.secret:
            if clients is None or not clients.is_dir():
                raise InputError(f"the folder of client keys, {clients}, does not exist")
            keys = [zmq.curve_public(self.secret), *(read_key(path, "public") for path in clients.glob("*.key"))]
            self._allowed = {z85.decode(key) for key in keys}
        self.context: zmq.Context[Socket] = zmq.Context()
        self.context.linger = 0
        if self.secret:
            from zmq.auth.thread import ThreadAuthenticator  # slow to import

            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(_DOMAIN, self)

    @classmethod
    def for_daemon(cls, settings: Settings) -> "Sockets":
        access = settings.config.access
        if not (access.secret_key and access.clients):
            return cls()
        return cls(settings.path(access.secret_key), settings.path(access.clients))

    def callback(self, _domain: str, key: bytes) -> bool:
        """The authenticator's question: may this client connect?"""
        if not (allowed := z85.decode(key) in self._allowed):
            text = (
                f"refused the client with public key {key.decode()}: put its .key file in {self._clients}, and restart"
            )
            self._refusals.log(logging.WARNING, "refused", text)
        return allowed

    def bind_for_all(self, endpoint: str, queue: int) -> Socket:
        """A publisher that sends to every peer that is connected. Call `discard_subscriptions` on it now and then.

        After a restart, a subscriber subscribes again only when its program next reads, so a plain publisher would drop
        the first message. This one applies no subscription, and sends each message to the peers that match none.
        """
        return self.bind(zmq.XPUB, endpoint, queue, switches=(zmq.XPUB_MANUAL, zmq.INVERT_MATCHING))

    def bind(
        self, kind: int, endpoint: str, queue: int, most_bytes: int = _SUBSCRIPTION_BYTES, switches: Sequence[int] = ()
    ) -> Socket:
        bound = self.context.socket(kind)
        for switch in switches:
            bound.set(switch, 1)
        bound.sndhwm = bound.rcvhwm = queue
        bound.maxmsgsize, bound.ipv6 = most_bytes, "[" in endpoint
        for option, value in connections.KEEPALIVE.items():
            bound.set(option, value)
        if self.secret:
            bound.curve_secretkey, bound.curve_server, bound.zap_domain = self.secret, True, _DOMAIN.encode()
        try:
            if endpoint.startswith("ipc://") and endpoint[6] != "@":
                _bind_ipc(bound, Path(endpoint[6:]))
            else:
                bound.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            bound.close()
            raise bind_failure(endpoint, error.errno) from None
        return bound

    def subscriber(self, queue: int, server_key: Path | None = None) -> Socket:
        """Not yet connected."""
        subscriber = self.context.socket(zmq.SUB)
        subscriber.rcvhwm, subscriber.reconnect_ivl = queue, 20
        subscriber.subscribe(b"")
        if server_key and self.secret:
            ClientKeys(self.secret, read_key(server_key, "public")).apply(subscriber)
        return subscriber

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self.context.destroy()


def discard_subscriptions(publisher: Socket) -> None:
    for _ in range(_MOST_SUBSCRIPTIONS):
        if not zmq_poll([(publisher, zmq.POLLIN)], 0):
            return
        publisher.recv()


def peer_user(part: zmq.Frame) -> int | None:
    """Who sent a message over `ipc://`, as Linux vouches. ZeroMQ gives it as `HOST:USER:GROUP:PROCESS`."""
    found = re.search(r":(\d+):\d+:\d+$", str(part.get("Peer-Address")))
    return int(found[1]) if found else None


def connect(subscriber: Socket, endpoint: str) -> None:
    try:
        connections.connect(subscriber, endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None


def bind_failure(endpoint: str, number: int | None) -> InputError:
    hint = ". Is another daemon running?" if number == zmq.EADDRINUSE else ""
    return InputError(f"cannot bind {endpoint}: {zmq.strerror(number or zmq.EINVAL)}{hint}")


def _bind_ipc(bound: Socket, path: Path) -> None:
    """ZeroMQ deletes whatever is at the path, so first make sure that it is a dead socket."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        if os.path.lexists(path):
            if not stat.S_ISSOCK(path.lstat().st_mode):
                raise InputError(f"cannot bind ipc://{path}: a file that is not a socket is there")
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(1)
                try:
                    probe.connect(str(path))
                except ConnectionRefusedError:
                    pass
                else:
                    raise bind_failure(f"ipc://{path}", zmq.EADDRINUSE)
        bound.bind(f"ipc://{path}")
        if os.fstat(folder).st_mode & _SHARED == _SHARED:  # whatever the umask, the folder's group may connect
            path.chmod(path.stat().st_mode | stat.S_IRGRP | stat.S_IWGRP)
    finally:
        os.close(folder)

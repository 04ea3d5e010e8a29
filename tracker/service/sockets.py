"""Binding and connecting ZeroMQ sockets safely."""

import fcntl
import logging
import os
import socket
import stat
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import Throttled
from tracker.protocol import connections
from tracker.protocol.keys import ClientKeys, read_key

Socket = zmq.Socket[bytes]
_SHARED = stat.S_ISGID | stat.S_IWGRP
_DOMAIN = "fringe"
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

    def bind(self, kind: int, endpoint: str, queue: int, most_bytes: int = _SUBSCRIPTION_BYTES) -> Socket:
        bound = self.context.socket(kind)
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

"""Connections that come back by themselves. Needs only pyzmq, so that the client stays light."""

import os
import socket

import zmq

# A peer that loses power or its cable closes nothing, and ZMTP heartbeats can abort the process. So TCP's own probes
# end a dead connection within three seconds, before the kernel's retries have grown far apart.
KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 1, zmq.TCP_KEEPALIVE_INTVL: 1, zmq.TCP_KEEPALIVE_CNT: 2}
# Likewise for an attempt to connect, a handshake, and a request that is never acknowledged. In milliseconds.
_PATIENCE = {zmq.CONNECT_TIMEOUT: 900, zmq.HANDSHAKE_IVL: 3000, zmq.TCP_MAXRT: 3000}


def connect(end: zmq.Socket[bytes], endpoint: str) -> None:
    for option, value in (KEEPALIVE | _PATIENCE).items():
        end.set(option, value)
    end.ipv6 = endpoint.startswith("tcp://") and not has_ipv4(endpoint[6:].rpartition(";")[2].rpartition(":")[0])
    end.connect(endpoint)


def has_ipv4(host: str) -> bool:
    """With IPv6 on, ZeroMQ would try only the IPv6 address of a name that has both."""
    try:
        return not host.startswith("[") and any(found[0] == socket.AF_INET for found in socket.getaddrinfo(host, None))
    except (OSError, ValueError):
        return False


def obstacle(endpoint: str) -> str | None:
    """Why an ipc endpoint cannot be reached, where ZeroMQ would only retry in silence."""
    path = endpoint.removeprefix("ipc://")
    if path == endpoint or path.startswith("@"):
        return None
    try:
        os.stat(path)
    except PermissionError:
        return f"permission denied: this user cannot enter the folder of {path}"
    except (OSError, ValueError):
        return None
    if os.access(path, os.W_OK, effective_ids=True):
        return None
    return f"permission denied: this user cannot write to {path}. Its owner must allow that, as with chmod g+w"

"""Reading network addresses."""

import ipaddress

_FORMS = {"tcp": "tcp://HOST:PORT", "ipc": "ipc://PATH", "shm": "shm://NAME"}


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    plain = host.isascii() and host.isprintable() and not set(host) & set("/; ")
    if not (host and plain and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError("must have a HOST:PORT, with a port from 1 to 65535")
    return host.strip("[]"), int(port)


def check_endpoint(endpoint: str, schemes: tuple[str, ...] = ("tcp", "ipc")) -> str:
    scheme, _, address = endpoint.partition("://")
    if scheme not in schemes or not address or "\0" in address:
        raise ValueError("must be " + " or ".join(_FORMS[scheme] for scheme in schemes))
    if scheme == "tcp":
        host_and_port(address)
    return endpoint


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach a ZeroMQ endpoint."""
    return endpoint.startswith("ipc://") or is_loopback(host_and_port(endpoint.removeprefix("tcp://"))[0])


def reachable(endpoint: str) -> str:
    """Where a client on this host finds an endpoint that is bound on every interface."""
    for everywhere, loopback in (("*", "127.0.0.1"), ("0.0.0.0", "127.0.0.1"), ("[::]", "[::1]")):
        endpoint = endpoint.replace(f"tcp://{everywhere}:", f"tcp://{loopback}:")
    return endpoint

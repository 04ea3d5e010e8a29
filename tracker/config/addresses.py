"""Reading network addresses."""

import ipaddress


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    plain = host.isascii() and host.isprintable() and not set(host) & set("/; ")
    if not (host and plain and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError("must have a HOST:PORT, with a port from 1 to 65535")
    return host.strip("[]"), int(port)


def check_endpoint(endpoint: str) -> str:
    if endpoint.startswith("tcp://"):
        host_and_port(endpoint.removeprefix("tcp://"))
    elif not endpoint.startswith("ipc://") or endpoint == "ipc://" or "\0" in endpoint:
        raise ValueError("must be tcp://HOST:PORT or ipc://PATH")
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

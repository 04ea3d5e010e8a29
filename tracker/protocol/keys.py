"""CURVE keys for ZeroMQ sockets. Needs only pyzmq."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from tracker.errors import InputError
from tracker.files.disk import create, read_bytes
from tracker.files.text import decode


@dataclass(frozen=True)
class ClientKeys:
    """A client's own secret key and the server's public one."""

    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def load(cls, secret_key: str | os.PathLike[str], server_key: str | os.PathLike[str]) -> "ClientKeys":
        """From the client's `.key_secret` file and the server's `.key` file."""
        return cls(read_key(Path(secret_key), "secret"), read_key(Path(server_key), "public"))

    def apply(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_secretkey, socket.curve_publickey = self.secret, zmq.curve_public(self.secret)
        socket.curve_serverkey = self.server


def read_key(path: Path, kind: str) -> bytes:
    """The public or secret key in a ZeroMQ certificate."""
    for line in decode(read_bytes(path, 2**20), str(path)).split("\n"):
        name, _, value = line.partition("=")
        key = value.strip().strip("\"'").encode()
        if name.strip() == f"{kind}-key" and len(key) == 40 and set(key) <= set(z85.Z85CHARS):
            return key
    raise InputError(f"{path} holds no {kind} key: make a pair with `fringe-tracker keygen`")


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key, which may be shared, and STEM.key_secret, which only its owner can read."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    text = f'curve\n    public-key = "{public}"\n'
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    with create(paths[0], 0o644) as shared, create(paths[1], 0o600) as own:
        shared.write(text.encode())
        own.write(f'{text}    secret-key = "{secret}"\n'.encode())
    return paths

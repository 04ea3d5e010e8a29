"""A small read-only HTTP server, for the daemon's metrics and for the monitor."""

import contextlib
import errno
import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any

from tracker.config.addresses import host_and_port, is_loopback
from tracker.errors import InputError
from tracker.protocol.connections import has_ipv4

Response = tuple[int, str, bytes]  # status, content type, body
_MOST_CONNECTIONS = 64
_CHUNK_BYTES = 2**14  # the timeout is for each, so a slow link gets a large file whole


class WebServer(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True
    request_queue_size = 2 * _MOST_CONNECTIONS

    def __init__(self, address: str, routes: Mapping[str, Callable[[], Response]], *, check_host: bool = False) -> None:
        """With `check_host`, a loopback server answers only to loopback names, which stops DNS rebinding."""
        self.routes, self._lock = routes, threading.Lock()
        self._connections: dict[socket.socket, bool] = {}  # whether it has asked, with the longest idle first
        try:
            host, port = host_and_port(address)
            self.check_host = check_host and is_loopback(host)
            self.address_family = socket.AF_INET if host == "*" or has_ipv4(host) else socket.AF_INET6
            super().__init__(("" if host == "*" else host, port), _Handler)
        except (OSError, ValueError) as error:
            hint = ". Is another daemon running?" if getattr(error, "errno", 0) == errno.EADDRINUSE else ""
            raise InputError(f"cannot serve on {address}: {getattr(error, 'strerror', error)}{hint}") from None

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, args=(5,), name="http", daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """A newcomer always gets in, in place of a client that has not yet asked, or else of the longest idle."""
        with self._lock:
            if len(self._connections) >= _MOST_CONNECTIONS:
                idlest = min(self._connections, key=self._connections.__getitem__)
                del self._connections[idlest]
                with contextlib.suppress(OSError):
                    idlest.shutdown(socket.SHUT_RDWR)
            self._connections[request] = False
        return True

    def note_progress(self, request: socket.socket) -> None:
        with self._lock:
            if self._connections.pop(request, None) is not None:
                self._connections[request] = True

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:  # the client went away
            pass
        finally:
            with self._lock:
                self._connections.pop(request, None)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 30

    def do_GET(self) -> None:
        body = memoryview(self._send_head())
        for start in range(0, len(body), _CHUNK_BYTES):
            self.wfile.write(body[start : start + _CHUNK_BYTES])
            self.server.note_progress(self.request)

    def do_HEAD(self) -> None:
        self._send_head()

    def _send_head(self) -> bytes:
        self.server.note_progress(self.request)
        route = self.server.routes.get(self.path.partition("?")[0])
        name = self.headers.get("Host", "localhost")
        host = name[1:].partition("]")[0] if name.startswith("[") else name.partition(":")[0]
        if self.server.check_host and not is_loopback(host):
            status, kind, body = 403, "text/plain", b"Use a loopback address.\n"
        else:
            status, kind, body = route() if route else (404, "text/plain", b"Not found.\n")
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        return body

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes would fill the log."""

"""What a delay-line controller imports. It needs only pyzmq and msgpack.

Each object owns one socket, and belongs to one thread.
"""

import contextlib
import math
import time
import uuid
from bisect import bisect
from dataclasses import dataclass
from typing import Any, Self

import zmq

from tracker.protocol import connections, wire
from tracker.protocol.keys import ClientKeys

__all__ = ["ClientKeys", "Commands", "Correction", "Corrections", "Refused", "SetpointPath", "Silence", "Telemetry"]

_QUEUE = 100_000  # messages
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_RETRY_S = 0.25
_ARRAY_KEYS = {
    "state": "states",
    "setpoint_nm": "setpoints_nm",
    "forecast_nm": "forecasts_nm",
    "opd_nm": "residuals_nm",
    "opd_sigma_nm": "residual_sigmas_nm",
    "snr": "residual_snrs",
}


class Silence(TimeoutError):
    """Nothing arrived in time."""


class Refused(RuntimeError):
    """The daemon refused a command, and changed nothing."""


@dataclass(frozen=True, slots=True)
class Correction:
    stroke: int
    t_ns: int
    state: str
    setpoint_nm: float
    opd_nm: float | None
    opd_sigma_nm: float | None
    snr: float
    forecast_nm: tuple[float, ...] = ()  # the setpoints for the strokes after the one that `setpoint_nm` serves


class SetpointPath:
    """The setpoint for any moment: straight lines between the middles of the strokes, and a hold at the end.

    Times are those of the camera's clock, so the two hosts must agree to a small part of a stroke.

    >>> path = SetpointPath(stroke_hz=1000, delay_strokes=2)
    >>> path.add(Correction(0, 0, "tracking", 10.0, 0.0, 1.0, 100.0, (20.0, 40.0)))
    >>> [path.at(t_ns) for t_ns in (1_500_000, 3_000_000, 9_000_000)]
    [10.0, 30.0, 40.0]
    """

    def __init__(self, stroke_hz: float = 1000.0, delay_strokes: int = 2) -> None:
        if not (0 < stroke_hz <= 1e9 and delay_strokes >= 1):
            raise ValueError("stroke_hz must be positive, and delay_strokes at least 1")
        self._period_ns, self._delay_strokes = 1e9 / stroke_hz, delay_strokes
        self._times_ns: list[int] = []
        self._setpoints_nm: list[float] = []

    def add(self, correction: Correction) -> None:
        """It replaces what was forecast from its own stroke on."""
        ahead = (correction.setpoint_nm, *correction.forecast_nm)
        # A frame is stamped as its stroke ends.
        times_ns = [
            correction.t_ns + round((n + self._delay_strokes - 0.5) * self._period_ns) for n in range(-1, len(ahead))
        ]
        before_nm = self.at(times_ns[0]) if self._times_ns else ahead[0]
        end = bisect(self._times_ns, times_ns[0] - self._period_ns // 2)
        kept = slice(max(end - self._delay_strokes, 0), end)
        self._times_ns = self._times_ns[kept] + times_ns
        self._setpoints_nm = [*self._setpoints_nm[kept], before_nm, *ahead]

    def at(self, t_ns: int) -> float:
        """Raises Silence before the first correction."""
        if not self._times_ns:
            raise Silence("no correction has been added")
        after = bisect(self._times_ns, t_ns)
        if after in (0, len(self._times_ns)):
            return self._setpoints_nm[0 if after == 0 else -1]
        (start_ns, end_ns), (start_nm, end_nm) = (
            row[after - 1 : after + 1] for row in (self._times_ns, self._setpoints_nm)
        )
        return start_nm + (end_nm - start_nm) * (t_ns - start_ns) / (end_ns - start_ns)


class _Connection:
    def __init__(self, kind: int, endpoint: str, keys: ClientKeys | None) -> None:
        self.endpoint = endpoint
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        options = {zmq.LINGER: 0, zmq.RCVHWM: _QUEUE}
        if kind == zmq.SUB:
            self._socket.subscribe(b"")
        else:
            options |= {zmq.REQ_RELAXED: 1, zmq.REQ_CORRELATE: 1, zmq.IMMEDIATE: 1}
        for option, value in options.items():
            self._socket.set(option, value)
        if keys:
            keys.apply(self._socket)
        # Only events after which ZeroMQ gives up: one that repeats would fill the monitor, and block all sockets.
        self._refusals: zmq.Socket[bytes] = self._socket.get_monitor_socket(
            _REFUSED, f"inproc://refusals-{uuid.uuid4()}"
        )
        self._refusals.set(zmq.LINGER, 0)
        self._retry_s, self._refused_s = 0.0, -math.inf
        try:
            connections.connect(self._socket, endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(f"cannot connect to {endpoint!r}: {zmq.strerror(error.errno or 0)}") from None

    def _wait(self, deadline: float, event: int = zmq.POLLIN) -> bool:
        while not self._socket.poll(max(0, math.ceil(1000 * min(deadline - time.monotonic(), _RETRY_S))), event):
            self._retry_if_refused()
            if time.monotonic() >= deadline:
                return False
        return True

    def _retry_if_refused(self) -> None:
        if (now_s := time.monotonic()) < self._retry_s or not self._refusals.poll(0):
            return
        while self._refusals.poll(0):
            self._refusals.recv_multipart()
        self._retry_s, self._refused_s = now_s + _RETRY_S, now_s
        with contextlib.suppress(zmq.ZMQError):  # it may have forgotten the endpoint already
            self._socket.disconnect(self.endpoint)
        connections.connect(self._socket, self.endpoint)

    def _silence(self, text: str, hint: str = "") -> Silence:
        refused = "it refused the handshake: check the CURVE keys" * (time.monotonic() - self._refused_s < 4 * _RETRY_S)
        why = connections.obstacle(self.endpoint) or refused or hint
        return Silence(f"{text}: {why}" if why else text)

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.monitor(None, 0)
        self._refusals.close()
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Corrections(_Connection):
    def __init__(
        self, endpoint: str = "tcp://127.0.0.1:5551", *, keys: ClientKeys | None = None, telescope: str | None = None
    ) -> None:
        """In an array, name the telescope. Its OPD is then its own residual. `shm://NAME` is a stream of setpoints."""
        self.endpoint, self.telescope, self._hint, self._stream = endpoint, telescope, "", None
        if endpoint.startswith("shm://"):
            from tracker.streams.setpoints import SetpointReader  # which needs Linux

            self._stream = SetpointReader(endpoint)
        else:
            super().__init__(zmq.SUB, endpoint, keys)

    def _parse(self, message: dict[str, Any] | None) -> Correction | None:
        try:
            if message is None or message["v"] != wire.VERSION:
                return None
            if (names := message.get("telescopes", [None])).count(self.telescope) != 1:
                self._hint = f"set telescope to one of {names}" if "telescopes" in message else "it is no array"
                return None
            if self.telescope is not None:
                index = names.index(self.telescope)
                message |= {own: message[every][index] for own, every in _ARRAY_KEYS.items() if every in message}
            message["forecast_nm"] = tuple(message.get("forecast_nm", ()))
            if not all(map(math.isfinite, (message["setpoint_nm"], *message["forecast_nm"]))):
                return None
            return Correction(*(message[name] for name in Correction.__match_args__))
        except (KeyError, TypeError, IndexError, AttributeError):
            return None

    def newest(self, timeout_s: float = 0.1) -> Correction:
        """The newest correction not yet returned. Older ones are dropped. Raises Silence."""
        deadline, silence = time.monotonic() + timeout_s, f"no correction from {self.endpoint} within {timeout_s:g} s"
        if self._stream:
            while message := self._stream.newest(deadline - time.monotonic()):
                if newest := self._parse(message):
                    return newest
            why = self._stream.problem or self._hint
            raise Silence(f"{silence}: {why}" if why else silence)
        while self._wait(deadline):
            newest, count = None, 0
            while count < _QUEUE and self._socket.poll(0):
                parts = self._socket.recv_multipart()
                newest = self._parse(wire.unpack(parts[0]) if len(parts) == 1 else None) or newest
                count += 1
            if newest and count < _QUEUE:  # a full queue has turned newer ones away
                return newest
            if count < _QUEUE and time.monotonic() > deadline:
                break
        raise self._silence(silence, self._hint)

    def close(self) -> None:
        self._stream.close() if self._stream else super().close()


class Telemetry(_Connection):
    def __init__(self, endpoint: str = "tcp://127.0.0.1:5552", *, keys: ClientKeys | None = None) -> None:
        super().__init__(zmq.SUB, endpoint, keys)

    def receive(self, timeout_s: float = 1.0) -> dict[str, Any]:
        """The next message, of any `type`. Raises Silence."""
        deadline = time.monotonic() + timeout_s
        while self._wait(deadline):
            if (message := wire.unpack(self._socket.recv_multipart()[0])) and "type" in message:
                return message
            if time.monotonic() > deadline:
                break
        raise self._silence(f"no telemetry from {self.endpoint} within {timeout_s:g} s")


class Commands(_Connection):
    """Each method returns the daemon's reply, or raises Refused or Silence. A `telescope` is one of an array's."""

    def __init__(
        self, endpoint: str = "ipc://@fringe-tracker", *, timeout_s: float = 5.0, keys: ClientKeys | None = None
    ) -> None:
        super().__init__(zmq.REQ, endpoint, keys)
        self.timeout_s = timeout_s

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        deadline = time.monotonic() + self.timeout_s
        # Sent only over a live connection, so that it cannot surprise a daemon that starts later.
        if self._wait(deadline, zmq.POLLOUT):
            self._socket.send(wire.pack({"command": command, **arguments}), zmq.NOBLOCK)
            while self._wait(deadline):
                try:
                    reply = wire.unpack(self._socket.recv(zmq.NOBLOCK)) or {}
                except zmq.Again:  # the late reply to an earlier request
                    continue
                if not reply.get("ok"):
                    raise Refused(reply.get("error", "the reply is not from a tracker"))
                return reply
        raise self._silence(
            f"no daemon answered at {self.endpoint} within {self.timeout_s:g} s",
            "check that it runs, that it has the same endpoint, and that any CURVE keys match",
        )

    def status(self) -> dict[str, Any]:
        return self.request("status")

    def open_loop(self, telescope: str | None = None) -> dict[str, Any]:
        return self.request("open", telescope=telescope)

    def close_loop(self, telescope: str | None = None) -> dict[str, Any]:
        return self.request("close", telescope=telescope)

    def search(self, from_nm: float | None = None, telescope: str | None = None) -> dict[str, Any]:
        """Search afresh, which closes an open loop."""
        return self.request("search", from_nm=None if from_nm is None else float(from_nm), telescope=telescope)

    def offset(self, offset_nm: float, telescope: str | None = None) -> dict[str, Any]:
        """Hold the OPD at this value instead of zero."""
        return self.request("offset", offset_nm=float(offset_nm), telescope=telescope)

    def set_control(self, **control: float | str) -> dict[str, Any]:
        """Change `kind`, `gain`, `delay_strokes`, `limit_nm`, `max_step_nm` or `forecast_strokes`."""
        return self.request("set", control=control)

    def load_config(self, path: str) -> dict[str, Any]:
        """The path is on the daemon's host, under one of `access.folders`."""
        return self.request("load", config=str(path))

    def load_calibration(self, path: str) -> dict[str, Any]:
        """A sweep, scan or dark calibration, likewise."""
        return self.request("load", calibration=str(path))

    def target(self, name: str, ra_deg: float, dec_deg: float, diameter_mas: float | None = None) -> dict[str, Any]:
        """Name a new star, which ends the window and drops what was learned. A calibrator has a diameter."""
        diameter_mas = None if diameter_mas is None else float(diameter_mas)
        return self.request(
            "target", name=name, ra_deg=float(ra_deg), dec_deg=float(dec_deg), diameter_mas=diameter_mas
        )

    def start_recording(self, name: str | None = None) -> dict[str, Any]:
        return self.request("record", action="start", name=name)

    def stop_recording(self) -> dict[str, Any]:
        return self.request("record", action="stop")

"""Having a running daemon sweep its lines, and taking the strokes beside it."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from tracker.calibration.sweep import Taken, make_sweep
from tracker.calibration.sweep_data import SweepData
from tracker.calibration.sweep_timing import LONG_DWELL, Timing
from tracker.client import ClientKeys, Commands, Refused, Silence
from tracker.config.addresses import reachable
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke
from tracker.service.listen import Listener
from tracker.service.sockets import connect
from tracker.service.status import STALLED

_RENEW_S, _RETURN_S = 0.5, 3.0
_STALL_S = 30.0  # for which a daemon that has once answered is waited for
_QUEUE = 200_000  # messages, which pile up while the first stage is analysed
_PROGRESS_STROKES = 100


def run_sweep(
    settings: Settings, keys: ClientKeys | None, strokes: int, timeout_s: float, progress: Callable[[int], None]
) -> tuple[SweepData, Timing]:
    connection = partial(Commands, reachable(settings.config.endpoints.commands), keys=keys)
    with Listener(settings, _QUEUE) as listener, connection() as daemon:
        session = _Session(settings, listener, daemon, _Lease(connection), timeout_s, progress)
        try:
            return make_sweep(session, settings, strokes)
        except (Refused, Silence) as error:
            raise InputError(str(error)) from None
        finally:
            session.stop()


class _Lease(threading.Thread):
    """Keeps the daemon sweeping, however long this process waits or computes."""

    def __init__(self, connection: Callable[[], Commands]) -> None:
        super().__init__(name="lease", daemon=True)
        self._connection, self.ended = connection, threading.Event()
        self.refusal: Refused | None = None

    def run(self) -> None:
        with self._connection() as daemon:
            while not (self.ended.wait(_RENEW_S) or self.refusal):
                try:
                    with contextlib.suppress(Silence):
                        daemon.request("sweep", action="renew")
                except Refused as refusal:
                    self.refusal = refusal


class _Session:
    def __init__(
        self,
        settings: Settings,
        listener: Listener,
        daemon: Commands,
        lease: _Lease,
        timeout_s: float,
        progress: Callable[[int], None],
    ) -> None:
        self._listener, self._daemon, self._lease, self._progress = listener, daemon, lease, progress
        self._timeout_s, self._patience_s = timeout_s, max(timeout_s, _STALL_S)
        key = settings.config.access.secret_key
        self._corrections = listener.sockets.subscriber(_QUEUE, settings.path(key) if key else None)
        connect(self._corrections, reachable(settings.config.endpoints.corrections))
        self._answers: deque[dict[str, Any]] = deque()
        self._setpoints_nm: list[float] | None = None
        self._ordered_at: int | None = None  # the daemon's last stroke before an order, until the listener is past it
        self._unanswered = 0  # strokes in a row
        self._count, self._ordered = 0, False

    def order(self, **plan: Any) -> list[float]:
        if first := not self._ordered:
            self._daemon.status()
            self._listener.next(self._timeout_s)  # nothing moves until the camera is heard
        self._ordered = True
        status = self._insist(self._patience_s, action="start", **plan)
        if first:
            self._lease.start()
        self._ordered_at = status["stroke"]
        return list(status["sweep_homes_nm"])

    def _insist(self, patience_s: float, **arguments: Any) -> dict[str, Any]:
        """Ask again while the loop is stalled."""
        self._daemon.timeout_s, deadline_s = patience_s, time.monotonic() + patience_s
        while True:
            try:
                return self._daemon.request("sweep", **arguments)
            except Refused as refusal:
                if str(refusal) != STALLED or time.monotonic() > deadline_s:
                    raise
            time.sleep(_RENEW_S)

    def take(self, count: int) -> Iterator[Taken]:
        """Strokes that were queued before the last order do not count, and those from before the sweep are dropped.

        So are those of a long stall, in which the lines stand still.
        """
        while count:
            stroke = self._listener.next(self._timeout_s)
            self._find_answer(stroke)
            if self._lease.refusal:
                raise self._lease.refusal
            if self._ordered_at is not None and _is_before(self._ordered_at, stroke.number):
                self._ordered_at = None
            if not self._setpoints_nm or self._unanswered > LONG_DWELL:
                continue
            if self._ordered_at is None:
                count, self._count = count - 1, self._count + 1
            if self._count % _PROGRESS_STROKES == 0:
                self._progress(self._count)
            if self._count:
                yield stroke._replace(counts=stroke.counts.copy()), self._setpoints_nm

    def _find_answer(self, stroke: Stroke) -> None:
        """A stroke that was not answered leaves the setpoints as they were."""
        while not self._answers or _is_before(self._answers[0]["stroke"], stroke.number):
            if self._answers:
                self._setpoints_nm = wire.by_line(self._answers.popleft())[0]
            elif self._corrections.poll(int(1000 * self._patience_s)):
                self._answers.append(wire.unpack(self._corrections.recv()) or {})
            else:
                raise InputError(f"the daemon sent no correction within {self._patience_s:g} s: check that it runs")
        self._unanswered += 1
        if (answer := self._answers[0])["stroke"] == stroke.number:
            self._setpoints_nm, self._unanswered = wire.by_line(answer)[0], 0

    def stop(self) -> None:
        """If this fails, the lease runs out, which brings the lines home."""
        self._lease.ended.set()
        with contextlib.suppress(Refused, Silence):
            if self._ordered:
                status, deadline_s = self._insist(_RETURN_S, action="stop"), time.monotonic() + _RETURN_S
                while status["sweep_homes_nm"] and status["stroke_rate_hz"] and time.monotonic() < deadline_s:
                    time.sleep(0.02)
                    status = self._daemon.status()


def _is_before(stroke: int, other: int) -> bool:
    """Allowing for a counter that has wrapped between the two."""
    turn: int = 2 ** max(stroke.bit_length(), other.bit_length(), 16)
    return 0 < (other - stroke) % turn < turn // 2

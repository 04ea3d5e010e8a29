"""Having a running daemon sweep its lines, and taking the strokes beside it."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from tracker.calibration.sweep import Taken, make_sweep
from tracker.calibration.sweep_data import SweepData, Timing
from tracker.client import ClientKeys, Commands, Refused, Silence
from tracker.config.addresses import reachable
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke
from tracker.service.listen import Listener
from tracker.service.sockets import connect

_RENEW_S, _RETURN_S = 0.5, 3.0
_QUEUE = 200_000  # messages, which pile up while the first stage is analysed


def run_sweep(
    settings: Settings, keys: ClientKeys | None, strokes: int, timeout_s: float, progress: Callable[[int], None]
) -> tuple[SweepData, Timing]:
    with (
        Listener(settings, _QUEUE) as listener,
        Commands(reachable(settings.config.endpoints.commands), keys=keys) as daemon,
    ):
        session = _Session(settings, listener, daemon, timeout_s, progress)
        try:
            return make_sweep(session, settings, strokes)
        except (Refused, Silence) as error:
            raise InputError(str(error)) from None
        finally:
            session.stop()


class _Session:
    def __init__(
        self,
        settings: Settings,
        listener: Listener,
        daemon: Commands,
        timeout_s: float,
        progress: Callable[[int], None],
    ) -> None:
        self._listener, self._daemon, self._timeout_s, self._progress = listener, daemon, timeout_s, progress
        key = settings.config.access.secret_key
        self._corrections = listener.sockets.subscriber(_QUEUE, settings.path(key) if key else None)
        connect(self._corrections, reachable(settings.config.endpoints.corrections))
        self._answers: deque[dict[str, Any]] = deque()
        self._setpoints_nm: list[float] | None = None
        self._ordered_at: int | None = None  # the daemon's last stroke before an order, until the listener is past it
        self._renewed_s, self._count, self._ordered = 0.0, 0, False

    def order(self, **plan: Any) -> list[float]:
        if not self._ordered:
            self._daemon.status()
            self._listener.next(self._timeout_s)  # nothing moves until the camera is heard
        self._ordered = True
        status = self._daemon.request("sweep", action="start", **plan)
        self._ordered_at = status["stroke"]
        return list(status["sweep_homes_nm"])

    def take(self, count: int) -> Iterator[Taken]:
        """Strokes that were queued before the last order do not count, and those from before the sweep are dropped."""
        while count:
            stroke = self._listener.next(self._timeout_s)
            self._find_answer(stroke)
            if time.monotonic() - self._renewed_s > _RENEW_S:
                self._daemon.request("sweep", action="renew")
                self._renewed_s = time.monotonic()
                self._progress(self._count)
            if self._ordered_at is not None and _is_before(self._ordered_at, stroke.number):
                self._ordered_at = None
            if self._setpoints_nm and self._ordered_at is None:
                count, self._count = count - 1, self._count + 1
            if self._setpoints_nm and self._count:
                yield stroke._replace(counts=stroke.counts.copy()), self._setpoints_nm

    def _find_answer(self, stroke: Stroke) -> None:
        """A stroke that was not answered leaves the setpoints as they were."""
        while not self._answers or _is_before(self._answers[0]["stroke"], stroke.number):
            if self._answers:
                self._answers.popleft()
            elif self._corrections.poll(int(1000 * self._timeout_s)):
                self._answers.append(wire.unpack(self._corrections.recv()) or {})
            else:
                raise InputError(f"the daemon sent no correction within {self._timeout_s:g} s")
        if (answer := self._answers[0])["stroke"] == stroke.number:
            self._setpoints_nm = wire.by_line(answer)[0]

    def stop(self) -> None:
        """If this fails, the daemon's lease brings the lines home."""
        with contextlib.suppress(Refused, Silence):
            if self._ordered:
                status, deadline_s = self._daemon.request("sweep", action="stop"), time.monotonic() + _RETURN_S
                while status["sweep_homes_nm"] and status["healthy"] and time.monotonic() < deadline_s:
                    time.sleep(0.02)
                    status = self._daemon.status()


def _is_before(stroke: int, other: int) -> bool:
    """Allowing for a counter that has wrapped between the two."""
    return 0 < (other - stroke) % 2**16 < 2**15

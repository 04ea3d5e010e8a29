"""Following a stream by its name, while writers come and go."""

import os
import time
from contextlib import suppress
from pathlib import Path

from tracker.errors import InputError
from tracker.streams.header import NotReady
from tracker.streams.reader import Image, Stream, Tally
from tracker.streams.semaphore import Semaphore

_CHECK_S = 0.005  # between looks at where the name leads
# With no semaphore, a nap is this share of the silence so far: a fast camera is seen soon, and an idle one is cheap.
_NAP_SHARE, _SHORTEST_NAP_S, _LONGEST_NAP_S = 0.1, 2e-5, 0.02


class Follower:
    """Nothing here raises for a stream that is missing or refused. `problem` says why there is none."""

    def __init__(self, path: Path, *, sleeps: bool = True, keywords: bool = False, recall: int = 1) -> None:
        """One that `sleeps` takes a semaphore. Of a stream that appears later, the last `recall` images are new."""
        self.path, self.recall, self._sleeps, self._keywords = path, recall, sleeps, keywords
        self.tally = Tally()
        self.stream: Stream | None = None
        self.problem: str | None = None
        self.refused = False  # the problem is no mere absence
        self._semaphore: Semaphore | None = None
        self._posted = self._followed = False
        self._seen, self._heard_s, self._check_s = 0, time.monotonic(), 0.0  # the last count, and when it was new

    def begin(self) -> None:
        """Only images that are written from now on are taken."""
        self._open(0)

    def _open(self, recall: int) -> None:
        try:
            stream = Stream(self.path, self.tally, self._keywords)
        except NotReady:
            self.problem, self.refused = f"{self.path} is missing or not yet whole", False
        except InputError as refusal:
            self.problem, self.refused = str(refusal), True
        else:
            stream.next = max(stream.count - recall, 0)
            self.tally.renewed += self._followed
            self.stream, self.problem, self.refused, self._followed = stream, None, False, True
            self._seen, self._posted, self._heard_s = stream.next, False, time.monotonic()
            with suppress(OSError, ValueError):  # naps will do
                self._semaphore = Semaphore(self.path, stream.descriptor, stream.layout) if self._sleeps else None

    def refresh(self, now_s: float) -> None:
        """Go over to whatever the name now leads to."""
        if now_s >= self._check_s or (self.stream and self.stream.remade):
            self._check_s = now_s + _CHECK_S
            if self.stream and self.stream.is_stale():
                self.close()
            if not self.stream:
                self._open(self.recall)

    def take(self, timeout_s: float = 0.0, spin_s: float = 0.0) -> Image | None:
        """The oldest image that is new, or None after the timeout.

        It spins instead of sleeping until `spin_s` after the last one, unless that is finite and a semaphore is posted.
        """
        deadline_s = (now_s := time.monotonic()) + timeout_s
        while True:
            self.refresh(now_s)
            try:
                stream, wait_s = self.stream, deadline_s - now_s
                if stream and (self._wait(stream, now_s, wait_s, spin_s) if wait_s > 0 else stream.look()):
                    if image := stream.take():
                        return image
                    continue
            except InputError as refusal:
                self.problem, self.refused = str(refusal), True
                return None
            if wait_s <= 0:
                return None
            if not stream:
                self._nap(now_s, wait_s, _CHECK_S)
            now_s = time.monotonic()

    def _wait(self, stream: Stream, now_s: float, wait_s: float, spin_s: float) -> bool:
        """Returns whether there is an image."""
        if stream.next < stream.count and stream.shape:
            return True
        if spin_s == float("inf"):
            return stream.look(min(wait_s, _CHECK_S))
        posted = self._semaphore is not None and stream.is_intact() and self._semaphore.flush()
        if stream.count != self._seen:
            self._seen, self._heard_s, self._posted = stream.count, now_s, posted
        if not self._posted and now_s - self._heard_s < spin_s:
            os.sched_yield()
        elif not stream.look() and not stream.remade:
            self._nap(now_s, wait_s, _CHECK_S if self._posted else _SHORTEST_NAP_S)
        return stream.look()

    def _nap(self, now_s: float, wait_s: float, shortest_s: float) -> None:
        nap_s = min(max(_NAP_SHARE * (now_s - self._heard_s), shortest_s), _LONGEST_NAP_S, wait_s)
        self._semaphore.sleep(nap_s) if self._semaphore else time.sleep(nap_s)

    def pause(self, pause_s: float) -> None:
        """Sleep for that long, or until an image is posted."""
        if self.stream and self._semaphore:
            with suppress(InputError):
                self._wait(self.stream, time.monotonic(), pause_s, 0.0)

    def close(self) -> None:
        if self.stream:
            if self._semaphore and self.stream.is_intact():
                self._semaphore.release()
            self.stream.close()
        self.stream = self._semaphore = None

"""Writes the loop's journal to disk on a thread of its own, behind a bounded queue."""

import logging
import os
import re
import threading
import time
from collections import deque
from typing import Any

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import Throttled
from tracker.recording.file import RecordingFile
from tracker.recording.format import LOCK_LOSS, Entry, checksum, count_strokes, header, shed

QUEUE_BYTES = 64 * 2**20
_HISTORY_BYTES = 128 * 2**20  # before a loss of lock
_LOSING_S = 10.0  # for which a loss stays a problem at the least, so that whoever polls the status sees it
_UNNAMED = "fringe"
_BEHIND = "the disk fell behind"


def _size(entries: list[Entry]) -> int:
    return sum(
        300 + sum(map(len, entry.get("frames", ()))) + sum(map(len, entry.get("memory", {}).values()))
        for entry in entries
    )


def _name_after(entry: Entry) -> str | None:
    return (entry["name"] or _UNNAMED) if entry["type"] == "start" else None


class Recorder(threading.Thread):
    """Each file begins at a checkpoint, so that it can be replayed alone."""

    def __init__(self, settings: Settings, report: dict[str, Any]) -> None:
        """`report` is kept up to date with the file's name and the strokes written and not written."""
        super().__init__(name="recorder", daemon=True)
        self._folder = settings.path(settings.config.recording.folder)
        self._packed, self._report = settings.pack(), report
        self._changed = threading.Condition()
        self._queue: deque[tuple[list[Entry], bool, int]] = deque()
        self._queued_bytes, self._writing, self._stopping = 0, False, False
        self.wanted: str | None = None  # the recording's name, as of the newest entry in the queue
        self._loss: tuple[str, float] | None = None  # the last one's reason and time
        self._name: str | None = None
        self._file: RecordingFile | None = None
        self._broken = True  # the file needs a checkpoint before it can be replayed further
        self._missed = 0  # strokes for which there was no file
        self._unopened = "no file could be made"  # and why
        self._history: deque[tuple[dict[str, Any], list[Entry]]] = deque()  # settings and entries, by checkpoint
        self._started_ns, self._origin_ns = time.time_ns(), time.monotonic_ns()  # these put its files in order
        self._log = Throttled(burst=5)
        if settings.config.recording.on_start or settings.config.recording.lock_loss_s:
            self.check("start", None)

    def check(self, action: str, name: str | None) -> None:
        """Raises InputError if a recording cannot be started or stopped."""
        if bool(self.wanted) == (action == "start"):
            raise InputError("a recording is already running" if self.wanted else "no recording is running")
        if name is not None and not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
            raise InputError("a recording's name is letters, digits, '_', '.' and '-'; it goes in recording.folder")
        try:
            if action == "start":
                self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"recording.folder: cannot make {self._folder}: {error.strerror}") from None
        if action == "start" and not os.access(self._folder, os.W_OK):
            raise InputError(f"recording.folder: cannot write to {self._folder}")

    def add(self, entries: list[Entry], lock_lost: bool) -> None:
        """Never waits for the disk."""
        if not entries:
            return
        with self._changed:
            if self._queued_bytes > QUEUE_BYTES:
                if self.wanted:
                    self._count_missed(count_strokes(entries), _BEHIND)
                earlier = self._queue.pop()[0] if self._queue and self._queue[-1][2] == 0 else []
                self._queue.append((shed(earlier + entries, _BEHIND), lock_lost, 0))
            else:
                self._queue.append((entries, lock_lost, _size(entries)))
            self._queued_bytes += self._queue[-1][2]
            for entry in entries:
                if entry["type"] in ("start", "stop"):
                    self.wanted = _name_after(entry)
            self._changed.notify_all()

    def losing(self) -> str | None:
        """Why strokes have been lost lately, or would be lost now."""
        loss, file = self._loss, self._file
        failing = self._name and (file is None or file.failure)
        return loss[0] if loss and (failing or time.monotonic() - loss[1] < _LOSING_S) else None

    def settle(self, timeout_s: float = 1.0) -> None:
        """Wait a while for what is queued to reach the disk."""
        with self._changed:
            self._changed.wait_for(lambda: not (self._queue or self._writing), timeout_s)

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        self.join(4.0)

    def run(self) -> None:
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._queue or self._stopping)
                if not self._queue:
                    break
                entries, lock_lost, size = self._queue.popleft()
                self._queued_bytes -= size
                self._writing = True
            self._take(entries)
            if lock_lost:
                self._save_history()
            if any(entry["type"] == "checkpoint" for entry in entries):
                self._forget()
        self._close()

    def _take(self, entries: list[Entry]) -> None:
        run: list[Entry] = []
        for entry in entries:
            kind = entry["type"]
            if kind in ("start", "stop", "checkpoint"):
                self._write(run)
                run = []
            if kind in ("start", "stop"):
                self._close()
                self._name, self._missed = _name_after(entry), 0
                continue
            if kind == "checkpoint":
                uptime_ns = time.monotonic_ns() - self._origin_ns
                entry |= {"crc32": checksum(entry), "started_ns": self._started_ns, "uptime_ns": uptime_ns}
            self._remember(entry)
            if kind == "configure":
                self._packed = {key: entry[key] for key in self._packed}
            elif kind == "gap":
                self._broken = True
                if self._name and entry["reason"] != _BEHIND:
                    self._count_missed(entry["strokes"], entry["reason"])
            elif kind == "checkpoint" and not self._begin_at_checkpoint():
                continue
            run.append(entry)
        self._write(run)

    def _begin_at_checkpoint(self) -> bool:
        """Open or rotate the file as needed, and say whether it needs this checkpoint."""
        if self._name and (not self._file or self._file.size > self._packed["config"]["recording"]["rotate_mb"] * 1e6):
            try:
                file = RecordingFile(self._folder, self._name, header(self._packed))
            except OSError as error:
                self._unopened = f"no file could be made: {error.strerror}"
                self._log.log(logging.ERROR, "open", f"cannot start a file in {self._folder}: {error.strerror}")
            else:
                self._close()
                self._file, self._broken, self._report["recording"] = file, True, str(file.path)
                self._log.log(logging.INFO, "file", f"recording to {file.path}")
                if self._missed:
                    file.write([{"type": "gap", "strokes": self._missed, "reason": self._unopened}])
                self._missed = 0
        broken, self._broken = self._broken, False
        return broken

    def _write(self, entries: list[Entry]) -> None:
        if not (self._name and entries):
            return
        if self._file is None:
            self._missed += count_strokes(entries)
            self._count_missed(count_strokes(entries), self._unopened)
            return
        self._report["strokes_recorded"] += self._file.write(entries)
        if self._file.failure:
            self._broken = True
            self._count_missed(count_strokes(entries), self._file.failure)

    def _count_missed(self, strokes: int, reason: str) -> None:
        if not strokes:
            return
        with self._changed:
            self._report["strokes_not_recorded"] += strokes
            self._loss = reason, time.monotonic()
        self._log.log(logging.ERROR, "missed", f"{strokes} strokes were not recorded: {reason}")

    def _close(self) -> None:
        if self._file:
            self._file.close()
        self._file = self._report["recording"] = None

    def _remember(self, entry: Entry) -> None:
        if not self._packed["config"]["recording"]["lock_loss_s"]:
            self._history.clear()
        elif entry["type"] == "checkpoint":
            self._history.append((self._packed, [entry]))
        elif self._history:
            self._history[-1][1].append(entry)

    def _forget(self) -> None:
        """Drop the oldest history. A batch may go on past a loss of lock, so this comes after that is saved."""
        config = self._packed["config"]
        strokes = config["recording"]["lock_loss_s"] * config["modulation"]["stroke_hz"]
        while len(self._history) > 2 and (
            sum(count_strokes(part) for _, part in list(self._history)[1:]) > strokes
            or len(self._history) * _size(self._history[0][1]) > _HISTORY_BYTES
        ):
            self._history.popleft()

    def _save_history(self) -> None:
        """Each stroke is saved once, so a flickering lock cannot write faster than a recording."""
        if not self._history:
            return
        entries = [entry for _, part in self._history for entry in part]
        try:
            file = RecordingFile(self._folder, LOCK_LOSS, header(self._history[0][0]))
            file.write(entries)
            file.close()
            failure = file.failure
            self._log.log(logging.INFO, "loss", f"saved the strokes before a loss of lock to {file.path}")
        except OSError as error:
            failure = error.strerror
        if failure:
            self._count_missed(count_strokes(entries), failure)
        self._history.clear()

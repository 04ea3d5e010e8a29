"""The entries that a running tracker gives to a recording."""

from tracker.core.notes import Notes
from tracker.core.tracker import Tracker
from tracker.recording.format import Entry


class Journal:
    """It keeps the tracker's own notes in order with what is added here."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._notes = tracker, Notes()
        self.entries: list[Entry] = []

    @property
    def is_kept(self) -> bool:
        return self._tracker.notes is not None

    def keep(self, kept: bool) -> None:
        self._tracker.notes = self._notes if kept else None

    def absorb(self, frames: list[bytes], correction: bytes | None, added: Entry) -> None:
        """In place of the tracker's `absorb`. `added` is what came with the stroke, apart from its frames."""
        if not self.is_kept:
            self._tracker.absorb()
            return
        self.entries += self._notes.take()
        self._tracker.absorb()
        cues = self._tracker.exchange.cues.tobytes()
        self.entries.append({"type": "stroke", "frames": frames, "correction": correction, "cues": cues, **added})

    def add(self, entry: Entry) -> None:
        """Something that has been done to the tracker."""
        self.entries += [*self._notes.take(), entry]
        if self.is_kept:
            self._notes.note_stars(self._tracker.baselines, changed_only=entry["type"] != "checkpoint")

    def checkpoint(self) -> None:
        """A file can begin here."""
        self.add({"type": "checkpoint", **self._tracker.snapshot()})

    def take(self) -> list[Entry]:
        entries, self.entries = self.entries + self._notes.take(), []
        return entries

"""What a recording must hold between its strokes: each new fit of a star, and each window's end and flags."""

from collections.abc import Sequence
from typing import Any

from tracker.averaging.sums import Window
from tracker.core.machine import Baseline

Note = dict[str, Any]


class Notes:
    def __init__(self) -> None:
        self.waiting: list[Note] = []
        self._stars: dict[int, Note] = {}  # the last of each baseline

    def note_stars(self, baselines: Sequence[Baseline], changed_only: bool = True) -> None:
        for index, baseline in enumerate(baselines):
            star = baseline.sensor.star
            note = {
                "type": "star",
                "baseline": index,
                "visibility": star.visibility.astype("<c16").tobytes(),
                "zero_nm": star.zero_nm,
                "slide_nm": star.slide_nm,
                "left_out": baseline.sensor.left_out,
            }
            if not (changed_only and note == self._stars.get(index)):
                self._stars[index] = note
                self.waiting.append(note)

    def note_window(self, windows: list[Window]) -> None:
        """There is one for each baseline."""
        flags = [window.flags for window in windows]
        self.waiting.append({"type": "window", "first_stroke": windows[0].first_stroke, "flags": flags})

    def take(self) -> list[Note]:
        notes, self.waiting = self.waiting, []
        return notes

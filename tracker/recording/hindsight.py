"""What is known of a stroke only later: its window's flags, and whether its star's name can be trusted.

A second reading of the recordings runs a little ahead of the first, so memory does not grow with the night.
"""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import NamedTuple

from tracker.config.settings import Settings
from tracker.core.cues import StarFit
from tracker.core.windows import Pauses
from tracker.errors import InputError
from tracker.protocol import wire
from tracker.protocol.numbering import follows
from tracker.recording.format import Entry
from tracker.recording.naming import HORIZON_STROKES, Naming
from tracker.recording.series import Series


class Verdict(NamedTuple):
    """The loop's, on one of its windows."""

    end: int  # the index of the stroke after it
    first_stroke: int | None  # None if the recording lacks its end
    flags: list[list[str]]  # [baseline]
    stars: dict[int, StarFit]  # at its end


class Hindsight:
    """Strokes go by their index in the series, and must be asked for in order."""

    def __init__(self, series: Series, span_ns: range) -> None:
        self._verdicts, self._naming = deque[Verdict](), Naming()
        self._count = self._judged = 0  # the strokes that have been read, and those that need no further verdict
        self._settings, self._pauses = series.settings, Pauses(series.settings.config)  # of the last stroke
        self._reading = self._read(copy(series), span_ns)

    def verdict(self, index: int) -> Verdict:
        """For a stroke that has cues."""
        while self._judged <= index and next(self._reading, False):
            pass
        self._forget_before(index)
        if not self._verdicts:  # the last file has grown since the second reading ended
            self._count = sys.maxsize
            self._end_unjudged()
        return self._verdicts[0]

    def is_between_stars(self, index: int) -> bool:
        while self._count <= index + HORIZON_STROKES and next(self._reading, False):
            pass
        self._forget_before(index)
        return self._naming.doubts(index)

    def _forget_before(self, index: int) -> None:
        while self._verdicts and self._verdicts[0].end <= index:
            self._verdicts.popleft()

    def _read(self, series: Series, span_ns: range) -> Iterator[bool]:
        """Yields after each stroke. Damage ends it quietly, since the first reading will come to that."""
        series.on_progress = lambda _: None
        last = None
        with suppress(InputError):
            for read in series.entries(True, span_ns):
                kind, stroke = read.entry["type"], read.stroke
                if kind in ("break", "gap"):
                    self._end_unjudged()
                    self._naming.begin(self._count)
                elif kind == "window" and self._judged < self._count:
                    self._judge(read.entry["first_stroke"], read.recording.flags(read.entry), read.stars)
                elif stroke and kind == "stroke":
                    self._note_settings(read.settings)
                    paused = self._pauses.precede(stroke.t_ns)
                    interrupted = paused or not (last is None or follows(last, stroke.number))
                    self._naming.note(self._count, _is_held(read.recording.correction(read.entry)), interrupted)
                    last, self._count = stroke.number, self._count + 1
                    yield True
        self._end_unjudged()
        self._naming.begin(self._count)

    def _note_settings(self, settings: Settings) -> None:
        before, self._settings = self._settings, settings
        if settings is before:
            return
        if not settings.same_optics(before):
            self._pauses = Pauses(settings.config)
        if not settings.same_pointing(before):
            self._naming.name(self._count, settings.config.target.name != before.config.target.name)

    def _judge(self, first_stroke: int | None, flags: list[list[str]], stars: dict[int, StarFit]) -> None:
        self._verdicts.append(Verdict(self._count, first_stroke, flags, stars))
        self._judged = self._count

    def _end_unjudged(self) -> None:
        """The loop may have had its doubts of a window whose end is missing."""
        if self._judged < self._count:
            self._judge(None, [["unproven"]] * len(self._settings.config.pairs), {})


def _is_held(correction: Entry | None) -> bool | None:
    """Whether any telescope has its fringe. None if the stroke was not answered."""
    if correction is None:
        return None
    states, opds_nm = wire.by_line(correction)[1], correction.get("opds_nm") or [correction.get("opd_nm")]
    return "tracking" in states or (set(states) == {"open"} and any(opd_nm is not None for opd_nm in opds_nm))

"""Recorded strokes, each with where the delay lines were."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tracker.arrays import Array, Floats
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.core.cues import StarFit
from tracker.errors import InputError
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke
from tracker.recording.entries import stroke_cues
from tracker.recording.format import Entry
from tracker.recording.series import ALL_TIME, Read, Series

# The flags that a stroke's entry may have as `doubts`, in a recording with no cues.
_LINE_FAULTS = (
    "fringe_ignores_line",
    "wrong_sign",
    "line_gain",
    "metrology_useless",
    "metrology_scale",
    "metrology_offset",
    "metrology_jump",
    "other_packet",
)


class Located(NamedTuple):
    stroke: Stroke  # the recorded setpoints stand in for any metrology that it lacked
    ordinal: int  # its index among the strokes of the series
    settings: Settings
    recorded: Settings  # the same, unless others were given
    cues: Array | None  # [baseline]
    stars: dict[int, StarFit]
    doubts: list[tuple[int, str]]  # each a line and a flag, for want of cues
    entry: Entry
    correction: Entry | None
    reading_nm: float | Sequence[float]  # the metrology's own
    errors_nm: Floats  # [line]: that, less the setpoint in force


def located_strokes(
    series: Series, raw: bool = False, span_ns: range = ALL_TIME, target: str | None = None
) -> Iterator[Located]:
    """Each stroke once, in the order of time. Raises InputError at the end if the target was never observed."""
    lines, targets, count = None, set[str | None](), 0
    for read in series.entries(raw, span_ns):
        if read.entry["type"] == "break":
            lines = None
            continue
        lines = lines or _Lines(read.settings.config)
        if read.entry["type"] == "checkpoint":
            lines.start_from(read.entry)
        if read.stroke:
            located, count = lines.locate(read.stroke, count, read), count + 1
            targets.add(name := read.settings.config.target.name)
            if read.stroke.t_ns in span_ns and target in (None, name):
                yield located
    if target is not None and target not in targets and span_ns is ALL_TIME:
        raise InputError(f"{series.name} has no star {target!r}: its stars are {sorted(filter(None, targets))}")


class _Lines:
    """The setpoints that were in force."""

    def __init__(self, config: Config) -> None:
        self._last, self._unlocked = -1, list[tuple[int, str]]()
        self._pending: deque[tuple[int, Sequence[float]]] = deque()  # when each set of setpoints comes into force
        self._positions_nm: Sequence[float] = [math.nan] * len(config.moving_telescopes)

    def start_from(self, checkpoint: Entry) -> None:
        saved = checkpoint.get("setpoints_nm", [checkpoint["setpoint_nm"]])
        valid = isinstance(saved, list) and [type(value) for value in saved] == [float] * len(self._positions_nm)
        if valid and math.isnan(self._positions_nm[0]):
            self._positions_nm = saved

    def locate(self, stroke: Stroke, index: int, read: Read) -> Located:
        settings, entry, correction = read.settings, read.entry, read.recording.correction(read.entry)
        pending, reading_nm = self._pending, stroke.delay_line_nm
        while pending and (pending[0][0] <= stroke.number or stroke.number < self._last):
            self._positions_nm = pending.popleft()[1]
        self._last, positions_nm = stroke.number, self._positions_nm
        if correction:
            setpoints_nm, states, forecasts_nm = wire.by_line(correction)
            first = stroke.number + settings.config.control.delay_strokes
            while pending and pending[-1][0] >= first:  # what is left of an older forecast
                pending.pop()
            pending.extend(enumerate([setpoints_nm, *zip(*forecasts_nm, strict=False)], first))
            self._unlocked = [
                (n, "not_tracking") for n, state in enumerate(states) if state not in ("open", "tracking")
            ]
        if settings.config.is_array:
            located_nm = np.where(np.isnan(reading_nm), positions_nm, reading_nm).tolist()
        else:
            located_nm = positions_nm[0] if math.isnan(reading_nm) else reading_nm
        doubts, errors_nm = _doubts(entry, len(positions_nm)) + self._unlocked, np.subtract(reading_nm, positions_nm)
        stroke, cues = stroke._replace(delay_line_nm=located_nm), stroke_cues(read.recording, entry)
        return Located(
            stroke, index, settings, settings, cues, read.stars, doubts, entry, correction, reading_nm, errors_nm
        )


def _doubts(entry: Entry, lines: int) -> list[tuple[int, str]]:
    doubts = entry.get("doubts")
    rows = enumerate(doubts[:lines]) if isinstance(doubts, list) else ()
    return [(line, flag) for line, flags in rows if isinstance(flags, list) for flag in flags if flag in _LINE_FAULTS]

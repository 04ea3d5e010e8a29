"""Driving the core from a recording."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tracker import limits
from tracker.acquisition.warnings import LINE_FAULTS
from tracker.arrays import Floats
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import build_models
from tracker.optics.pixels import load_pixel_map
from tracker.protocol import wire
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame
from tracker.protocol.strokes import Stroke
from tracker.recording.format import Entry, checksum
from tracker.recording.reader import Recording


def entries_with_strokes(recording: Recording, raw: bool = False) -> Iterator[tuple[Entry, Stroke | None, Settings]]:
    """Each entry, with its stroke if it is one, and the settings then in force. `raw` leaves images as they are."""
    settings = recording.settings
    assembler = Assembler(settings.config, Counters(), load_pixel_map(settings), raw)
    for entry in recording:
        stroke = None
        if entry["type"] == "configure":
            settings = Settings.unpack(entry, str(recording.path))
            if settings.config.array != recording.settings.config.array:
                raise recording.damaged("its array changes")
            assembler = Assembler(settings.config, Counters(), load_pixel_map(settings), raw)
        elif entry["type"] == "stroke":
            assembler.numbering.last = None
            try:
                for frame in entry["frames"]:
                    stroke = assembler.add(frame)
            except BadFrame as bad:
                raise recording.damaged(str(bad)) from None
            if stroke is None:
                raise recording.damaged("a stroke lacks some of its bins")
            if "feedforward_nm" in entry:
                try:
                    fed_nm, coming_nm = (
                        assembler.reader.feedforward_nm(entry),
                        np.array(entry["coming_nm"], float, ndmin=2),
                    )
                    if coming_nm.ndim != 2 or not np.all(np.abs(coming_nm) <= limits.FEEDFORWARD_NM**2):
                        raise ValueError("coming_nm is not valid")
                    stroke = stroke._replace(feedforward_nm=fed_nm, coming_nm=coming_nm.tolist())
                except (BadFrame, KeyError, TypeError, ValueError) as bad:
                    raise recording.damaged(str(bad)) from None
        yield entry, stroke, settings


class Located(NamedTuple):
    stroke: Stroke  # the recorded setpoints stand in for any metrology that it lacked
    settings: Settings
    doubts: list[tuple[int, str]]  # each a line and a flag
    entry: Entry
    reading_nm: float | Sequence[float]  # the metrology's own
    errors_nm: Floats  # [line]: that, less the setpoint in force


def located_strokes(recording: Recording, raw: bool = False) -> Iterator[Located]:
    pending: deque[tuple[int, Sequence[float]]] = deque()  # when each set of setpoints came into force
    config, last, unlocked = recording.settings.config, -1, []
    positions_nm: Sequence[float] = [math.nan] * len(config.moving_telescopes)
    for entry, stroke, settings in entries_with_strokes(recording, raw):
        if entry["type"] == "checkpoint" and math.isnan(positions_nm[0]):
            saved = entry.get("setpoints_nm", [entry["setpoint_nm"]])
            valid = isinstance(saved, list) and [type(value) for value in saved] == [float] * len(positions_nm)
            positions_nm = saved if valid else positions_nm
        if stroke is None:
            continue
        while pending and (pending[0][0] <= stroke.number or stroke.number < last):
            positions_nm = pending.popleft()[1]
        last = stroke.number
        if correction := recording.correction(entry):
            (setpoints_nm, states, forecasts_nm), first = (
                wire.by_line(correction),
                stroke.number + settings.config.control.delay_strokes,
            )
            while pending and pending[-1][0] >= first:  # what is left of an older forecast
                pending.pop()
            pending.extend(enumerate([setpoints_nm, *zip(*forecasts_nm, strict=False)], first))
            unlocked = [
                (line, "not_tracking") for line, state in enumerate(states) if state not in ("open", "tracking")
            ]
        if config.is_array:
            located_nm = np.where(np.isnan(stroke.delay_line_nm), positions_nm, stroke.delay_line_nm).tolist()
        else:
            located_nm = positions_nm[0] if math.isnan(stroke.delay_line_nm) else stroke.delay_line_nm
        errors_nm = np.subtract(stroke.delay_line_nm, positions_nm)
        doubts = _doubts(entry, len(positions_nm)) + unlocked
        yield Located(
            stroke._replace(delay_line_nm=located_nm), settings, doubts, entry, stroke.delay_line_nm, errors_nm
        )


def _doubts(entry: Entry, lines: int) -> list[tuple[int, str]]:
    doubts = entry.get("doubts")
    rows = enumerate(doubts[:lines]) if isinstance(doubts, list) else ()
    return [(line, flag) for line, flags in rows if isinstance(flags, list) for flag in flags if flag in LINE_FAULTS]


def swept_strokes(recording: Recording, shape: tuple[int, ...]) -> Iterator[tuple[Stroke, list[float]]]:
    """The strokes of its first sweep, each with the setpoints that were then in force."""
    began, setpoints_nm = False, None
    for entry, stroke, _ in entries_with_strokes(recording):
        began |= entry["type"] == "command" and entry["command"] == "sweep"
        if not (began and stroke):
            continue
        if stroke.counts.shape != shape:
            raise InputError(
                f"{recording.path} has strokes of shape {list(stroke.counts.shape)}, and not {list(shape)}"
            )
        if correction := recording.correction(entry):
            if correction["state"] != "searching":
                return
            setpoints_nm = wire.by_line(correction)[0]
        if setpoints_nm:
            yield stroke, setpoints_nm
    if not began:
        raise InputError(f"{recording.path} holds no sweep: start recording, and then run `calibrate sweep`")


@dataclass
class Verdict:
    strokes: int = 0
    identical: int = 0
    different: int = 0
    unchecked: int = 0  # answered, but with no usable checkpoint since the start or the last gap
    largest_difference_nm: float = 0.0
    first_different_stroke: int | None = None


def replay(recording: Recording) -> Verdict:
    """Run the recorded frames and commands from the recorded state, and compare the setpoints."""
    tracker = Tracker(recording.settings.config, build_models(recording.settings))
    verdict, in_step, before = Verdict(), False, recording.settings
    for entry, stroke, settings in entries_with_strokes(recording):
        kind = entry["type"]
        if kind == "checkpoint" and not in_step:
            in_step = _restore(tracker, entry, recording)
        elif kind == "gap":
            in_step = False
        elif kind == "command" and in_step:
            try:
                tracker.command(entry["command"], entry["value_nm"], entry.get("plan"), entry.get("telescope"))
            except TypeError:
                raise recording.damaged("a command is not valid") from None
        elif kind == "configure" and in_step:
            fresh = entry["new_optics"] or settings.config.shape != tracker.config.shape
            tracker.configure(
                settings.config, build_models(settings) if fresh else None, not settings.same_pointing(before)
            )
            before = settings
        elif kind == "configure":
            tracker, before = Tracker(settings.config, build_models(settings)), settings
        elif stroke:
            correction = recording.correction(entry)
            verdict.strokes += 1
            if not in_step:
                verdict.unchecked += correction is not None
                continue
            tracker.step(stroke, correction is not None)
            tracker.windows.clear()
            tracker.take_changes()
            if not correction:
                continue
            pairs = zip(tracker.lines, wire.by_line(correction)[0], strict=True)
            if (difference := max(abs(line.servo.setpoint_nm - recorded_nm) for line, recorded_nm in pairs)) == 0:
                verdict.identical += 1
            else:
                verdict.different += 1
                verdict.largest_difference_nm = max(verdict.largest_difference_nm, difference)
                if verdict.first_different_stroke is None:
                    verdict.first_different_stroke = stroke.number
    return verdict


def _restore(tracker: Tracker, checkpoint: dict[str, Any], recording: Recording) -> bool:
    try:
        if checksum(checkpoint) == checkpoint["crc32"]:
            return tracker.restore(checkpoint)
    except (KeyError, TypeError, ValueError, AttributeError):
        pass
    raise recording.damaged("a checkpoint is not valid")

"""One recording's entries, with their frames joined into strokes."""

import struct
from collections.abc import Iterator
from itertools import takewhile
from operator import itemgetter

import numpy as np

from tracker import limits
from tracker.arrays import Array
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.core.cues import CUE, StarFit
from tracker.errors import InputError
from tracker.optics.pixels import load_pixel_map
from tracker.protocol import wire
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame
from tracker.protocol.strokes import Stroke
from tracker.recording.format import Entry
from tracker.recording.reader import Recording

# A cue's leading numbers, which NumPy would take longer to check. The one after them may be NaN.
_FINITE = list(takewhile(lambda name: name != "error_nm", CUE.names or ()))
_NUMBERS = struct.Struct(f"<{len(_FINITE)}d{CUE.itemsize - 8 * len(_FINITE)}x")
_VARIANCES = itemgetter(*(n for n, name in enumerate(_FINITE) if name.endswith("variance")))
_HUGE = 1e30  # beyond any variance, and far from an overflow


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
                if stroke and "delay_line_nm" in entry:
                    stroke = stroke._replace(delay_line_nm=assembler.reader.delay_line_nm(entry))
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


def star_fit(recording: Recording, entry: Entry, config: Config) -> StarFit:
    channels = config.instrument.channel_count
    if len(entry["visibility"]) == 16 * channels and 0 <= entry["baseline"] < len(config.pairs):
        fit = StarFit(
            np.frombuffer(entry["visibility"], "<c16"), entry["zero_nm"], entry["slide_nm"], entry["left_out"]
        )
        known = all(type(channel) is int and 0 <= channel < channels for channel in fit.left_out)
        if known and (np.abs([*fit.visibility, fit.zero_nm, fit.slide_nm]) < _HUGE).all() and fit.visibility.all():
            return fit
    raise recording.damaged("a star entry is not valid")


def stroke_cues(recording: Recording, entry: Entry) -> Array | None:
    """[baseline]. None if an earlier release made the recording."""
    if (cues := entry.get("cues")) is None:
        return None
    if not isinstance(cues, bytes) or len(cues) != CUE.itemsize * recording.baselines:
        raise recording.damaged("a stroke's cues are not valid")
    for numbers in _NUMBERS.iter_unpack(cues):
        if not (sum(map(abs, numbers)) < _HUGE and min(_VARIANCES(numbers)) >= 0):
            raise recording.damaged("a stroke's cues are not valid")
    return np.frombuffer(cues, CUE)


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

"""The recordings of a night, read in the order of time as if they were one."""

import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.disk import open_regular
from tracker.files.folders import as_people_count, few, list_files
from tracker.files.times import unix_s
from tracker.protocol.numbering import follows, strokes_between
from tracker.protocol.strokes import Stroke
from tracker.recording.entries import entries_with_strokes
from tracker.recording.format import SUFFIX, Entry
from tracker.recording.reader import Recording

DATES_NS = range(946_684_800 * 10**9, 4 * 10**18)  # 2000 to 2096: no computer has been up for that long
ALL_TIME = range(-(2**63), 2**64)
_PAUSE_S, _PAUSE_STROKES = 10.0, 10  # in that time, the sky turns a baseline by under a thousandth
_PROGRESS_STROKES = 512
_TIME_KEY = re.compile(rb"\xa4t_ns[\xcf\xd3](.{8})", re.DOTALL)  # in msgpack

Entries = Iterator[tuple[Entry, Stroke | None, Settings]]


class File(NamedTuple):
    """What is kept of each, so that thousands fit in memory."""

    path: Path
    size: int
    created_ns: int  # by the tracker's own clock; 0 if unknown
    t_ns: int  # these three are its first stroke's
    number: int
    fingerprint: int


class Stretch(NamedTuple):
    recording: Recording
    entries: Entries  # a stroke that an earlier file had has the type `repeat`
    continues: bool  # its first new stroke follows the last one read


def pause_ns(config: Config) -> float:
    """Strokes that are further apart belong to no common window."""
    return 1e9 * max(_PAUSE_S, _PAUSE_STROKES / config.modulation.stroke_hz)


class Series:
    def __init__(self, paths: Path | Sequence[Path]) -> None:
        """Files, or folders of them."""
        listed = sorted(list_files([paths] if isinstance(paths, Path) else paths, [(SUFFIX,)]), key=as_people_count)
        self.name = str(listed[0]) + f" (with {len(listed) - 1} more files)" * (len(listed) > 1)
        self.on_progress: Callable[[float], None] = lambda _fraction: None
        self.files, self._unread, self._notes, self._breaks = list[File](), list[str](), list[str](), list[str]()
        for path in listed:
            try:
                self.files.append(_survey(path))
            except InputError as error:  # a power cut can leave an empty file, which must not cost the night
                if not (path.suffix.lower() == SUFFIX and path.is_file() and (self.files or path != listed[-1])):
                    raise
                self._unread.append(f"left out a file: {error}")
        self._dated = all(file.t_ns in DATES_NS or file.number < 0 for file in self.files)
        self.files.sort(key=lambda file: (file.number < 0, file.t_ns * self._dated, file.created_ns))
        self.path, self.settings = self.files[0].path, Recording(self.files[0].path).settings

    def stretches(self, raw: bool = False, span_ns: range = ALL_TIME) -> Iterator[Stretch]:
        """Read each one's entries before taking the next. Files that lie outside the span are passed over."""
        files = [file for file in self.files if span_ns is ALL_TIME or not self._dated or _reaches(file, span_ns)]
        self._notes, self._breaks = [], []
        self._last: tuple[Stroke, Entry, Path] | None = None  # the newest stroke that was no repeat
        self._met = dict.fromkeys((file.fingerprint for file in files), False)
        done, total = 0, max(sum(file.size for file in files), 1)
        for file in files:
            self.path, recording, copied = file.path, Recording(file.path), self._met[file.fingerprint]
            continues = copied or (self._last is not None and follows(self._last[0].number, file.number))
            if not copied and file.number >= 0:
                self._note_break(file, recording.settings.config)
            yield Stretch(recording, self._read(recording, raw, copied, done / total, file.size / total), continues)
            done += file.size
            self._notes += recording.notes()

    def _read(self, recording: Recording, raw: bool, copied: bool, start: float, share: float) -> Entries:
        """A file is `copied` if its first stroke was read before, as that of a loss of lock may have been."""
        repeats, until = 0, self._last if copied else None
        for count, (entry, stroke, settings) in enumerate(entries_with_strokes(recording, raw)):
            if count % _PROGRESS_STROKES == 0:
                self.on_progress(start + share * recording.fraction_read)
            if stroke and until and stroke.t_ns <= until[0].t_ns:
                until, repeats = None if entry["frames"] == until[1]["frames"] else until, repeats + 1
                entry = entry | {"type": "repeat"}
            elif stroke:
                until, self._last = None, (stroke, entry, recording.path)
                if (key := hash(entry["frames"][0])) in self._met:
                    self._met[key] = True
            yield entry, stroke, settings
        if repeats:
            self._breaks.append(f"overlap: {recording.path} repeats {repeats} strokes, which count only once")

    def _note_break(self, file: File, config: Config) -> None:
        if self._last is None:
            return
        last, _, path = self._last
        lost, apart_ns = strokes_between(last.number, file.number), (file.t_ns - last.t_ns) * self._dated
        between = f"between {path} and {file.path}"
        if apart_ns < 0:
            self._breaks.append(
                f"overlap of {-apart_ns / 1e9:.3f} s {between}. Their strokes differ, so all are used: "
                "check that both are from one camera, and that its clock was not set back"
            )
        elif lost or apart_ns > pause_ns(config):
            sizes = [f"{apart_ns / 1e9:.3f} s"] * self._dated + [f"{lost} strokes"] * (lost > 0)
            self._breaks.append(f"gap of {' and '.join(sizes) or 'unknown length'} {between}")

    def notes(self) -> list[str]:
        """What a reader should be told once it has been read."""
        gaps, overlaps = ([note for note in self._breaks if note.startswith(kind)] for kind in ("gap", "overlap"))
        return [*few(self._unread), *few(self._notes), *few(overlaps), *gaps]


def _survey(path: Path) -> File:
    recording = Recording(path)
    try:
        created_ns = int(1e9 * unix_s(recording.header["created"]))
    except (KeyError, TypeError, ValueError, OverflowError):
        created_ns = 0
    for entry, stroke, _ in entries_with_strokes(recording, raw=True):
        if stroke:
            return File(path, path.stat().st_size, created_ns, stroke.t_ns, stroke.number, hash(entry["frames"][0]))
    return File(path, 0, created_ns, 0, -1, 0)


def _reaches(file: File, span_ns: range) -> bool:
    """Its last time stamp is found from its end, so that an hour of a night does not take a reading of it all."""
    with open_regular(file.path) as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        last = _TIME_KEY.match(data[(at := max(data.rfind(b"\xa4t_ns"), 0)) : at + 14])
    return file.t_ns < span_ns.stop and not (last and file.t_ns <= int.from_bytes(last[1]) < span_ns.start)

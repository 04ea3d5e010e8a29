"""The recordings of a night, read in the order of time as if they were one."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.core.cues import StarFit
from tracker.core.windows import DATES_NS, Pauses
from tracker.errors import InputError
from tracker.files.folders import as_people_count, few, list_files
from tracker.files.times import unix_s
from tracker.protocol.numbering import follows, strokes_between
from tracker.protocol.strokes import Stroke
from tracker.recording.entries import entries_with_strokes, star_fit
from tracker.recording.exported import open_recording
from tracker.recording.format import LOCK_LOSS, SUFFIX, Entry
from tracker.recording.naming import HORIZON_STROKES
from tracker.recording.reader import Recording

ALL_TIME = range(-(2**63), 2**64)
_PROGRESS_STROKES = 512
_NOTES = ("star", "window")  # entries that a second file of the same strokes repeats with them

Entries = Iterator[tuple[Entry, Stroke | None, Settings]]


class File(NamedTuple):
    """What is kept of each, so that thousands fit in memory."""

    path: Path
    size: int
    created_ns: int  # by the tracker's own clock; 0 if unknown
    started_ns: int  # when the daemon that made it started, likewise
    began_ns: int  # its start, by a clock that runs steadily on from then, likewise
    t_ns: int  # these three are its first stroke's
    number: int
    fingerprint: int


class Stretch(NamedTuple):
    recording: Recording
    entries: Entries  # what an earlier file had has the type `repeat`
    continues: bool  # the same daemon made it, and its first new stroke follows the last one read


class Read(NamedTuple):
    """An entry, with what was in force. Between strokes that do not follow each other stands one of type `break`."""

    recording: Recording
    entry: Entry
    stroke: Stroke | None
    settings: Settings
    stars: dict[int, StarFit]  # by baseline. Each change makes a new dict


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
        self._sort()
        self.path, self.settings = self.files[0].path, open_recording(self.files[0].path).settings

    def _sort(self) -> None:
        """By the tracker's clock, since the camera's may step back.

        A file from an earlier release says only when it was made, and one of a loss of lock is made after its strokes.
        """
        by_camera = self._dated and any(file.path.name.startswith(LOCK_LOSS) for file in self.files)
        by_camera |= self._dated and not all(file.created_ns for file in self.files)

        def order(file: File) -> tuple[int, ...]:
            return file.number < 0, file.began_ns or (file.t_ns if by_camera else file.created_ns), file.t_ns

        self.files.sort(key=order)

    def entries(self, raw: bool = False, span_ns: range = ALL_TIME) -> Iterator[Read]:
        """Those of all the files, each once."""
        stars: dict[int, StarFit] = {}
        before = None
        for recording, entries, continues in self.stretches(raw, span_ns):
            if before and not (continues and before.config.array == recording.settings.config.array):
                yield Read(recording, {"type": "break"}, None, before, stars)
            for entry, stroke, settings in entries:
                if entry["type"] == "break" or not (
                    settings is before or (continues and before and settings.same_optics(before))
                ):
                    stars = {}
                before, continues = settings, True
                if entry["type"] == "star":
                    stars = stars | {entry["baseline"]: star_fit(recording, entry, settings.config)}
                if entry["type"] != "repeat":
                    yield Read(recording, entry, stroke, settings, stars)

    def stretches(self, raw: bool = False, span_ns: range = ALL_TIME) -> Iterator[Stretch]:
        """Read each one's entries before taking the next. Files that lie well outside the span are passed over."""
        config = self.settings.config
        margin_ns = int(1e9 * (HORIZON_STROKES + config.average.strokes) / config.modulation.stroke_hz)  # for hindsight
        near_ns = range(span_ns.start - margin_ns, span_ns.stop + margin_ns)
        files = [file for file in self.files if span_ns is ALL_TIME or open_recording(file.path).may_reach(near_ns)]
        self._latest_ns, started_ns = 0, 0
        self._notes, self._breaks = [], []
        self._last: tuple[Stroke, Entry, Path] | None = None  # the newest stroke that was no repeat
        self._met = dict.fromkeys((file.fingerprint for file in files), False)
        done, total = 0, max(sum(file.size for file in files), 1)
        for file in files:
            self.path, recording, copied = file.path, open_recording(file.path), self._met[file.fingerprint]
            continues = copied or (self._last is not None and follows(self._last[0].number, file.number))
            continues &= copied or file.started_ns == started_ns
            started_ns = file.started_ns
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
            if stroke and until and stroke.t_ns <= self._latest_ns:
                until, repeats = None if entry["frames"] == until[1]["frames"] else until, repeats + 1
                entry = entry | {"type": "repeat"}
            elif until and entry["type"] in _NOTES:
                entry = entry | {"type": "repeat"}
            elif stroke:
                until, self._last = None, (stroke, entry, recording.path)
                self._latest_ns = max(self._latest_ns, stroke.t_ns)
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
        elif lost or apart_ns > Pauses(config).longest_ns:
            sizes = [f"{apart_ns / 1e9:.3f} s"] * self._dated + [f"{lost} strokes"] * (lost > 0)
            self._breaks.append(f"gap of {' and '.join(sizes) or 'unknown length'} {between}")

    def notes(self) -> list[str]:
        """What a reader should be told once it has been read."""
        gaps, overlaps = ([note for note in self._breaks if note.startswith(kind)] for kind in ("gap", "overlap"))
        return [*few(self._unread), *few(self._notes), *few(overlaps), *gaps]


def _survey(path: Path) -> File:
    recording = open_recording(path)
    try:
        created_ns = int(1e9 * unix_s(recording.header["created"]))
    except (KeyError, TypeError, ValueError, OverflowError):
        created_ns = 0
    started_ns = began_ns = 0
    for entry, stroke, _ in entries_with_strokes(recording, raw=True):
        if entry["type"] == "checkpoint" and type(entry.get("started_ns")) is type(entry.get("uptime_ns")) is int:
            started_ns, began_ns = entry["started_ns"], entry["started_ns"] + entry["uptime_ns"]
        if stroke:
            first = stroke.t_ns, stroke.number, hash(entry["frames"][0])
            return File(path, path.stat().st_size, created_ns, started_ns, began_ns, *first)
    return File(path, 0, created_ns, started_ns, began_ns, 0, -1, 0)

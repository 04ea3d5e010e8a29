"""Reading a recording, in constant memory, whether or not it was closed."""

import mmap
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import msgpack

from tracker import limits
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.disk import open_regular
from tracker.protocol import wire
from tracker.recording.format import FORMAT, VERSIONS, Entry, widened

_NIL = type(None)
_FIELDS: dict[str, dict[str, Any]] = {
    "stroke": {"frames": list, "correction": (bytes, _NIL)},
    "partial": {"frames": list},
    "command": {"command": str, "value_nm": (float, _NIL)},
    "configure": {"config": dict, "files": dict, "new_optics": bool},
    "checkpoint": {"setpoint_nm": float},
    "star": {"baseline": int, "visibility": bytes, "zero_nm": float, "slide_nm": float, "left_out": list},
    "window": {"first_stroke": int, "flags": list},
    "gap": {"strokes": int},
    "break": {},
}
_FLAG = re.compile(r"[a-z_]{1,32}")  # so that no file can put a formula into a spreadsheet
_END, _END_BYTES = re.compile(rb"\xa3end\xa9stamps_ns\x92\xcf(.{8})\xcf(.{8})\Z", re.DOTALL), 64  # in msgpack


def is_recording(path: Path) -> bool:
    with open_regular(path) as file:
        return FORMAT.encode() in file.read(64)


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.complete = False  # known once it has been read to the end
        self.missing = 0  # strokes, by its own marks
        self.fraction_read = 0.0
        header = self._first()
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(f"{path} is not a recording, or ends within its header")
        self.header: Entry = header
        if self.header.get("version") not in VERSIONS:
            raise InputError(f"{path} has a recording format that this release does not read: upgrade")
        self.settings = Settings.unpack(self.header, str(path))
        self.lines, self.baselines = len(self.settings.config.moving_telescopes), len(self.settings.config.pairs)

    def __iter__(self) -> Iterator[Entry]:
        """The entries after the header. Types from later releases are passed over."""
        self.missing = 0
        for entry in self._read():
            if not isinstance(entry, dict) or not isinstance(kind := entry.get("type"), str):
                raise self.damaged("an entry has no type")
            self.complete = kind == "end"
            if kind in _FIELDS:
                if not all(name in entry and isinstance(entry[name], types) for name, types in _FIELDS[kind].items()):
                    raise self.damaged(f"a {kind} entry is not valid")
                if not all(isinstance(frame, bytes) for frame in entry.get("frames", ()) if "frames" in _FIELDS[kind]):
                    raise self.damaged("a frame is not valid")
                self.missing += entry["strokes"] if kind == "gap" else 0
                yield entry

    def correction(self, entry: Entry) -> dict[str, Any] | None:
        """A stroke entry's correction; None if the stroke was not answered."""
        if entry["correction"] is None:
            return None
        message = wire.unpack(entry["correction"]) or {}
        try:
            setpoints, states, forecasts = wire.by_line(message)
            numbers = [message.get("opd_nm"), message.get("opd_sigma_nm"), message.get("snr")]
            by_baseline = [message[name] for name in ("opds_nm", "opd_sigmas_nm", "snrs") if name in message]
            valid = len(setpoints) == len(states) == len(forecasts) == self.lines
            valid &= set(map(len, by_baseline)) <= {self.baselines}
            valid &= set(map(type, chain(numbers, *by_baseline))) <= {float, _NIL}
            valid &= set(map(type, chain(setpoints, *forecasts))) == {float}
            valid &= {type(message["state"]), *map(type, states)} == {str}
        except (KeyError, TypeError):
            valid = False
        if not valid:
            raise self.damaged("a correction is not valid")
        return message

    def flags(self, entry: Entry) -> list[list[str]]:
        """A window entry's, by baseline."""
        flags: list[list[str]] = entry["flags"]
        if [type(own) for own in flags] != [list] * self.baselines or not all(
            isinstance(flag, str) and _FLAG.fullmatch(flag) for own in flags for flag in own
        ):
            raise self.damaged("a window entry is not valid")
        return flags

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self.path} is damaged {self.fraction_read:.1%} of the way in: {how}")

    def notes(self) -> list[str]:
        """What a reader should be told once it has been read."""
        notes = [f"{self.path} lacks {self.missing} strokes that could not be written"] if self.missing else []
        return notes + ([] if self.complete else [f"{self.path} was not closed; it was read as far as it goes"])

    def may_reach(self, span_ns: range) -> bool:
        """Whether it has a stamp in that span, perhaps. A file that was closed says so at its end."""
        with open_regular(self.path) as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            end = _END.search(data[-_END_BYTES:])
            stamps_ns = [int.from_bytes(stamp) for stamp in end.groups()] if end else widened([], data)
        return not stamps_ns or (stamps_ns[0] < span_ns.stop and stamps_ns[1] >= span_ns.start)

    def _first(self) -> Any:
        return next(self._read(), None) if is_recording(self.path) else None

    def _read(self) -> Iterator[Any]:
        with open_regular(self.path) as file:
            yield from self._unpacked(file, self.path.stat().st_size)

    def _unpacked(self, file: Any, size: int) -> Iterator[Any]:
        unpacker = msgpack.Unpacker(
            file, read_size=2**16, max_buffer_size=limits.RECORD_BYTES, max_array_len=2**17, max_map_len=2**12
        )
        while True:
            try:
                entry = unpacker.unpack()
            except msgpack.OutOfData:
                return
            except Exception:  # bad bytes raise many kinds
                raise self.damaged("its bytes are not msgpack, or an entry is too large") from None
            self.fraction_read = unpacker.tell() / max(size, 1)
            if entry is not None:
                yield entry

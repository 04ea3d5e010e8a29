"""What the daemon was commanded, as its differences from the configuration file."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from tracker.config.schema import Config
from tracker.config.settings import OPTICS, Settings, from_dict
from tracker.config.validation import validate
from tracker.errors import InputError
from tracker.files.disk import read_bytes
from tracker.files.text import decode
from tracker.recording.format import Entry
from tracker.service.reload import FIXED_KEYS

_CLOSED, _ON_START = "control.closed", "recording.on_start"  # which say only how the daemon starts
_NOT_COMMANDED = {_CLOSED, _ON_START, *map(".".join, FIXED_KEYS)}
_WHOLE = "target"  # its keys describe one star, so they count as one
_MOST_BYTES = 2**24


class Commanded(BaseModel):
    """It holds only what differs from the file. Lines go by their telescopes' names."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1] = 1
    keys: dict[str, Any] = {}  # by `section.key`
    elsewhere: dict[str, str] = {}  # as in `Settings`
    pointing: int = 0
    closed: dict[str, bool] = {}
    offsets_nm: dict[str, float] = {}
    recording: str | Literal[False] | None = None  # its name, or False if it was stopped
    written: dict[str, Any] = {}  # what the file then said of each of these keys, by which an edit is seen


def read_commanded(path: Path) -> Commanded:
    if not path.exists():
        return Commanded()
    try:
        return validate(Commanded, json.loads(decode(read_bytes(path, _MOST_BYTES), str(path))), "it")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} does not say what was commanded ({error}). Remove it to go by the file") from None


def by_line(loop: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each line's part of the status."""
    return loop.get("telescopes", {"": loop})  # type: ignore[no-any-return]


def commanded_now(own: Config, running: Settings, loop: dict[str, Any], recording: str | None) -> Commanded:
    """`own` is the file's configuration, `loop` the status, and `recording` the name of the one that is running."""
    filed = _flat(own.model_dump())
    keys = {key: value for key, value in _flat(running.config.model_dump()).items() if value != filed[key]}
    lines = by_line(loop)
    # A sweep leaves the loop open, and ends with the daemon.
    closed = {name: line["state"] != "open" and not loop["sweep_homes_nm"] for name, line in lines.items()}
    written = _flat(own.model_dump(exclude_unset=True))
    return Commanded(
        keys={key: value for key, value in keys.items() if key not in _NOT_COMMANDED},
        elsewhere=running.elsewhere,
        pointing=running.pointing,
        closed={name: value for name, value in closed.items() if value != own.control.closed},
        offsets_nm={name: line["offset_nm"] for name, line in lines.items() if line["offset_nm"]},
        recording=recording or (False if own.recording.on_start else None),
        written={key: written.get(key) for key in (*keys, _CLOSED, _ON_START)},
    )


def after_edits(commanded: Commanded, own: Config) -> tuple[Commanded, list[str]]:
    """Without what an edit of the file has overruled, and the keys that did so."""
    written = _flat(own.model_dump(exclude_unset=True))
    edited = [key for key, value in commanded.written.items() if written.get(key) != value]
    closed = {} if _CLOSED in edited else commanded.closed
    left = {
        "keys": {key: value for key, value in commanded.keys.items() if key not in edited},
        "closed": {name: value for name, value in closed.items() if name in own.line_names},
        "offsets_nm": {name: value for name, value in commanded.offsets_nm.items() if name in own.line_names},
        "recording": None if _ON_START in edited else commanded.recording,
        "written": {key: written.get(key) for key in commanded.written},
    }
    in_force = [*commanded.keys, *[_CLOSED] * bool(commanded.closed), *[_ON_START] * (commanded.recording is not None)]
    return commanded.model_copy(update=left), [key for key in edited if key in in_force]


def without_optics(commanded: Commanded) -> Commanded:
    keys = {key: value for key, value in commanded.keys.items() if key.partition(".")[0] not in OPTICS}
    return commanded.model_copy(update={"keys": keys, "elsewhere": {}})


def resumed_settings(own: Settings, commanded: Commanded) -> Settings:
    """The files that it names are read again."""
    if not (commanded.keys or commanded.elsewhere):
        return replace(own, pointing=commanded.pointing)
    sections = own.config.model_dump(exclude_unset=True)
    for name, value in commanded.keys.items():
        section, _, key = name.partition(".")
        sections[section] = sections.get(section, {}) | {key: value} if key else value
    moved = {own.path(name): Path(path) for name, path in commanded.elsewhere.items()}
    settings = from_dict(sections, own.origin, own.folder, lambda path, most: read_bytes(moved.get(path, path), most))
    return replace(settings, pointing=commanded.pointing, elsewhere=commanded.elsewhere)


def resuming_orders(commanded: Commanded, config: Config) -> list[Entry]:
    """For the loop, before its first stroke."""
    orders = [(name, "close" if closed else "open", None) for name, closed in commanded.closed.items()]
    offsets = [(name, "offset", offset_nm) for name, offset_nm in commanded.offsets_nm.items()]
    entries: list[Entry] = [
        {"type": "command", "command": command, "value_nm": value_nm, "telescope": name or None}
        for name, command, value_nm in (*orders, *offsets)
    ]
    if commanded.recording or (commanded.recording is None and config.recording.on_start):
        entries.append({"type": "start", "name": commanded.recording})
    return entries


def in_words(commanded: Commanded) -> list[str]:
    """
    >>> in_words(Commanded(keys={"control.gain": 0.2}, closed={"B": False}, offsets_nm={"": 150.0}, recording=False))
    ['control.gain = 0.2', 'B open', 'offset 150 nm', 'not recording']
    """
    words = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in commanded.keys.items()]
    words += [f"{name or 'loop'} {'closed' if closed else 'open'}" for name, closed in commanded.closed.items()]
    words += [f"{name} offset {offset_nm:g} nm".strip() for name, offset_nm in commanded.offsets_nm.items()]
    if commanded.recording is not None:
        words.append(f"recording {commanded.recording}" if commanded.recording else "not recording")
    return words


def _flat(sections: dict[str, Any]) -> dict[str, Any]:
    parted = {section: keys for section, keys in sections.items() if section != _WHOLE}
    flat = {f"{section}.{key}": value for section, keys in parted.items() for key, value in keys.items()}
    return flat | {_WHOLE: sections.get(_WHOLE)}

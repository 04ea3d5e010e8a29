"""Keeps the last setpoint on disk, so that a restart without metrology does not jump."""

import json
import math
import mmap
import threading
from pathlib import Path
from typing import Any

from tracker.errors import InputError
from tracker.files.disk import read_bytes
from tracker.files.text import decode
from tracker.logs import log

_ONE_LINE, _ARRAY = 1, 2  # versions: each is written in the oldest that can hold it
_PERIOD_S = 0.05


def shared_setpoints(lines: int) -> "memoryview[float]":
    """Floats that survive fork, so the helper knows the last setpoints even if the loop is killed."""
    cells = memoryview(mmap.mmap(-1, 8 * lines)).cast("d")
    for line in range(lines):
        cells[line] = math.nan
    return cells


def _state(telescopes: list[str] | None, setpoints_nm: list[Any]) -> str:
    if telescopes:
        return json.dumps({"version": _ARRAY, "setpoints_nm": dict(zip(telescopes, setpoints_nm, strict=True))})
    return json.dumps({"version": _ONE_LINE, "setpoint_nm": setpoints_nm[0]})


def read_state(path: Path, telescopes: list[str] | None = None) -> list[float]:
    """The saved setpoints, or zeros if there is no file yet. A damaged file is an error, since 0 would be a jump."""
    lines, version = (len(telescopes), _ARRAY) if telescopes else (1, _ONE_LINE)
    if not path.parent.is_dir():
        raise InputError(f"control.state_file: the folder {path.parent} does not exist: make it")
    if not path.exists():
        return [0.0] * lines
    try:
        state = json.loads(decode(read_bytes(path, 2**20), str(path)))
        saved = [state["setpoints_nm"][name] for name in telescopes] if telescopes else [state["setpoint_nm"]]
        if state["version"] == version and all(map(math.isfinite, saved)):
            return list(map(float, saved))
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        pass
    example = _state(telescopes, ["?"] * lines).replace('"?"', "WHERE_THE_LINE_IS")
    raise InputError(f"{path} is not a state file of version {version}. Remove it to start from 0, or write {example}")


class StateWriter(threading.Thread):
    def __init__(self, path: Path, setpoints: "memoryview[float]", telescopes: list[str] | None) -> None:
        super().__init__(name="state-file", daemon=True)
        self._path, self._setpoints, self._telescopes = path, setpoints, telescopes
        self._saved, self._failing = list[float](), False
        self._stopping = threading.Event()

    def run(self) -> None:
        while not self._stopping.wait(_PERIOD_S):
            self._save()
        self._save()

    def stop(self) -> None:
        self._stopping.set()
        self.join(0.5)

    def _save(self) -> None:
        setpoints = list(self._setpoints)
        if math.isnan(sum(setpoints)) or setpoints == self._saved:
            return
        try:
            fresh = self._path.with_name(self._path.name + ".new")
            fresh.write_text(_state(self._telescopes, setpoints) + "\n")
            fresh.replace(self._path)
            self._saved, self._failing = setpoints, False
        except OSError as error:
            if not self._failing:
                log.error("cannot write %s: %s", self._path, error.strerror)
            self._failing = True

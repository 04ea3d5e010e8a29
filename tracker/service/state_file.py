"""The state file, which says where the delay lines were last sent."""

import json
import math
from pathlib import Path
from typing import Any

from tracker.errors import InputError
from tracker.files.disk import read_bytes
from tracker.files.text import decode

_ONE_LINE, _ARRAY = 1, 2  # versions: each is written in the oldest that can hold it


def state_text(setpoints_nm: dict[str, Any]) -> str:
    """By telescope. The line of a lone baseline has no name."""
    if "" in setpoints_nm:
        return json.dumps({"version": _ONE_LINE, "setpoint_nm": setpoints_nm[""]})
    return json.dumps({"version": _ARRAY, "setpoints_nm": setpoints_nm})


def read_state(path: Path, names: list[str]) -> dict[str, float]:
    """The saved setpoints by telescope, or none if there is no file. Damage is an error, since 0 would be a jump."""
    if not path.exists():
        return {}
    try:
        state = json.loads(decode(read_bytes(path, 2**20), str(path)))
        saved = {"": state["setpoint_nm"]} if state["version"] == _ONE_LINE else state["setpoints_nm"]
        if state["version"] in (_ONE_LINE, _ARRAY) and all(map(math.isfinite, saved.values())):
            return {name: float(setpoint_nm) for name, setpoint_nm in saved.items()}
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    example = state_text(dict.fromkeys(names, "?")).replace('"?"', "WHERE_THE_LINE_IS")
    raise InputError(f"{path} is not a state file. Remove it to start from 0, or write {example}")

"""The state file, which says where the delay lines were last sent."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from tracker.errors import InputError
from tracker.files.disk import read_bytes
from tracker.files.text import decode

_ONE_LINE, _ARRAY = 1, 2  # versions: each is written in the oldest that can hold it


class State(NamedTuple):
    """By telescope. The line of a lone baseline has no name."""

    setpoints_nm: dict[str, Any]
    errors_nm: dict[str, float]  # the reading less the setpoint, for each line that has one


def state_text(state: State) -> str:
    errors = {"errors_nm": state.errors_nm} if state.errors_nm else {}
    if "" in state.setpoints_nm:
        return json.dumps({"version": _ONE_LINE, "setpoint_nm": state.setpoints_nm[""], **errors})
    return json.dumps({"version": _ARRAY, "setpoints_nm": state.setpoints_nm, **errors})


def read_state(path: Path, names: list[str]) -> State:
    """It is empty if there is no file. Damage is an error, since 0 would be a jump."""
    if not path.exists():
        return State({}, {})
    try:
        saved = json.loads(decode(read_bytes(path, 2**20), str(path)))
        setpoints_nm = {"": saved["setpoint_nm"]} if saved["version"] == _ONE_LINE else saved["setpoints_nm"]
        state = State(setpoints_nm, saved.get("errors_nm", {}))
        if saved["version"] in (_ONE_LINE, _ARRAY) and all(math.isfinite(nm) for part in state for nm in part.values()):
            return state
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    example = state_text(State(dict.fromkeys(names, "?"), {})).replace('"?"', "WHERE_THE_LINE_IS")
    raise InputError(f"{path} is not a state file. Remove it to start from 0, or write {example}")

"""The states, and every transition between them."""

from collections.abc import Iterable
from enum import IntEnum, StrEnum


class State(IntEnum):
    OPEN = 0
    SEARCHING = 1
    VERIFYING = 2
    TRACKING = 3
    HOLDING = 4


class Reason(StrEnum):
    OPENED = "opened"
    CLOSED = "closed"
    COMMANDED = "search_commanded"
    SWEEP = "sweep_began"
    SWEPT = "sweep_ended"
    FOUND = "fringe_found"
    REJECTED = "fringe_rejected"
    PROVEN = "fringe_proven"
    SLIPPED = "fringe_slipped"
    DISPLACED = "line_not_following"
    UNSTABLE = "loop_unstable"
    PARTED = "fringe_not_answering"
    LOST = "fringe_lost"
    DARK = "light_lost"
    LIT = "light_back"
    RESUMED = "light_back_in_lock"
    INTERRUPTED = "strokes_interrupted"
    CUT_OFF = "cut_off"


NAMES = tuple(state.name.lower() for state in State)

_O, _S, _V, _T, _H = State
URGENCY = (_S, _V, _H, _O, _T)
TRANSITIONS: dict[Reason, tuple[tuple[State, ...], State]] = {
    Reason.OPENED: ((_S, _V, _T, _H), _O),
    Reason.CLOSED: ((_O,), _S),
    Reason.COMMANDED: ((_O, _V, _T), _S),
    Reason.SWEEP: ((_O, _V, _T, _H), _S),
    Reason.SWEPT: ((_S,), _O),
    Reason.FOUND: ((_S,), _V),
    Reason.REJECTED: ((_V,), _S),
    Reason.PROVEN: ((_V,), _T),
    Reason.SLIPPED: ((_T,), _V),
    Reason.DISPLACED: ((_T,), _V),
    Reason.UNSTABLE: ((_T,), _V),
    Reason.PARTED: ((_T,), _V),
    Reason.LOST: ((_T,), _S),
    Reason.DARK: ((_S, _V, _T), _H),
    Reason.LIT: ((_H,), _S),
    Reason.RESUMED: ((_H,), _V),
    Reason.INTERRUPTED: ((_V, _T), _S),
    Reason.CUT_OFF: ((_V, _T), _S),
}


def next_state(state: State, reason: Reason) -> State:
    """The same state, where the reason does not apply to it."""
    sources, target = TRANSITIONS[reason]
    return target if state in sources else state


def overall(states: Iterable[State]) -> State:
    """An array is tracking only when all its telescopes are."""
    return min(states, key=URGENCY.index)


def diagram() -> str:
    """The table as a Mermaid diagram."""
    arrows = [
        f"    {NAMES[source]} --> {NAMES[target]}: {reason}"
        for reason, (sources, target) in TRANSITIONS.items()
        for source in sources
    ]
    return "\n".join(["stateDiagram-v2", *arrows])

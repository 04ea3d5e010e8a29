"""The states, how each is read, and the names of the changes between them."""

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
    RECENTRED = "fringe_recentred"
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
    Reason.RECENTRED: ((_T,), _T),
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


# What a change is put down to when no other cause is known.
_USUAL = (
    *(Reason.OPENED, Reason.CLOSED, Reason.FOUND, Reason.PROVEN),
    *(Reason.DARK, Reason.LIT, Reason.RESUMED, Reason.CUT_OFF),
)
# These are noticed only afterwards, so they put the window in doubt.
SPOILING = (Reason.SLIPPED, Reason.LOST, Reason.DISPLACED, Reason.UNSTABLE, Reason.PARTED, Reason.CUT_OFF)


def read_state(closed: bool, cophased: bool, lit: bool, has_fringe: bool) -> State:
    if not closed:
        return State.OPEN
    if cophased:
        return State.TRACKING
    if not lit:
        return State.HOLDING
    return State.VERIFYING if has_fringe else State.SEARCHING


def route(before: State, after: State, cause: Reason | None) -> list[tuple[Reason, State]]:
    """The transitions that account for a change of state.

    >>> [reason.value for reason, _ in route(State.TRACKING, State.VERIFYING, None)]
    ['cut_off', 'fringe_found']
    """
    if before == after:
        return []
    for reason in (cause, *_USUAL) if cause else _USUAL:
        if before in TRANSITIONS[reason][0] and after == TRANSITIONS[reason][1]:
            return [(reason, after)]
    between = State.VERIFYING if before == State.SEARCHING else State.SEARCHING
    return route(before, between, cause) + route(between, after, None)


def overall(states: Iterable[State]) -> State:
    """An array is tracking only when all its telescopes are."""
    return min(states, key=URGENCY.index)

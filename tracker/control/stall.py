"""Whether a line's reading makes the moves that it is asked to."""

from tracker.jit.compiler import kernel
from tracker.jit.parts import Part

_MISSED_SHARE = 0.3  # of a move: even a slow line makes more
_CLEAR_NM = 2.0  # a move that a following error cannot hide
_STOOD_MOVES = 4  # after so many it may go to any setpoint that it missed
_STALLED_MOVES = 32  # and after so many it stands still: that is longer than a burst of late setpoints


class Stall(Part):
    obeys: bool  # it made the last clear move
    missed: int  # moves since it last made one
    stalled: bool  # there have been many

    def __init__(self) -> None:
        self.obeys = True


@kernel
def count_move(stall: Stall, asked_nm: float, moved_nm: float, surprise_nm: float, gate_nm: float) -> None:
    """`surprise_nm` is how far it is from where it should be. A length within `gate_nm` may be its ordinary error."""
    made = abs(moved_nm) > _MISSED_SHARE * abs(asked_nm)
    if abs(asked_nm) > _CLEAR_NM:
        stall.obeys = made
    if made and abs(moved_nm) > gate_nm:
        stall.missed = 0
    elif abs(surprise_nm) <= gate_nm:  # the setpoints may only be passing by
        stall.missed = max(stall.missed - 1, 0)
    elif abs(asked_nm) > gate_nm and not made:
        stall.missed = min(stall.missed + 1, _STALLED_MOVES)
    if stall.missed in (0, _STALLED_MOVES):
        stall.stalled = stall.missed > 0


@kernel
def has_stood(stall: Stall) -> bool:
    return stall.missed >= _STOOD_MOVES

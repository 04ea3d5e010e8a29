"""A reading has leapt. Either the line did, and the fringe moved with it, or the reading is false."""

import math

from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part

LASTING_STROKES = 8  # a leap that stays this long is no glitch, and a belief has had time to follow the fringe
_MOST_NATS = 4.0  # of one stroke: the first may be on the wrong fringe, and the rest must be able to outvote it
_MISSING_NATS = 1.0  # for the line, of a stroke with no fringe: a far leap carries the fringe out of sight
# A line that has kept to its setpoints seldom leaps by itself, and the likelier cause is taken. One that has strayed
# may be catching up, and one that has leapt as far before may do so again. Then the fringe must be this sure.
_SURE_NATS = 12.0
_LEAST_NM, _LEAST_UNSEEN_NM = 10.0, 50.0  # late setpoints leave smaller ones; and with no fringe to ask
_UNDOING_SHARE = 0.25  # of a leap: what the leap back may leave of it


class Leap(Part):
    age: int  # strokes, counting this one; 0 if there is none
    size_nm: float
    from_calm: bool
    foreseen_nm: float  # the path that was predicted for its first stroke
    variance: float  # of that, which is large after a gap
    step_nm: float  # and the step to it
    nats: float  # the log-odds that the reading is false
    # Of the earlier ones.
    zero_nm: float  # what the false ones have added to the readings
    jumps: int  # how many those were
    true_nm: float  # the largest that the line has made by itself
    taken_nm: float  # the last surprise that went whole into the line's error


@kernel
def begin(leap: Leap, size_nm: float, from_calm: bool) -> None:
    leap.age, leap.size_nm, leap.from_calm, leap.foreseen_nm, leap.nats = 1, size_nm, from_calm, math.nan, 0.0


@kernel
def weigh(
    leap: Leap, predicted_nm: float, variance: float, step_nm: float, step_variance: float, path_nm: float, noise: float
) -> None:
    """If the reading is true, the path has gone on as it was.

    `path_nm` is the OPD plus the reading, or NaN, and `noise` is its variance.
    """
    if leap.age == 1:
        leap.foreseen_nm, leap.variance, leap.step_nm = predicted_nm, variance, step_nm
    away_nm = path_nm - leap.foreseen_nm - (leap.age - 1) * leap.step_nm
    if math.isnan(away_nm):
        leap.nats -= _MISSING_NATS
    else:
        variance = max(variance, leap.variance) + noise + (leap.age - 1) ** 2 * (step_variance + leap.step_nm**2)
        leap.nats += clamp((away_nm**2 - (away_nm - leap.size_nm) ** 2) / (2 * variance), -_MOST_NATS, _MOST_NATS)


@kernel
def judge(leap: Leap) -> float:
    """Once it has lasted. Returns how much of it has gone into the zero. The rest is the line's own."""
    before_nm = leap.zero_nm
    if undoes(leap.size_nm, leap.zero_nm):
        leap.zero_nm = 0.0
    elif leap.nats < 0:
        leap.true_nm = max(leap.true_nm, abs(leap.size_nm)) if leap.from_calm else leap.true_nm
    elif _is_false(leap) and not undoes(leap.size_nm, leap.taken_nm):
        leap.zero_nm, leap.jumps = leap.zero_nm + leap.size_nm, leap.jumps + 1
    return leap.zero_nm - before_nm


@kernel
def _is_false(leap: Leap) -> bool:
    size_nm, least_nm = abs(leap.size_nm), _LEAST_UNSEEN_NM if math.isnan(leap.foreseen_nm) else _LEAST_NM
    return size_nm > least_nm and ((leap.from_calm and size_nm > 2 * leap.true_nm) or leap.nats > _SURE_NATS)


@kernel
def undoes(size_nm: float, earlier_nm: float) -> bool:
    return abs(size_nm + earlier_nm) < _UNDOING_SHARE * abs(earlier_nm)

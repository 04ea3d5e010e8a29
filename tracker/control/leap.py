"""A reading has leapt. Either the line did, and the fringe moved with it, or the reading is false.

Each explanation follows the path with a small Kalman filter of its own, and is judged by its innovations (Willsky and
Jones 1976). So the first strokes tell where in a fringe the path was, and all of them vote on which fringe that is.
"""

import math

from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part

LASTING_STROKES = 8  # a leap that stays this long is no glitch, and a belief has had time to follow the fringe
_WRONG_FRINGE_NATS = 4.0  # of one stroke: the first may be on the wrong fringe, and the rest must be able to outvote it
_OUTLIER_SIGMAS = 5.0  # no innovation counts for more, since a stroke may hold a cosmic ray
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
    witness: int  # the baseline whose fringe is asked
    if_true_nm: float  # the path that the next stroke should show, if the reading is true; NaN with no fringe to ask
    if_false_nm: float
    variance: float  # of each, which is large after a gap
    step_nm: float  # of the path, a stroke
    step_variance: float  # of what that leaves out
    nats: float  # the log-odds that the reading is false
    # Of the earlier ones.
    zero_nm: float  # what the false ones have added to the readings
    jumps: int  # how many those were
    true_nm: float  # the largest that the line has made by itself
    taken_nm: float  # the last surprise that went whole into the line's error


@kernel
def begin(leap: Leap, size_nm: float, from_calm: bool) -> None:
    leap.age, leap.size_nm, leap.from_calm, leap.if_true_nm, leap.nats = 1, size_nm, from_calm, math.nan, 0.0


@kernel
def foresee(leap: Leap, predicted_nm: float, variance: float, step_nm: float, step_variance: float) -> None:
    """In its first stroke. If the reading is true, the path has gone on as it was."""
    leap.if_true_nm, leap.if_false_nm, leap.variance = predicted_nm, predicted_nm + leap.size_nm, variance
    leap.step_nm, leap.step_variance = step_nm, step_variance + step_nm**2


@kernel
def weigh(leap: Leap, path_nm: float, noise: float, fringe_nm: float) -> None:
    """`path_nm` is the OPD plus the reading, or NaN, and `noise` is its variance."""
    if math.isnan(path_nm - leap.if_true_nm):
        leap.nats -= _MISSING_NATS
    else:
        sigma_nm = math.sqrt(leap.variance + noise)
        gain = leap.variance / sigma_nm**2
        true_nats, true_off_nm = _innovation(path_nm - leap.if_true_nm, sigma_nm, fringe_nm)
        false_nats, false_off_nm = _innovation(path_nm - leap.if_false_nm, sigma_nm, fringe_nm)
        leap.nats += true_nats - false_nats
        leap.if_true_nm += gain * true_off_nm
        leap.if_false_nm += gain * false_off_nm
        leap.variance *= 1 - gain
    leap.if_true_nm += leap.step_nm
    leap.if_false_nm += leap.step_nm
    leap.variance += leap.step_variance


@kernel
def _innovation(off_nm: float, sigma_nm: float, fringe_nm: float) -> tuple[float, float]:
    """How unlikely it is, and how much of it is motion rather than a wrong fringe or an outlier."""
    within_nm = off_nm - fringe_nm * math.floor(off_nm / fringe_nm + 0.5)
    nats = (off_nm / sigma_nm) ** 2 / 2
    wrong_fringe_nats = (within_nm / sigma_nm) ** 2 / 2 + _WRONG_FRINGE_NATS
    moved_nm = off_nm if nats < wrong_fringe_nats else within_nm
    most_nm = _OUTLIER_SIGMAS * sigma_nm
    return min(nats, wrong_fringe_nats, _OUTLIER_SIGMAS**2 / 2), clamp(moved_nm, -most_nm, most_nm)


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
    size_nm, least_nm = abs(leap.size_nm), _LEAST_UNSEEN_NM if math.isnan(leap.if_true_nm) else _LEAST_NM
    return size_nm > least_nm and ((leap.from_calm and size_nm > 2 * leap.true_nm) or leap.nats > _SURE_NATS)


@kernel
def undoes(size_nm: float, earlier_nm: float) -> bool:
    return abs(size_nm + earlier_nm) < _UNDOING_SHARE * abs(earlier_nm)

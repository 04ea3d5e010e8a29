"""Cross-checking the line's metrology against its setpoints.

Control works in the setpoints' frame. Metrology adds only what changes quickly, such as a lag or a late setpoint,
so a wrong gain, offset or drift cannot steer the line. Those show in `offset_nm`, and put the delay in doubt.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.control.response import TAPS
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp, push
from tracker.jit.parts import Part

_GLITCH_STROKES = 3  # a leap that lasts longer is a new offset
_LEAP_SIGMAS, _LEAST_LEAP_NM = 8.0, 20.0  # beyond any noise; and a smaller leap does the loop no harm
_MISSED_SHARE, _MISSED_MOVES = 0.1, 8  # a line that makes less of so many moves in a row has missed setpoints
_STALLED_MOVES = 32  # and after so many it stands still: that is longer than a burst of late setpoints
_REJOINED_SHARE = 0.1  # of the offset: a reading this near the setpoints has none
_SCATTER_MEMORY = 64  # strokes
_OFFSET_MEMORY = 200  # strokes: far slower than the loop, so that the two do not interact
_MOTION_MEMORY = 32  # strokes: motion is what a mean over this long leaves
_ASTRAY_SHARE, _ASTRAY_NM = 0.6, 5.0  # of the motion's power, and in all: a frozen reading misses all of it
_ASTRAY_STROKES = 48  # longer than a burst of late setpoints
_UNUSUAL_RATIO, _UNUSUAL_NM = 9.0, 2.0  # of the usual mismatch, and in all
_USUAL_MEMORY = 60_000  # strokes, so that a host that is often busy is seldom questioned
_MEDIAN_STEP, _TYPICAL_RATIO, _LEAST_STRAY_NM = 1.1, 6.0, 0.3  # the running median is good to a factor of two
_AGREEING_SHARE, _AGREEING_STROKES = 0.02, 512  # a reading one stroke late misses more than this
# A CUSUM of the strokes beyond the tolerance. Noise gives at most half of them, so it drains.
_APART_DRAIN, _APART_ALARM, _APART_MOST = 2, 48, 96


class Metrology(Part):
    tolerance_nm: float
    skew: int  # strokes by which the pictures trail the readings
    useless: bool  # it does not show where the line is
    readings_nm: Floats  # [TAPS], newest first
    # This stroke.
    present: bool
    reading_nm: float  # that belongs to the picture
    moved_nm: float
    glitches: int  # successive readings that were not believed
    stray_nm: float  # the believed reading, less the offset and the position that the setpoints imply
    # Running values.
    offset_nm: float
    scatter: float  # the mean square change of the stray
    median_stray_nm: float  # of its size
    mean_stray_nm: float
    mean_expected_nm: float
    mismatch: float  # the mean square of the motion that it misses
    usual_mismatch: float
    unusual: int  # successive strokes with far more
    motion: float
    astray: int  # successive strokes
    agreeing: int
    above: int
    below: int
    apart_nm: float  # summed over the window
    compared: int
    missed: int  # successive moves of the setpoints that the reading did not make
    stalled: bool  # there have been many
    rejoined: int  # successive strokes in which the reading was with the setpoints, as if there were no offset
    jumps: int  # ever

    def __init__(self) -> None:
        self.readings_nm = np.full(TAPS, np.nan)

    def take_mean_apart_nm(self) -> float:
        """How far reading and setpoints lay apart since the last call, beyond what the scatter explains."""
        count, total_nm = max(self.compared, 1), abs(self.apart_nm)
        self.apart_nm, self.compared = 0.0, 0
        return max(total_nm / count - math.sqrt(self.scatter / count), 0.0)

    def accept_as_usual(self) -> None:
        self.usual_mismatch, self.unusual = max(self.mismatch, self.usual_mismatch), 0


@kernel
def is_trusted(metrology: Metrology) -> bool:
    return metrology.present and not metrology.useless


@kernel
def is_astray(metrology: Metrology) -> bool:
    """Whether reading and setpoints move differently. Only the fringe can say which is right."""
    return is_trusted(metrology) and metrology.astray > _ASTRAY_STROKES


@kernel
def has_changed(metrology: Metrology) -> bool:
    """Whether they agree less well than they did, as when either has become late."""
    return is_trusted(metrology) and metrology.unusual > _ASTRAY_STROKES


@kernel
def is_apart(metrology: Metrology) -> bool:
    """Whether they differ by more than the tolerance."""
    return is_trusted(metrology) and max(metrology.above, metrology.below) > _APART_ALARM


@kernel
def take_reading(metrology: Metrology, newest_nm: float, expected_nm: float, leeway_nm: float) -> None:
    """`newest_nm` is NaN if there is none. `leeway_nm` is how far timing alone could put it from the expected."""
    push(metrology.readings_nm, newest_nm)
    reading_nm, was_present = metrology.readings_nm[metrology.skew], metrology.present
    metrology.present = not math.isnan(reading_nm)
    if not metrology.present:
        metrology.glitches = 0
        return
    metrology.moved_nm, metrology.reading_nm = reading_nm - metrology.reading_nm, reading_nm
    stray_nm = reading_nm - metrology.offset_nm - expected_nm
    change_nm, least_nm = (
        stray_nm - metrology.stray_nm,
        max(_LEAP_SIGMAS * math.sqrt(metrology.scatter), _LEAST_LEAP_NM),
    )
    # A line that stalls, or catches up, strays too. A leap is the reading's own move away.
    leaps = abs(stray_nm) - abs(metrology.stray_nm) > least_nm + leeway_nm
    leaps &= metrology.glitches > 0 or abs(metrology.moved_nm) > abs(change_nm) / 2
    leaps &= metrology.missed < _MISSED_MOVES  # after those, it may go to any setpoint that it missed
    _count_missed(metrology, abs(metrology.moved_nm - change_nm))
    if not (leaps and was_present and not metrology.useless):
        metrology.glitches, metrology.stray_nm = 0, stray_nm
        if metrology.missed < _MISSED_MOVES:  # the moves that a line misses are no noise of its reading
            metrology.scatter += (min(change_nm**2, least_nm**2) - metrology.scatter) / _SCATTER_MEMORY
    elif metrology.glitches < _GLITCH_STROKES:
        metrology.glitches += 1
    elif abs(reading_nm - expected_nm) < abs(metrology.offset_nm + metrology.stray_nm):
        # It is back with the setpoints, as when a line that stood still has caught up.
        metrology.glitches, metrology.offset_nm, metrology.stray_nm = 0, reading_nm - expected_nm, 0.0
    else:
        metrology.glitches, metrology.jumps = 0, metrology.jumps + 1
        metrology.offset_nm += change_nm


@kernel
def _count_missed(metrology: Metrology, asked_nm: float) -> None:
    moved_nm = abs(metrology.moved_nm)
    if asked_nm > _LEAST_STRAY_NM:
        metrology.missed = metrology.missed + 1 if moved_nm < _MISSED_SHARE * asked_nm else 0
    elif moved_nm > _LEAST_LEAP_NM:
        metrology.missed = 0
    metrology.stalled = metrology.missed >= _STALLED_MOVES and not metrology.useless


@kernel
def drop_false_offset(metrology: Metrology) -> float:
    """A line that stood still was given an offset, which is gone once it has caught up. Returns what was dropped."""
    offset_nm = metrology.offset_nm
    gone = abs(offset_nm) > _LEAST_LEAP_NM and abs(offset_nm + metrology.stray_nm) < _REJOINED_SHARE * abs(offset_nm)
    metrology.rejoined = metrology.rejoined + 1 if gone and is_trusted(metrology) else 0
    if metrology.rejoined <= _GLITCH_STROKES:
        return 0.0
    metrology.offset_nm, metrology.stray_nm = 0.0, metrology.stray_nm + offset_nm
    metrology.mean_stray_nm += offset_nm
    return offset_nm


@kernel
def is_typical(metrology: Metrology) -> bool:
    """False for a stroke whose setpoint came late, as long as most do not."""
    size_nm, median_nm = abs(metrology.stray_nm), max(metrology.median_stray_nm, _LEAST_STRAY_NM)
    metrology.median_stray_nm = median_nm * (_MEDIAN_STEP if size_nm > median_nm else 1 / _MEDIAN_STEP)
    return size_nm < _TYPICAL_RATIO * median_nm


@kernel
def rebase(metrology: Metrology, share: float) -> None:
    """Count this share of the stray as a lasting offset."""
    part_nm = share * metrology.stray_nm
    metrology.offset_nm += part_nm
    metrology.stray_nm -= part_nm
    metrology.mean_stray_nm -= part_nm


@kernel
def follow_offset(metrology: Metrology) -> None:
    if metrology.moved_nm:  # a line at the end of its travel must not wind the offset up
        rebase(metrology, 1 / _OFFSET_MEMORY)


@kernel
def compare_level(metrology: Metrology, averaged: bool) -> None:
    apart_nm, tolerance_nm = metrology.offset_nm + metrology.stray_nm, metrology.tolerance_nm
    if averaged and not metrology.useless:
        metrology.apart_nm += apart_nm
        metrology.compared += 1
    metrology.above = int(clamp(metrology.above + (1 if apart_nm > tolerance_nm else -_APART_DRAIN), 0, _APART_MOST))
    metrology.below = int(clamp(metrology.below + (1 if apart_nm < -tolerance_nm else -_APART_DRAIN), 0, _APART_MOST))


@kernel
def compare_motion(metrology: Metrology, expected_nm: float, afresh: bool) -> None:
    """Useless metrology that agrees again is taken back."""
    if afresh:
        metrology.mean_stray_nm, metrology.mean_expected_nm = metrology.stray_nm, expected_nm
        metrology.mismatch, metrology.astray, metrology.unusual = 0.0, 0, 0
    missed_nm, motion_nm = metrology.stray_nm - metrology.mean_stray_nm, expected_nm - metrology.mean_expected_nm
    metrology.mean_stray_nm += missed_nm / _MOTION_MEMORY
    metrology.mean_expected_nm += motion_nm / _MOTION_MEMORY
    metrology.mismatch += (missed_nm**2 - metrology.mismatch) / _MOTION_MEMORY
    metrology.motion += (motion_nm**2 - metrology.motion) / _MOTION_MEMORY
    astray = metrology.mismatch > _ASTRAY_SHARE * metrology.motion + _ASTRAY_NM**2
    metrology.astray = metrology.astray + 1 if astray else 0
    metrology.usual_mismatch += (metrology.mismatch - metrology.usual_mismatch) / _USUAL_MEMORY
    unusual = metrology.mismatch > _UNUSUAL_RATIO * metrology.usual_mismatch + _UNUSUAL_NM**2
    metrology.unusual = metrology.unusual + 1 if unusual else 0
    metrology.agreeing = metrology.agreeing + 1 if metrology.mismatch < _AGREEING_SHARE * metrology.motion else 0
    if metrology.useless and metrology.agreeing > _AGREEING_STROKES:
        metrology.useless = False
        rebase(metrology, 1.0)

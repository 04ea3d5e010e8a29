"""Where the line is. Its reading is believed until the fringe contradicts it.

Each reading is compared with the setpoints plus the line's own error. A small surprise goes into that error. A large
one comes from a setpoint that was late, a line that stands still, or a leap.

Those tests need a reading in nearly every stroke. Sparser ones say only where the line was, for astrometry, and the
line is steered as if it had no metrology.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.control import leap as leaping
from tracker.control.leap import LASTING_STROKES, Leap
from tracker.control.line_error import LineError, gate_nm, most_nm, note_move, note_spread, predict, shift, update
from tracker.control.response import TAPS
from tracker.control.stall import Stall, count_move, has_stood
from tracker.jit.compiler import kernel
from tracker.jit.linear import push
from tracker.jit.parts import Part

_HARMFUL_NM = 20.0  # a false reading that errs by less does the loop no harm
_CALM_STROKES = 16  # with no large surprise: longer than a setpoint can be on its way
# The usual strokes from one reading to the next, above which they become sparse, and below which they cease to be.
_SPARSE, _DENSE = 1.5, 1.15
_SPACING_MEMORY, _WIDEST_SPACING = 16, 8  # readings; and strokes, so that one outage is not enough
_HELD_SHARE = 0.5  # of the error's change between two sparse readings: what holding the first misses, on average


class Metrology(Part):
    skew: int  # strokes by which the pictures trail the readings
    useless: bool  # a probe has found that it does not show where the line is
    readings_nm: Floats  # [TAPS], newest first
    error: LineError
    stall: Stall
    leap: Leap
    spacing: float  # the usual strokes from one reading to the next
    sparse: bool
    # Running sums over sparse readings: of the strokes between them, and of the square of what holding them missed.
    held_strokes: float
    held_squares: float
    # This stroke.
    absent: int  # strokes since the last reading
    steers: bool  # the readings are not sparse, and the last is recent
    present: int  # successive strokes with a reading that is not sparse
    reading_nm: float  # that belongs to the picture
    moved_nm: float
    expected_nm: float  # where the setpoints put the line, with the feed
    asked_nm: float  # how far that has moved
    surprise_nm: float  # the reading, less its zero, the expected position and the line's predicted error
    left_nm: float  # what of that has not gone into the line's error
    stray_nm: float  # and what of that is believed
    calm: int  # successive strokes with a small surprise
    glitch: bool  # the reading is not believed

    def __init__(self) -> None:
        self.readings_nm, self.error, self.stall, self.leap = np.full(TAPS, np.nan), LineError(), Stall(), Leap()
        self.spacing = 1.0


@kernel
def is_trusted(metrology: Metrology) -> bool:
    """This stroke's reading."""
    return metrology.present > 0 and not metrology.useless


@kernel
def is_measured(metrology: Metrology) -> bool:
    """Whether the line has metrology to steer by, though this stroke may lack its reading."""
    return metrology.steers and not metrology.useless


@kernel
def expect(metrology: Metrology, expected_nm: float, fed_nm: float, delay: int) -> None:
    """Begin a stroke. `fed_nm` is the feed's part of the move, and `delay` is the loop's."""
    metrology.asked_nm, metrology.expected_nm = expected_nm - metrology.expected_nm, expected_nm
    predict(metrology.error, metrology.asked_nm, fed_nm, delay)


@kernel
def take_reading(metrology: Metrology, newest_nm: float, leeway_nm: float) -> float:
    """Returns how far the line's position has been redefined, which is no motion. `newest_nm` is NaN if there is none.

    `leeway_nm` is how far timing alone could put the line from the expected. It is infinite while anyone may move it.
    """
    error, stall = metrology.error, metrology.stall
    push(metrology.readings_nm, newest_nm)
    reading_nm = metrology.readings_nm[metrology.skew]
    apart = _count_reading(metrology, not math.isnan(reading_nm))
    if not metrology.present:
        metrology.calm = 0 if error.strokes - error.updated > TAPS else metrology.calm
        return _take_sparse(metrology, reading_nm, apart) if apart else 0.0
    metrology.moved_nm, metrology.reading_nm = reading_nm - metrology.reading_nm, reading_nm
    surprise_nm = metrology.surprise_nm = reading_nm - metrology.leap.zero_nm - metrology.expected_nm - error.level_nm
    if math.isinf(leeway_nm):
        return _take_as_it_is(metrology)
    # The line may have fallen behind in strokes that had no reading, or be catching up with its setpoints.
    fell_behind = apart > 1 and abs(surprise_nm) < apart * abs(metrology.asked_nm)
    stood, obeyed = has_stood(stall), stall.obeys and not (fell_behind or leaping.undoes(surprise_nm, error.level_nm))
    if metrology.present > 1:
        note_move(error, metrology.asked_nm, metrology.moved_nm)
        count_move(stall, metrology.asked_nm, metrology.moved_nm, surprise_nm, gate_nm(error))
    if not has_stood(stall):
        note_spread(error, surprise_nm)
    if stall.missed or abs(surprise_nm) > gate_nm(error):
        return _take_large_surprise(metrology, math.inf if stood else leeway_nm, obeyed)
    metrology.stray_nm = metrology.left_nm = update(error, surprise_nm)
    metrology.calm, metrology.leap.age, metrology.glitch = metrology.calm + 1, 0, False
    return 0.0


@kernel
def _count_reading(metrology: Metrology, came: bool) -> int:
    """Returns how many strokes after the last one it came, or 0 if it did not."""
    apart = metrology.absent + 1 if came else 0
    if came:
        metrology.spacing += (min(apart, _WIDEST_SPACING) - metrology.spacing) / _SPACING_MEMORY
        metrology.sparse = metrology.spacing > (_DENSE if metrology.sparse else _SPARSE)
    metrology.absent = 0 if came else metrology.absent + 1
    metrology.present = metrology.present + 1 if came and not metrology.sparse else 0
    metrology.steers = metrology.present > 0 or (metrology.steers and metrology.absent < TAPS and not metrology.sparse)
    return apart


@kernel
def _take_sparse(metrology: Metrology, reading_nm: float, apart: int) -> float:
    """The fringe has already shown any motion of the line, so all of the surprise redefines its position."""
    error = metrology.error
    surprise_nm = reading_nm - metrology.leap.zero_nm - metrology.expected_nm - error.level_nm
    shift(error, surprise_nm)
    redefined_nm, metrology.reading_nm = surprise_nm - metrology.stray_nm, reading_nm
    fading = 1 - 1 / _SPACING_MEMORY
    metrology.held_strokes = fading * metrology.held_strokes + apart
    metrology.held_squares = fading * metrology.held_squares + (_HELD_SHARE * apart * redefined_nm) ** 2
    metrology.stray_nm = metrology.left_nm = 0.0
    metrology.leap.age, metrology.glitch = 0, False
    return float(redefined_nm)


@kernel
def held_variance(metrology: Metrology) -> float:
    """What each stroke adds to the variance of a sum of positions, until the sparse readings have plainly ended."""
    if not metrology.sparse or metrology.useless or metrology.absent >= metrology.held_strokes:
        return 0.0
    return metrology.held_squares / metrology.held_strokes


@kernel
def _take_as_it_is(metrology: Metrology) -> float:
    """And with the zero that it now has."""
    zero_nm, metrology.leap.zero_nm = metrology.leap.zero_nm, 0.0
    shift(metrology.error, zero_nm)
    metrology.stray_nm = metrology.left_nm = metrology.surprise_nm
    metrology.calm, metrology.leap.age, metrology.glitch = 0, 0, False
    metrology.stall.missed, metrology.stall.stalled = 0, False
    return zero_nm


@kernel
def _take_large_surprise(metrology: Metrology, leeway_nm: float, obeyed: bool) -> float:
    """The line's error is left as it is, unless the surprise stays the same while the line moves as it is told."""
    error, leap, surprise_nm, before_nm = metrology.error, metrology.leap, metrology.surprise_nm, metrology.left_nm
    change_nm, metrology.left_nm = surprise_nm - before_nm, surprise_nm
    # A false reading may have a false scale too.
    if leap.age and abs(change_nm) <= (most_nm(error) if metrology.glitch else gate_nm(error)):
        leap.age += 1
    elif metrology.glitch and leap.age == 1 and change_nm * leap.size_nm > 0:  # it came in the middle of a stroke
        leaping.begin(leap, leap.size_nm + change_nm, leap.from_calm)
    else:  # a line that stalls, or catches up, is believed: only the reading's own move away may be false
        suspect = abs(before_nm) <= gate_nm(error) and abs(change_nm) > most_nm(error) and not math.isinf(leeway_nm)
        leaping.begin(leap, change_nm if suspect else 0.0, obeyed and metrology.calm >= _CALM_STROKES)
        away = abs(surprise_nm) - abs(metrology.stray_nm) > max(gate_nm(error), _HARMFUL_NM) + leeway_nm
        metrology.glitch = away and (metrology.glitch or abs(metrology.moved_nm) > abs(change_nm) / 2)
    metrology.calm, metrology.stray_nm = 0, metrology.stray_nm if metrology.glitch else surprise_nm
    if leap.age <= LASTING_STROKES or metrology.stall.missed:
        return 0.0
    believed_nm = error.level_nm + metrology.stray_nm
    metrology.left_nm -= 0.0 if metrology.useless else leaping.judge(leap)
    take_up_surprise(metrology)
    return error.level_nm - believed_nm


@kernel
def take_up_surprise(metrology: Metrology) -> None:
    """Count what is left of it as the line's own error."""
    shift(metrology.error, metrology.left_nm)
    metrology.leap.taken_nm, metrology.left_nm, metrology.stray_nm = metrology.left_nm, 0.0, 0.0
    metrology.leap.age, metrology.glitch = 0, False

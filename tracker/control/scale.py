"""Whether the metrology has the right scale.

A line that falls short and a reading that does look the same from here: the reading moves by another amount than the
setpoints. So a dither asks the fringe. If the reading is true, the OPD's surprises hold nothing of that dither.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.control.probe import MODULUS, MULTIPLIER, seed_of
from tracker.control.response import TAPS, Response, through_nm
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp, push
from tracker.jit.parts import Part

_MOVES, _MOVE_MEMORY = 31, 32  # in each median of the gain; and strokes, of the mean size that they must exceed
_QUARTILES_A_SIGMA = 6.0  # the range between the quartiles of that many, over their median's standard error
_SIGMA_MEMORY = 8  # medians
_AGREEING, _AGREEING_SIGMAS = 0.0125, 2.0  # reading and setpoints surely agree this well: a dither could see no less
_CHANGED_SIGMAS = 5.0  # beyond that, for a gain to have changed
_MOST_SAMPLED_GAIN = 1.25  # no sound line moves further, whenever in the stroke it is read
_APART_NM = 1.0  # a reading that has never been further from the setpoints can do no harm
_DITHER_RAD = 0.5  # a larger one would be quicker, and would endanger the lock
_OUTLIER_SIGMAS = 4.0
_CHECK_EVERY, _USUAL_STROKES = 128, 2048  # longer only while there is a hint of an error, which fades or is proven
_OWN_ERROR = 0.01  # of the fringe's scale, since the wavelengths are known no better
_SOUGHT_ERROR = 0.025  # a dither may end as soon as this much is ruled out
_WRONG_SIGMAS, _RULED_OUT_SIGMAS, _HINT_SIGMAS = 4.5, 3.0, 2.0
_BRIGHTER = 9.0  # a star with this much less variance is worth another try, if the last dither ruled out too little
_RECHECK_STROKES = 100_000  # until a wrong scale is tried again, since the fault may have been the fringe's


class Scale(Part):
    sampled: bool  # a reading is not its stroke's mean, so a line that lags would seem to have a wrong scale
    # How far the reading moves, over how far it is asked to.
    ratios: Floats  # [_MOVES], sorted
    count: int
    usual_nm: float  # the mean size of a change of the move
    gain: float  # the last median
    sigma: float  # the usual standard error of one
    # What is known.
    dithered: bool
    known: bool
    low: float  # the gains for which the last verdict holds
    high: float
    in_doubt: bool
    wrong: bool
    ratio: float  # the fringe's motion over the reading's, at that verdict
    noise: float  # a stroke's variance then; 0 if the verdict was sure
    since: int  # strokes in lock
    # The dither.
    seed: int
    dither_nm: float  # for the next setpoint
    sent_nm: Floats  # [TAPS], newest first
    strokes: int
    surprises: float  # weighted sums of their products with the dither
    moves: float
    variance: float  # of the first

    def __init__(self, stream: int) -> None:
        self.ratios, self.sent_nm, self.seed = np.zeros(_MOVES), np.zeros(TAPS), seed_of(stream)
        self.gain = self.low = self.high = self.ratio = 1.0


@kernel
def compare(scale: Scale, asked_change_nm: float, moved_change_nm: float, usable: bool) -> float:
    """Take one change of the move. Returns the standard error of `gain` whenever that is new, or else NaN."""
    scale.usual_nm += (abs(asked_change_nm) - scale.usual_nm) / _MOVE_MEMORY
    if not (usable and abs(asked_change_nm) > scale.usual_nm):
        return math.nan
    ratios, place = scale.ratios, scale.count
    while place and ratios[place - 1] > moved_change_nm / asked_change_nm:
        ratios[place], place = ratios[place - 1], place - 1
    ratios[place], scale.count = moved_change_nm / asked_change_nm, (scale.count + 1) % _MOVES
    if scale.count:
        return math.nan
    scale.gain, sigma = ratios[_MOVES // 2], (ratios[3 * _MOVES // 4] - ratios[_MOVES // 4]) / _QUARTILES_A_SIGMA
    beyond = max(scale.low - scale.gain, scale.gain - scale.high)
    scale.sigma += (sigma - scale.sigma) / _SIGMA_MEMORY
    margin = _SOUGHT_ERROR + (scale.high - scale.low) / 4 if scale.dithered else _AGREEING
    if beyond + _AGREEING_SIGMAS * sigma < margin:
        scale.known, scale.in_doubt = True, scale.in_doubt and scale.wrong
    elif beyond - _CHANGED_SIGMAS * max(sigma, scale.sigma) > margin or not scale.known:
        _doubt(scale)
    return float(sigma)


@kernel
def _doubt(scale: Scale) -> None:
    if scale.sampled and scale.gain < _MOST_SAMPLED_GAIN:
        scale.in_doubt, scale.wrong, scale.low, scale.high = False, False, 1.0, 1.0
    elif not scale.in_doubt:
        scale.in_doubt, scale.strokes, scale.surprises, scale.moves, scale.variance = True, 0, 0.0, 0.0, 0.0


@kernel
def review(scale: Scale, error_nm: float, noise: float) -> None:
    """Once a stroke in lock, with the line's error and the usual variance of a stroke."""
    scale.since += 1
    if _BRIGHTER * noise < scale.noise or (scale.wrong and scale.since > _RECHECK_STROKES):
        scale.low, scale.high, scale.noise = 1.0, 1.0, 0.0
        _doubt(scale)
    if abs(error_nm) > _APART_NM and not scale.known:
        _doubt(scale)
    if scale.in_doubt and scale.strokes and scale.strokes % _CHECK_EVERY == 0:
        _judge(scale, noise)


@kernel
def _judge(scale: Scale, noise: float) -> None:
    error, sigma = abs(scale.surprises / scale.moves), math.sqrt(scale.variance) / abs(scale.moves)
    wrong = error > max(_WRONG_SIGMAS * sigma, _OWN_ERROR + _HINT_SIGMAS * sigma)
    sure = wrong or (error + _RULED_OUT_SIGMAS * sigma < _SOUGHT_ERROR and error < _OWN_ERROR + sigma)
    if sure or (scale.strokes >= _USUAL_STROKES and error < _HINT_SIGMAS * sigma):
        if wrong or scale.wrong:
            scale.low = scale.high = scale.gain if wrong else 1.0
        scale.low, scale.high = min(scale.low, scale.gain), max(scale.high, scale.gain)
        scale.known, scale.dithered, scale.in_doubt, scale.wrong = True, True, False, wrong
        scale.since = 0
        scale.ratio, scale.noise = 1 - scale.surprises / scale.moves, 0.0 if sure else noise


@kernel
def choose_dither(scale: Scale, sent: bool, most_nm: float, radian_nm: float) -> None:
    """For the next setpoint. `most_nm` is 0 if there may be none. `sent` says whether the last one went out."""
    push(scale.sent_nm, scale.dither_nm if sent else scale.sent_nm[0])
    scale.dither_nm = 0.0
    if scale.in_doubt and most_nm:
        scale.seed = scale.seed * MULTIPLIER % MODULUS
        scale.dither_nm = math.copysign(min(_DITHER_RAD * radian_nm, most_nm), scale.seed - MODULUS / 2)


@kernel
def hear(scale: Scale, response: Response, moved_nm: float, surprise_nm: float, variance: float) -> None:
    """The OPD's surprise, signed as the line's residual. The dither that counts is the one that has just arrived."""
    dither_nm = scale.sent_nm[response.onset]
    if dither_nm:
        most_nm = _OUTLIER_SIGMAS * max(math.sqrt(variance), abs(dither_nm) / 2)
        product = clamp(surprise_nm, -most_nm, most_nm) * dither_nm / variance
        scale.surprises += product
        scale.variance += product**2
        scale.moves += moved_nm * dither_nm / variance
        scale.strokes += 1


@kernel
def arrived_nm(scale: Scale, response: Response) -> float:
    """The dither that the line should show in this stroke."""
    return through_nm(response, scale.sent_nm)

"""Keeping the predictor stable when there is no metrology to show how the delay line lags.

A lag then hides in the pseudo-open-loop OPD, and the predictor's own scores cannot reveal it. So the
model starts cautious and grows bolder slowly, which makes any instability a gentle one, and the measured
residual is compared with the integrator's. If the model proves worse it keeps more caution; if caution
does not help, the line is taken to lag more.
"""

from tracker.arrays import Scalars
from tracker.control.learner import forget
from tracker.control.predictor import FIRST_CAUTION, Predictor
from tracker.control.response import Line, assume_response
from tracker.jit.compiler import kernel

_LAGS = (0.0, 1.0, 2.0, 3.0)  # strokes, tried in turn
_RELAXING = 1 - 1 / 800  # of the caution, each stroke
_TRIAL = 200  # strokes
_PROBATION = 3000  # strokes


class Guard(Scalars):
    failures: int
    deaf: int  # strokes left to ignore
    least_caution: float
    integrator: float  # the mean square OPD while the integrator drives
    integrator_strokes: int
    sudden: float  # the same while the model drives, over a few strokes, tens and hundreds
    recent: float
    settled: float
    accused: float  # what the model had reached when it was stood down
    rest: int  # strokes until it may drive again
    probation: int  # a second failure within these strokes is no chance


@kernel
def watch(g: Guard, predictor: Predictor, line: Line, delay_strokes: int, error_nm: float, radian_nm: float) -> None:
    s, square = predictor.s, error_nm**2
    # An oscillation builds up. A leap out of calm is a step in the disturbance, and says nothing of the model.
    if square > 30 * g.sudden and square > 9 * g.integrator > 0 and g.sudden < 2 * g.integrator and not g.deaf:
        g.deaf = 24 + 2 * delay_strokes
    g.deaf = max(g.deaf - 1, 0)
    if s.strokes < 32 or g.deaf:
        return
    if s.mix == 0:
        g.integrator_strokes += 1
        if g.integrator_strokes > 32:  # once any ringing has died away
            g.integrator += (square - g.integrator) / min(g.integrator_strokes - 32, 500)
        g.sudden = g.recent = g.settled = g.integrator
    else:
        g.sudden += (square - g.sudden) / 3
        g.recent += (square - g.recent) / 32
        g.settled += (square - g.settled) / 500
        g.probation = max(g.probation - 1, 0)
        s.caution = max(_RELAXING * s.caution, g.least_caution, 1e-9)
    near_loss = g.recent - s.noise > (0.6 * radian_nm) ** 2
    if g.rest:
        g.rest -= 1
        if g.accused and g.integrator_strokes >= _TRIAL:
            _judge(g, predictor, line, delay_strokes)
        s.allowed = g.rest == 0
    elif (
        g.sudden > 9 * g.integrator
        or g.settled > 1.5 * g.integrator
        or g.recent > (2 if near_loss else 3) * g.integrator
    ):
        stand_down(g, predictor, max(g.sudden / 2, g.recent, g.settled))


@kernel
def stand_down(g: Guard, predictor: Predictor, accused: float) -> None:
    """At once, since an oscillation grows faster than a change-over."""
    if predictor.s.mix > 0 and not g.deaf:
        g.accused, g.rest, g.integrator_strokes = accused, _TRIAL + 8, 0
        predictor.s.allowed, predictor.s.mix = False, 0.0


@kernel
def _judge(g: Guard, predictor: Predictor, line: Line, delay_strokes: int) -> None:
    """If the integrator now does no better, the disturbance had grown, and the model was not at fault."""
    if g.integrator < 0.7 * g.accused:
        caution = predictor.s.caution = max(8 * predictor.s.caution, 0.01)
        if g.probation:
            g.least_caution = caution
        if caution > 2 * FIRST_CAUTION:
            predictor.s.caution, g.least_caution = FIRST_CAUTION, 0.0
            if g.probation:
                _assume_more_lag(g, predictor, line, delay_strokes)
        g.probation = _PROBATION
    g.accused = 0.0


@kernel
def _assume_more_lag(g: Guard, predictor: Predictor, line: Line, delay_strokes: int) -> None:
    g.failures += 1
    rounds, rung = divmod(g.failures, len(_LAGS))
    assume_response(line, delay_strokes, _LAGS[rung])
    forget(predictor.learner)
    if rung == 0:  # none of them helped, so leave it to the integrator for a while
        g.rest = 30_000 << min(rounds, 8)

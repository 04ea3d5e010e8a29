"""Keeping the loop stable when there is no metrology to show how the delay line lags.

A lag then hides in the pseudo-open-loop OPD, where the belief's own innovations cannot reveal it. So the line's
position is at first taken to be very uncertain, and less so only slowly, which makes any instability a gentle one.
The measured residual is compared with the integrator's, which is what a belief with no model amounts to. If the
model proves worse the position stays more uncertain; if that does not help, the line is taken to lag more.
"""

from tracker.control.response import Response, assume_response
from tracker.jit.compiler import kernel
from tracker.jit.parts import Part

FIRST_LINE_NOISE = 1.0  # as much noise as the steps have, which makes the model about as gentle as an integrator
_LAGS = (0.0, 1.0, 2.0, 3.0)  # strokes, tried in turn
_RELAXING = 1 - 1 / 800  # of the line's noise, each stroke: slower than an instability shows
_LEAST_LINE_NOISE = 1e-9
_RETREAT, _LEAST_RETREAT = 8.0, 0.01  # that noise after a failure: as it was 1,700 strokes before, and not negligible
_RINGING = 32  # strokes for a new lock or an oscillation to die away
_TRIAL = 200  # strokes for which the integrator is measured, to a tenth
_PROBATION = 3000  # strokes
_LONG_REST, _MOST_DOUBLINGS = 30_000, 8  # strokes, when nothing has helped
# Mean squares over a few strokes, tens and hundreds. Each alarms at a ratio to the integrator's beyond chance.
_SUDDEN_MEMORY, _RECENT_MEMORY, _SETTLED_MEMORY = 3, 32, 500
_SUDDEN_RATIO, _RECENT_RATIO, _SETTLED_RATIO = 9.0, 3.0, 1.5
_NEAR_LOSS_RAD, _NEAR_LOSS_RATIO = 0.6, 2.0  # with a residual this large, a slip is near
_LEAP_RATIO, _CALM_RATIO = 30.0, 2.0  # no oscillation grows this much in one stroke, from this near the integrator's
_DEAF_STROKES = 24  # for the loop to take out a step
_GUILTY_RATIO = 0.7  # the integrator must do this much better for the model to be at fault


class Guard(Part):
    # Its advice to the belief.
    line_noise: float  # the variance of the line's position, over that of the disturbance's steps
    allows_model: bool
    relearn: bool  # what was learned holds a fault of the line
    # What it watches.
    modelled: bool  # the model drives
    strokes: int  # of this lock
    failures: int
    deaf: int  # strokes left to ignore
    least_line_noise: float
    integrator: float  # the mean square OPD while the integrator drives
    integrator_strokes: int
    sudden: float  # the same while the model drives
    recent: float
    settled: float
    accused: float  # what the model had reached when it was stood down
    rest: int  # strokes until it may drive again
    probation: int  # a second failure within these strokes is no chance

    def __init__(self) -> None:
        self.line_noise, self.allows_model = FIRST_LINE_NOISE, True


@kernel
def watch(
    guard: Guard, response: Response, delay_strokes: int, error_nm: float, sigma_nm: float, radian_nm: float
) -> None:
    square = error_nm**2
    # An oscillation builds up. A leap out of calm is a step in the disturbance, and says nothing of the model.
    leaps = square > _LEAP_RATIO * guard.sudden and square > _SUDDEN_RATIO * guard.integrator > 0
    if leaps and guard.sudden < _CALM_RATIO * guard.integrator and not guard.deaf:
        guard.deaf = _DEAF_STROKES + 2 * delay_strokes
    guard.deaf = max(guard.deaf - 1, 0)
    guard.strokes += 1
    if guard.strokes < _RINGING or guard.deaf:
        return
    _add_square(guard, square)
    if guard.rest:
        guard.rest -= 1
        if guard.accused and guard.integrator_strokes >= _TRIAL:
            _apportion_blame(guard, response, delay_strokes)
        guard.allows_model = guard.rest == 0
        return
    near_loss = guard.recent - sigma_nm**2 > (_NEAR_LOSS_RAD * radian_nm) ** 2
    recent_ratio = _NEAR_LOSS_RATIO if near_loss else _RECENT_RATIO
    if (
        max(guard.sudden / _SUDDEN_RATIO, guard.recent / recent_ratio, guard.settled / _SETTLED_RATIO)
        > guard.integrator
    ):
        stand_down(guard, max(guard.sudden / 2, guard.recent, guard.settled))


@kernel
def _add_square(guard: Guard, square: float) -> None:
    if not guard.modelled:
        guard.integrator_strokes += 1
        if guard.integrator_strokes > _RINGING:
            guard.integrator += (square - guard.integrator) / min(guard.integrator_strokes - _RINGING, _SETTLED_MEMORY)
        guard.sudden = guard.recent = guard.settled = guard.integrator
    else:
        guard.sudden += (square - guard.sudden) / _SUDDEN_MEMORY
        guard.recent += (square - guard.recent) / _RECENT_MEMORY
        guard.settled += (square - guard.settled) / _SETTLED_MEMORY
        guard.probation = max(guard.probation - 1, 0)
        guard.line_noise = max(_RELAXING * guard.line_noise, guard.least_line_noise, _LEAST_LINE_NOISE)


@kernel
def stand_down(guard: Guard, accused: float) -> None:
    if guard.modelled and not guard.deaf:
        guard.accused, guard.rest, guard.integrator_strokes = accused, _TRIAL + 1, 0
        guard.allows_model = False


@kernel
def _apportion_blame(guard: Guard, response: Response, delay_strokes: int) -> None:
    """If the integrator now does no better, the disturbance had grown, and the model was not at fault."""
    if guard.integrator < _GUILTY_RATIO * guard.accused:
        guard.line_noise = max(_RETREAT * guard.line_noise, _LEAST_RETREAT)
        if guard.probation:
            guard.least_line_noise = guard.line_noise
        if guard.line_noise > 2 * FIRST_LINE_NOISE:
            guard.line_noise, guard.least_line_noise = FIRST_LINE_NOISE, 0.0
            if guard.probation:
                _assume_more_lag(guard, response, delay_strokes)
        guard.probation = _PROBATION
    guard.accused = 0.0


@kernel
def _assume_more_lag(guard: Guard, response: Response, delay_strokes: int) -> None:
    guard.failures += 1
    rounds, rung = divmod(guard.failures, len(_LAGS))
    assume_response(response, delay_strokes, _LAGS[rung])
    guard.relearn = True
    if rung == 0:  # none of them helped, so leave it to the integrator for a while
        guard.rest = _LONG_REST << min(rounds, _MOST_DOUBLINGS)

"""The setpoint: from the predictor, the integrator or the search, and always within the limits."""

import math

from tracker.arrays import Scalars
from tracker.control.predictor import Predictor, model_ahead
from tracker.control.response import Line
from tracker.jit.compiler import kernel

_OFFSET_SLEW_NM = 20.0  # a stroke: slow enough for the lock to follow


class Servo(Scalars):
    setpoint_nm: float
    target_nm: float  # where to go while no fringe steers
    offset_nm: float  # the OPD to hold
    slewed_offset_nm: float
    limit_nm: float
    max_step_nm: float
    predictive: bool
    gain: float
    delay_strokes: int
    limited: bool  # the last setpoint was cut by a limit


@kernel
def steer(s: Servo, predictor: Predictor, line: Line, opd_nm: float) -> float:
    """Where the line should go. `opd_nm` is NaN for a stroke with no measurement."""
    s.slewed_offset_nm += min(max(s.offset_nm - s.slewed_offset_nm, -_OFFSET_SLEW_NM), _OFFSET_SLEW_NM)
    if s.predictive:
        mix = predictor.s.mix
        disturbance = mix * model_ahead(predictor, line.s.delay, line.s.spread) + (1 - mix) * predictor.s.smooth_nm
        return disturbance - s.slewed_offset_nm - line.s.trim_nm
    if math.isnan(opd_nm):
        return s.setpoint_nm
    # An integrator with a delay of D strokes is stable below a gain of 2 sin(π / (4D - 2)).
    gain = min(s.gain, 1.5 * math.sin(math.pi / (4 * max(line.s.delay, s.delay_strokes) - 2)))
    error = opd_nm - s.slewed_offset_nm
    # It may lead the line by what is in flight, and no more: beyond that the line is not following.
    lead = 2 * (line.s.delay + 1) * max(abs(error), 100.0)
    here = line.s.position_nm - line.s.trim_nm
    return min(max(s.setpoint_nm + gain * error, here - lead), here + lead)


@kernel
def move(s: Servo, wanted_nm: float) -> None:
    """The only place where the setpoint changes."""
    if not math.isfinite(wanted_nm):
        return
    before = s.setpoint_nm
    # Short of the limit by a rounding error, so that a difference of setpoints never exceeds it.
    step = max(s.max_step_nm - 1e-15 * (abs(before) + s.max_step_nm), 0.0)
    s.setpoint_nm = min(max(wanted_nm, before - step, -s.limit_nm), before + step, s.limit_nm)
    s.limited = s.setpoint_nm != wanted_nm

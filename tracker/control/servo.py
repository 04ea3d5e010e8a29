"""The setpoint: from the forecast, the integrator or the search, and always within the limits."""

import math

from tracker.arrays import Floats
from tracker.control.response import Response
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp, is_finite
from tracker.jit.parts import Part

_OFFSET_SLEW_NM = 20.0  # a stroke: slow enough for the lock to follow
_STABLE_SHARE = 0.75  # of the gain at which an integrator would oscillate
_LEAST_LEAD_NM = 100.0  # of error, in the bound on how far an integrator leads the line
_ROUNDING = 1e-15  # relative


class Servo(Part):
    limit_nm: float
    max_step_nm: float
    predictive: bool
    gain: float
    delay_strokes: int
    forecast_strokes: int
    restraint: float  # the share of each wanted step that is taken
    low_nm: float  # the fence for a fringe that is not proven
    high_nm: float
    setpoint_nm: float
    fed_nm: float  # the known part of the path that it holds
    steady_nm: float  # the rest, without the probe's dither
    arrived: bool  # no limit cut the last setpoint that was sent
    target_nm: float  # where to go while no fringe steers
    offset_nm: float  # the residual to hold
    slewed_offset_nm: float
    limited: bool  # the last setpoint was cut by a limit

    def __init__(self) -> None:
        self.restraint, self.low_nm, self.high_nm = 1.0, -math.inf, math.inf


@kernel
def path_ahead_nm(path_nm: Floats, strokes: float, spread: float) -> float:
    """A forecast at a fractional horizon, by a parabola, and sharpened for a line that spreads it by that variance."""
    middle = int(strokes + 0.5)
    part = strokes - middle
    before, at, after = path_nm[middle - 1], path_nm[middle], path_nm[middle + 1]
    return float(at + part * (after - before) / 2 + (part**2 - spread) * (after - 2 * at + before) / 2)


@kernel
def slew_offset(servo: Servo) -> None:
    servo.slewed_offset_nm += clamp(servo.offset_nm - servo.slewed_offset_nm, -_OFFSET_SLEW_NM, _OFFSET_SLEW_NM)


@kernel
def integrated_nm(servo: Servo, response: Response, position_nm: float, residual_nm: float) -> float:
    """The plain integrator's next setpoint. The residual is NaN for a stroke with no measurement."""
    if math.isnan(residual_nm):
        return servo.steady_nm
    # An integrator with a delay of D strokes is stable below a gain of 2 sin(π / (4D - 2)).
    stable = 2 * math.sin(math.pi / (4 * max(response.delay, servo.delay_strokes) - 2))
    error_nm = residual_nm - servo.slewed_offset_nm
    # It may lead the line by what is in flight, and no more: beyond that the line is not following.
    lead_nm = 2 * (response.delay + 1) * max(abs(error_nm), _LEAST_LEAD_NM)
    gain = min(servo.gain, _STABLE_SHARE * stable)
    return clamp(servo.steady_nm + gain * error_nm, position_nm - lead_nm, position_nm + lead_nm)


@kernel
def within_limits(servo: Servo, before_nm: float, wanted: float) -> float:
    """Every setpoint comes through here."""
    if not is_finite(wanted):
        return before_nm
    # Short of the limit by a rounding error, so that a difference of setpoints never exceeds it.
    step_nm = max(servo.max_step_nm - _ROUNDING * (abs(before_nm) + servo.max_step_nm), 0.0)
    return clamp(wanted, max(before_nm - step_nm, -servo.limit_nm), min(before_nm + step_nm, servo.limit_nm))

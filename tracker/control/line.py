"""One delay line: a disturbance in, setpoints out. It knows nothing of photons."""

import math

from tracker.config.schema import Control
from tracker.control import predictor as prediction
from tracker.control.guard import Guard, stand_down, watch
from tracker.control.predictor import Predictor
from tracker.control.response import Response, assume_response, expected_nm, identify, read_metrology
from tracker.control.servo import Servo, wanted_nm, within_limits
from tracker.jit.compiler import call, entry, kernel
from tracker.jit.linear import clamp, push
from tracker.jit.parts import Part

_PLAUSIBLE_LEAP_NM = 2000.0  # of metrology, from both its last reading and the setpoints
_BLIND_SETTLE_STROKES = 4  # beyond the delay, for a line with no metrology
_SETTLED_NM = 30.0  # a stroke: a twentieth of a fringe does not blur a look
_LONGEST_SETTLING = 200  # strokes


class Line(Part):
    servo: Servo
    response: Response
    predictor: Predictor
    guard: Guard
    fixed: bool  # a baseline's first arm, which has no delay line
    closed: bool  # the setpoint may move
    following: bool  # the predictor follows a fringe
    tracking: bool  # and that fringe is proven
    radian_nm: float  # of that fringe
    strokes: int  # ever taken
    residual_nm: float  # this stroke's disturbance less the line's position; NaN if not measured
    settling: int  # strokes that the line is still given to reach its target
    overtime: int  # and those that it has taken beyond them
    settled: bool
    glitches: int  # running totals
    limited: int

    def __init__(self, start_nm: float = 0.0, fixed: bool = False) -> None:
        self.servo, self.response, self.predictor, self.guard = Servo(), Response(), Predictor(), Guard()
        self.servo.setpoint_nm = self.servo.target_nm = self.response.setpoints[:] = start_nm
        self.fixed = self.settled = fixed

    def configure(self, control: Control) -> None:
        servo = self.servo
        if servo.delay_strokes != control.delay_strokes:
            call(_assume_delay, self.response, control.delay_strokes)
        servo.limit_nm, servo.max_step_nm = control.limit_nm, control.max_step_nm
        servo.predictive, servo.gain = control.kind == "predictive", control.gain
        servo.delay_strokes, self.predictor.top_gain = control.delay_strokes, min(control.gain, 1.0)
        servo.target_nm = self.reachable(servo.target_nm)

    def reachable(self, position_nm: float) -> float:
        return min(max(position_nm, -self.servo.limit_nm), self.servo.limit_nm)

    def assign(self, closed: bool, tracking: bool) -> None:
        self.closed, self.tracking = closed, tracking

    def go_to(self, position_nm: float) -> None:
        """Where to be while no fringe steers. `settled` says when the line is there."""
        servo, response = self.servo, self.response
        servo.target_nm = self.reachable(position_nm)
        at_rest = bool((response.setpoints == servo.target_nm).all())
        blind_strokes = 0 if response.has_metrology else _BLIND_SETTLE_STROKES
        self.settling, self.overtime = 0 if at_rest else math.ceil(response.delay) + blind_strokes, 0
        self.settled = False

    def stay(self) -> None:
        self.servo.target_nm = self.servo.setpoint_nm

    def let_go(self) -> None:
        """Stop following the fringe."""
        self.following = False
        self.stay()

    def hold_offset(self, offset_nm: float) -> None:
        self.servo.offset_nm = offset_nm

    def skip_long_gap(self) -> None:
        """So many strokes were lost that the line has come to rest."""
        self.response.setpoints[:] = self.servo.setpoint_nm


@entry
def _assume_delay(response: Response, strokes: int) -> None:
    assume_response(response, strokes, 0.0)


@kernel
def _ahead(line: Line) -> int:
    """How many strokes the predictor must look ahead."""
    return int(line.response.delay + 0.5) + 1


@kernel
def locate(line: Line, reading_nm: float, skipped: int) -> None:
    """Begin a stroke that follows `skipped` lost ones. The reading is NaN with no metrology."""
    servo, response = line.servo, line.response
    if line.strokes == 0 and not math.isnan(reading_nm):
        servo.setpoint_nm = servo.target_nm = clamp(reading_nm, -servo.limit_nm, servo.limit_nm)
        response.setpoints.fill(servo.setpoint_nm)
    for _ in range(skipped):
        push(response.setpoints, servo.setpoint_nm)
        coast(line)
    line.strokes += 1
    read_metrology(response, reading_nm, _PLAUSIBLE_LEAP_NM if line.closed else math.inf)


@kernel
def expected_residual_nm(line: Line) -> float:
    """The disturbance that is predicted for this stroke, less the line's position."""
    return line.predictor.next_nm - line.response.position_nm if line.following else 0.0


@kernel
def coming_residual_nm(line: Line) -> float:
    """The same for the next stroke, once this one is finished."""
    return line.predictor.next_nm - expected_nm(line.response) if line.following else 0.0


@kernel
def expected_variance(line: Line) -> float:
    return prediction.uncertainty(line.predictor) if line.following else 0.0


@kernel
def follow(line: Line, residual_nm: float, radian_nm: float) -> None:
    """Begin to follow a fringe that is this far from the line."""
    line.following, line.radian_nm, line.servo.slewed_offset_nm = True, radian_nm, 0.0
    prediction.restart(line.predictor, residual_nm + line.response.position_nm, radian_nm)


@kernel
def observe(line: Line, residual_nm: float, sigma_nm: float) -> None:
    line.residual_nm = residual_nm
    prediction.observe(line.predictor, residual_nm + line.response.position_nm, sigma_nm, _ahead(line))


@kernel
def coast(line: Line) -> None:
    line.residual_nm = math.nan
    if line.following:
        prediction.coast(line.predictor, _ahead(line))


@kernel
def steer(line: Line, publish: bool) -> None:
    """The only place where the setpoint moves."""
    servo, predictor = line.servo, line.predictor
    servo.limited = False
    if not (line.closed and publish):
        return
    believed_nm = math.nan if predictor.doubted else line.residual_nm
    wanted = wanted_nm(servo, predictor, line.response, believed_nm) if line.following else servo.target_nm
    servo.setpoint_nm = within_limits(servo, servo.setpoint_nm, wanted)
    servo.limited = servo.setpoint_nm != wanted


@kernel
def learn(line: Line) -> None:
    """Once the correction is out: train the predictor, and fit the line's response."""
    servo, response, predictor = line.servo, line.response, line.predictor
    line.glitches += response.glitches > 0
    line.limited += servo.limited and line.following
    if not line.following:
        _settle(line)
        return
    prediction.learn(predictor, _ahead(line) - 1)
    if response.has_metrology:
        predictor.allowed, predictor.caution = True, 0.0
        if line.tracking and not response.glitches:
            identify(response)
    elif servo.predictive and line.closed and not math.isnan(line.residual_nm):
        error_nm = line.residual_nm - servo.slewed_offset_nm
        watch(line.guard, predictor, response, servo.delay_strokes, error_nm, line.radian_nm)


@kernel
def _settle(line: Line) -> None:
    response = line.response
    if line.settled or (line.closed and line.servo.setpoint_nm != line.servo.target_nm):
        return
    if line.settling:
        line.settling -= 1
        return
    line.overtime += 1
    moving = response.has_metrology and abs(response.moved_nm) > _SETTLED_NM and line.strokes > 1
    line.settled = not moving or line.overtime > _LONGEST_SETTLING


@kernel
def blame_the_model(line: Line) -> None:
    """The lock was lost in good light, which with no metrology may be the predictor's doing."""
    if not line.response.has_metrology and line.guard.recent > line.guard.integrator:
        stand_down(line.guard, line.predictor, math.inf)


@kernel
def end_stroke(line: Line) -> None:
    push(line.response.setpoints, line.servo.setpoint_nm)


@kernel
def is_moving(line: Line) -> bool:
    """Whether the search has moved it lately."""
    return bool(not line.following and line.response.setpoints[0] != line.response.setpoints[-1])

"""One delay line: a disturbance in, setpoints out. It knows nothing of photons."""

import math

from tracker.config.schema import Control
from tracker.control import metrology as checks
from tracker.control import predictor as prediction
from tracker.control.guard import Guard, stand_down, watch
from tracker.control.learner import forget
from tracker.control.metrology import Metrology, is_trusted
from tracker.control.predictor import FIRST_CAUTION, Predictor
from tracker.control.probe import Probe, arrived_nm, dither_nm, record
from tracker.control.response import TAPS, Response, assume_response, expected_nm, identify, unevenness_nm
from tracker.control.servo import Servo, wanted_nm, within_limits
from tracker.control.stability import Stability, is_running, is_shaking, note_error
from tracker.jit.compiler import call, entry, kernel
from tracker.jit.linear import clamp, push
from tracker.jit.parts import Part

# What a line reports, as bits.
PROBED, SHAKING, SUSPECT, ASTRAY, CHECKED, STEPPED = (1 << bit for bit in range(6))
# What its metrology's checks have found, as bits.
USELESS, APART = 1, 2

_BLIND_SETTLE_STROKES = 4  # beyond the delay, for a line with no metrology
_SETTLED_NM = 30.0  # a stroke: a twentieth of a fringe does not blur a look
_LONGEST_SETTLING = 200  # strokes
_CALM_GAIN = 0.15  # stable for a delay that is wrong by up to ten strokes
_CAREFUL_RAD, _CAREFUL_STROKES = 0.25, 48  # a stroke, at first: a loop of the wrong sign must keep its fringe in view


class Line(Part):
    servo: Servo
    response: Response
    metrology: Metrology
    predictor: Predictor
    guard: Guard
    stability: Stability
    probe: Probe
    # Orders.
    fixed: bool  # a baseline's first arm, which has no delay line
    closed: bool  # the setpoint may move
    following: bool  # the predictor follows a fringe
    tracking: bool  # and that fringe is proven
    stuck: bool  # neither the fringe nor the metrology answered the last probe
    radian_nm: float  # of that fringe
    # This stroke.
    expected_nm: float  # where the setpoints put the line
    position_nm: float  # where it is, in the setpoints' frame
    residual_nm: float  # the disturbance less that position; NaN if not measured
    sigma_nm: float
    sent: bool  # the setpoint was published
    # Reports.
    events: int
    findings: int
    settled: bool  # at its target
    settling: int  # strokes that it is still given to get there
    overtime: int  # and those that it has taken beyond them
    excused: int  # strokes left in which an error may come from a setpoint not sent, or from a new offset
    strokes: int  # running totals
    glitches: int
    limited: int

    def __init__(self, start_nm: float = 0.0, fixed: bool = False, seed: int = 1) -> None:
        self.servo, self.response, self.metrology, self.predictor = Servo(), Response(), Metrology(), Predictor()
        self.guard, self.stability, self.probe = Guard(), Stability(), Probe(seed)
        self.servo.setpoint_nm = self.servo.steady_nm = self.servo.target_nm = self.response.setpoints[:] = start_nm
        self.fixed = self.settled = fixed

    def configure(self, control: Control) -> None:
        servo = self.servo
        if servo.delay_strokes != control.delay_strokes:
            call(_assume_delay, self, control.delay_strokes)
        servo.limit_nm, servo.max_step_nm = control.limit_nm, control.max_step_nm
        servo.predictive, servo.gain = control.kind == "predictive", control.gain
        servo.delay_strokes, self.predictor.top_gain = control.delay_strokes, min(control.gain, 1.0)
        servo.target_nm = self.reachable(servo.target_nm)
        self.metrology.tolerance_nm = control.metrology_tolerance_nm

    def reachable(self, position_nm: float) -> float:
        return min(max(position_nm, -self.servo.limit_nm), self.servo.limit_nm)

    def assign(self, closed: bool, tracking: bool) -> None:
        self.closed, self.tracking = closed, tracking
        if tracking:
            self.fence(-math.inf, math.inf)

    def fence(self, low_nm: float, high_nm: float) -> None:
        """How far a fringe that is not proven may take the line."""
        self.servo.low_nm, self.servo.high_nm = low_nm, high_nm

    def go_to(self, position_nm: float) -> None:
        """Where to be while no fringe steers. `settled` says when the line is there."""
        servo, response = self.servo, self.response
        servo.target_nm = self.reachable(position_nm)
        at_rest = bool((response.setpoints == servo.target_nm).all())
        blind_strokes = 0 if self.metrology.present and not self.metrology.useless else _BLIND_SETTLE_STROKES
        self.settling, self.overtime = 0 if at_rest else math.ceil(response.delay) + blind_strokes, 0
        self.settled = False

    def head_for(self, position_nm: float) -> None:
        """As `go_to`, where nobody waits for it to settle."""
        self.servo.target_nm, self.settled = self.reachable(position_nm), False
        self.settling = _LONGEST_SETTLING

    def stay(self) -> None:
        self.servo.target_nm = self.servo.setpoint_nm

    def let_go(self) -> None:
        """Stop following the fringe."""
        self.following = self.stuck = False
        self.probe.stop()
        self.stay()

    def hold_offset(self, offset_nm: float) -> None:
        self.servo.offset_nm = offset_nm

    def restrain(self, gain: float) -> None:
        """Take only this share of each step toward the wanted setpoint."""
        self.servo.restraint = gain

    def adopt(self, delay_strokes: int, skew: int, useless: bool) -> None:
        """Take on what a probe has shown of the loop's delay and the metrology."""
        call(_adopt, self, delay_strokes, skew, useless)

    def accept_as_usual(self) -> None:
        """A probe has explained what the loop and the metrology now do."""
        self.stability.rebase()
        self.metrology.accept_as_usual()

    def mark_stuck(self, stuck: bool) -> None:
        self.stuck = stuck

    def skip_long_gap(self) -> None:
        """So many strokes were lost that the line has come to rest."""
        self.response.setpoints[:] = self.servo.setpoint_nm

    def take_events(self) -> int:
        events, self.events = self.events, 0
        return events

    def compile_orders(self) -> None:
        """So that none of them stalls the loop."""
        Line().adopt(1, 0, False)


@entry
def _assume_delay(line: Line, strokes: int) -> None:
    assume_response(line.response, strokes, 0.0)


@entry
def _adopt(line: Line, delay_strokes: int, skew: int, useless: bool) -> None:
    metrology, predictor = line.metrology, line.predictor
    assume_response(line.response, delay_strokes, 0.0)
    line.response.covariance.fill(0.0)
    line.response.measured_delay = delay_strokes
    if useless and not metrology.useless:
        prediction.shift(predictor, -metrology.stray_nm)
        predictor.caution = FIRST_CAUTION
    metrology.skew, metrology.useless, metrology.agreeing = skew, useless, 0
    forget(predictor.learner)  # it has learned the fault along with the disturbance
    predictor.mix, predictor.scored = 0.0, 0


@kernel
def _ahead(line: Line) -> int:
    """How many strokes the predictor must look ahead."""
    return int(line.response.delay + 0.5) + 1


@kernel
def locate(line: Line, reading_nm: float, skipped: int) -> None:
    """Begin a stroke that follows `skipped` lost ones. The reading is NaN with no metrology."""
    servo, response, metrology = line.servo, line.response, line.metrology
    if line.strokes == 0 and not math.isnan(reading_nm):
        servo.setpoint_nm = servo.steady_nm = servo.target_nm = clamp(reading_nm, -servo.limit_nm, servo.limit_nm)
        response.setpoints.fill(servo.setpoint_nm)
    for _ in range(skipped):
        push(response.setpoints, servo.setpoint_nm)
        push(metrology.readings_nm, math.nan)
        if line.probe.amplitude_nm:
            record(line.probe, math.nan, math.nan, False)
        coast(line)
    line.strokes += 1
    line.expected_nm, jumps = expected_nm(response), metrology.jumps
    # With the loop open, anyone may move the line.
    leeway_nm = unevenness_nm(response) if line.closed and line.strokes > TAPS else math.inf
    checks.take_reading(metrology, reading_nm, line.expected_nm, leeway_nm)
    line.position_nm = line.expected_nm + metrology.stray_nm * is_trusted(metrology)
    line.events |= CHECKED * (metrology.jumps != jumps)


@kernel
def path_nm(line: Line) -> float:
    """The line's position for astrometry, which is its metrology's if that can be had."""
    return line.position_nm + line.metrology.offset_nm * is_trusted(line.metrology)


@kernel
def path_variance(line: Line) -> float:
    """At the most: all of the metrology's scatter may be its own noise."""
    return line.metrology.scatter / 2 * (is_trusted(line.metrology) and line.closed)


@kernel
def expected_residual_nm(line: Line) -> float:
    """The disturbance that is predicted for this stroke, less the line's position.

    The dither is left out: a faint measurement leans toward what is expected, and would then seem to answer it.
    """
    position_nm = line.position_nm - arrived_nm(line.probe, line.response)
    return line.predictor.next_nm - position_nm if line.following else 0.0


@kernel
def coming_residual_nm(line: Line) -> float:
    """The same for the next stroke, once this one is finished."""
    position_nm = expected_nm(line.response) if line.closed else line.position_nm
    return line.predictor.next_nm - position_nm if line.following else 0.0


@kernel
def expected_variance(line: Line) -> float:
    return prediction.uncertainty(line.predictor) if line.following else 0.0


@kernel
def follow(line: Line, residual_nm: float, radian_nm: float) -> None:
    """Begin to follow a fringe that is this far from the line."""
    line.following, line.radian_nm, line.servo.slewed_offset_nm = True, radian_nm, 0.0
    prediction.restart(line.predictor, residual_nm + line.position_nm, radian_nm)


@kernel
def observe(line: Line, residual_nm: float, sigma_nm: float) -> None:
    line.residual_nm, line.sigma_nm = residual_nm, sigma_nm
    stepped = prediction.observe(line.predictor, residual_nm + line.position_nm, sigma_nm, _ahead(line))
    line.events |= STEPPED * (stepped and line.tracking)


@kernel
def coast(line: Line) -> None:
    line.residual_nm = math.nan
    if line.following:
        prediction.coast(line.predictor, _ahead(line))


@kernel
def steer(line: Line, publish: bool) -> None:
    """The only place where the setpoint moves."""
    servo = line.servo
    servo.limited, line.sent = False, line.closed and publish
    if line.sent:
        wanted = _to_follow_nm(line) if line.following else servo.target_nm
        servo.steady_nm = within_limits(servo, servo.steady_nm, wanted)
        servo.limited = servo.steady_nm != wanted
        servo.setpoint_nm = within_limits(servo, servo.setpoint_nm, servo.steady_nm + dither_nm(line.probe))


@kernel
def _to_follow_nm(line: Line) -> float:
    servo, probe = line.servo, line.probe
    believed_nm = math.nan if line.predictor.doubted else line.residual_nm
    step_nm = wanted_nm(servo, line.predictor, line.response, line.position_nm, believed_nm) - servo.steady_nm
    if probe.calming:
        most_nm = _CAREFUL_RAD * line.radian_nm if probe.strokes < _CAREFUL_STROKES else math.inf
        step_nm = clamp(_CALM_GAIN * step_nm / (1.0 if servo.predictive else servo.gain), -most_nm, most_nm)
    else:
        step_nm *= servo.restraint
    return clamp(servo.steady_nm + step_nm, servo.low_nm, servo.high_nm)


@kernel
def learn(line: Line) -> None:
    """Once the correction is out: train the predictor, and check the line and the loop."""
    servo, predictor = line.servo, line.predictor
    line.glitches += line.metrology.glitches > 0
    line.limited += servo.limited and line.following
    line.excused = max(line.excused - 1, 0) if line.sent and servo.slewed_offset_nm == servo.offset_nm else TAPS
    if line.following:
        prediction.learn(predictor, _ahead(line) - 1)
        if is_trusted(line.metrology):
            predictor.allowed, predictor.caution = True, 0.0
    else:
        _settle(line)
    if line.closed and line.metrology.present:
        _cross_check(line)
    if line.closed and line.following:
        _watch_loop(line)


@kernel
def _settle(line: Line) -> None:
    if line.settled or (line.closed and line.servo.setpoint_nm != line.servo.target_nm):
        return
    if line.settling:
        line.settling -= 1
        return
    line.overtime += 1
    moving = is_trusted(line.metrology) and abs(line.metrology.moved_nm) > _SETTLED_NM and line.strokes > 1
    line.settled = not moving or line.overtime > _LONGEST_SETTLING


@kernel
def _cross_check(line: Line) -> None:
    metrology = line.metrology
    if line.following or line.settled:
        checks.compare_level(metrology, line.tracking)
    checks.compare_motion(metrology, line.expected_nm, not line.tracking)
    if is_trusted(metrology) and not metrology.glitches:
        if line.following and not line.stuck:
            checks.follow_offset(metrology)
        if line.tracking and metrology.moved_nm:
            identify(line.response, line.position_nm)
    findings = USELESS * metrology.useless + APART * checks.is_apart(metrology)
    line.events |= CHECKED * (findings != line.findings) + ASTRAY * checks.is_astray(metrology)
    line.events |= SUSPECT * (checks.has_changed(metrology) and not line.probe.amplitude_nm)
    line.findings = findings


@kernel
def _watch_loop(line: Line) -> None:
    servo, probe, stability = line.servo, line.probe, line.stability
    if probe.amplitude_nm:
        record(
            probe, line.residual_nm, line.metrology.readings_nm[0], line.sent and abs(servo.steady_nm) < servo.limit_nm
        )
        line.events |= PROBED * (probe.strokes >= probe.due)
    if math.isnan(line.residual_nm):
        return
    error_nm = line.residual_nm - servo.slewed_offset_nm
    if servo.predictive and not (is_trusted(line.metrology) or probe.amplitude_nm):
        watch(line.guard, line.predictor, line.response, servo.delay_strokes, error_nm, line.radian_nm)
    if line.excused or abs(servo.steady_nm) >= servo.limit_nm:
        return
    error_nm += line.position_nm - line.expected_nm  # a setpoint that came late is not the loop's fault
    note_error(stability, error_nm)
    if line.guard.rest:  # the integrator has taken over, and does no better than before
        stability.usual = max(stability.usual, line.guard.integrator)
    if not probe.calming and is_shaking(stability, error_nm, line.sigma_nm, line.radian_nm):
        line.events |= SHAKING
    if not probe.amplitude_nm and is_running(stability, error_nm, line.expected_nm, line.sigma_nm, line.radian_nm):
        line.events |= SUSPECT


@kernel
def blame_the_model(line: Line) -> None:
    """The lock was lost in good light, which with no metrology may be the predictor's doing."""
    if not is_trusted(line.metrology) and line.guard.recent > line.guard.integrator:
        stand_down(line.guard, line.predictor, math.inf)


@kernel
def end_stroke(line: Line) -> None:
    if line.closed and line.settled and not line.following and is_trusted(line.metrology):
        checks.rebase(line.metrology, 1.0)  # at rest, the line is where it was sent
        line.position_nm = line.expected_nm
    push(line.response.setpoints, line.servo.setpoint_nm)


@kernel
def is_moving(line: Line) -> bool:
    """Whether the search has moved it lately."""
    return bool(not line.following and line.response.setpoints[0] != line.response.setpoints[-1])

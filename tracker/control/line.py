"""One delay line: a disturbance in, setpoints out. It knows nothing of photons.

Setpoints are absolute. All other positions are net of the feed, so that a known motion is no motion at all.
"""

import math

import numpy as np

from tracker import limits
from tracker.arrays import Floats
from tracker.config.schema import Control
from tracker.control import feed as feeding
from tracker.control import metrology as checks
from tracker.control import predictor as prediction
from tracker.control.feed import Feed
from tracker.control.guard import Guard, stand_down, watch
from tracker.control.learner import forget
from tracker.control.metrology import Metrology, is_trusted
from tracker.control.predictor import FIRST_CAUTION, Predictor
from tracker.control.probe import Probe, arrived_nm, dither_nm, record
from tracker.control.response import TAPS, Response, assume_response, expected_nm, identify, unevenness_nm
from tracker.control.servo import Servo, wanted_nm, within_limits
from tracker.control.stability import Stability, expect_roughness, is_running, is_shaking, note_error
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
# A stroke, and for how long a fringe holds still, with nothing fed forward.
_ASSUMED_DRIFT_NM, _COHERENT_STROKES = 30.0, 8
_CALM_GAIN = 0.15  # stable for a delay that is wrong by up to ten strokes
_CAREFUL_RAD, _CAREFUL_STROKES = 0.25, 48  # a stroke, at first: a loop of the wrong sign must keep its fringe in view


class Line(Part):
    servo: Servo
    feed: Feed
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
    witness: int  # the baseline on which a probe must show
    home_nm: float  # where it was at the first stroke
    # This stroke.
    expected_nm: float  # where the setpoints put the line
    position_nm: float  # where it is, in the setpoints' frame
    residual_nm: float  # the disturbance less that position; NaN if not measured
    sigma_nm: float
    sent: bool  # the setpoint was published
    forecast_nm: Floats  # the setpoints that follow the last one published
    planned: int  # how many of them there are
    followed: int  # and how many the line has used, for want of newer ones
    still: int  # strokes since the net setpoint changed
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
        self.feed, self.forecast_nm = Feed(), np.zeros(limits.FORECAST_STROKES)
        self.predictor.assumed_drift_nm = _ASSUMED_DRIFT_NM
        self.guard, self.stability, self.probe = Guard(), Stability(), Probe(seed)
        self.servo.setpoint_nm = self.servo.steady_nm = self.servo.target_nm = self.response.setpoints[:] = start_nm
        self.fixed = self.settled = fixed
        self.home_nm = start_nm
        self.still = TAPS

    def configure(self, control: Control) -> None:
        servo = self.servo
        if servo.delay_strokes != control.delay_strokes:
            call(_assume_delay, self, control.delay_strokes)
        servo.limit_nm, servo.max_step_nm = control.limit_nm, control.max_step_nm
        servo.predictive, servo.gain = control.kind == "predictive", control.gain
        servo.delay_strokes, self.predictor.top_gain = control.delay_strokes, min(control.gain, 1.0)
        servo.target_nm = self.reachable(servo.target_nm)
        servo.forecast_strokes = control.forecast_strokes
        self.metrology.tolerance_nm = control.metrology_tolerance_nm

    def reachable(self, position_nm: float) -> float:
        fed_nm = self.fed_nm
        return min(max(position_nm, -self.servo.limit_nm - fed_nm), self.servo.limit_nm - fed_nm)

    @property
    def fed_nm(self) -> float:
        return self.servo.fed_nm

    @property
    def net_setpoint_nm(self) -> float:
        return self.servo.setpoint_nm - self.fed_nm

    def expect_coherence(self, strokes: int) -> None:
        """How long the net path holds still. A steadier one is first followed with less gain."""
        self.predictor.assumed_drift_nm = _ASSUMED_DRIFT_NM * min(_COHERENT_STROKES / strokes, 1.0) ** 0.75

    def forget_rate(self) -> None:
        self.feed.forget_rate()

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
        at_rest = self.still >= TAPS and servo.target_nm == servo.steady_nm
        blind_strokes = 0 if self.metrology.present and not self.metrology.useless else _BLIND_SETTLE_STROKES
        self.settling, self.overtime = 0 if at_rest else math.ceil(response.delay) + blind_strokes, 0
        self.settled = servo.arrived = False

    def head_for(self, position_nm: float) -> None:
        """As `go_to`, where nobody waits for it to settle."""
        self.servo.target_nm, self.settled = self.reachable(position_nm), False
        self.settling = _LONGEST_SETTLING

    def stay(self) -> None:
        self.servo.target_nm = self.servo.steady_nm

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

    def adopt(self, delay_strokes: int, lag_strokes: float, skew: int, useless: bool) -> None:
        """Take on what a probe has shown of the loop's delay and the metrology."""
        call(_adopt, self, delay_strokes, lag_strokes, skew, useless)

    def accept_as_usual(self) -> None:
        """A probe has explained what the loop and the metrology now do."""
        self.stability.rebase()
        self.metrology.accept_as_usual()

    def listen_on(self, baseline: int) -> None:
        self.witness = baseline

    def mark_stuck(self, stuck: bool) -> None:
        self.stuck = stuck

    def skip_long_gap(self) -> None:
        """So many strokes were lost that the line has come to rest."""
        servo = self.servo
        if self.followed < self.planned and self.closed:
            servo.setpoint_nm, self.followed = self.forecast_nm[self.planned - 1], self.planned
            servo.fed_nm = servo.setpoint_nm - servo.steady_nm
        self.response.setpoints[:] = self.net_setpoint_nm

    def take_events(self) -> int:
        events, self.events = self.events, 0
        return events

    def compile_orders(self) -> None:
        """So that none of them stalls the loop."""
        Line().adopt(1, 0.0, 0, False)


@entry
def _assume_delay(line: Line, strokes: int) -> None:
    assume_response(line.response, strokes, 0.0)


@entry
def _adopt(line: Line, delay_strokes: int, lag_strokes: float, skew: int, useless: bool) -> None:
    metrology, predictor = line.metrology, line.predictor
    assume_response(line.response, delay_strokes - (lag_strokes > 0), lag_strokes)
    line.response.covariance.fill(0.0)
    line.response.measured_delay = line.response.delay
    if useless and not metrology.useless:
        prediction.shift(predictor, -metrology.stray_nm)
        predictor.caution = FIRST_CAUTION
    metrology.skew, metrology.useless, metrology.agreeing = skew, useless, 0
    forget(predictor.learner)  # it has learned the fault along with the disturbance
    predictor.mix, predictor.scored = 0.0, 0
    expect_roughness(line.stability, line.radian_nm)


@kernel
def _ahead(line: Line) -> int:
    """How many strokes the predictor must look ahead."""
    return int(line.response.delay + 0.5) + 1


@kernel
def locate(line: Line, reading_nm: float, fed_nm: float, skipped: int) -> None:
    """Begin a stroke that follows `skipped` lost ones. The metrology's reading and the feed may be NaN."""
    servo, response, metrology = line.servo, line.response, line.metrology
    if line.strokes == 0 and not math.isnan(reading_nm):
        servo.setpoint_nm = servo.steady_nm = servo.target_nm = clamp(reading_nm, -servo.limit_nm, servo.limit_nm)
        response.setpoints.fill(servo.setpoint_nm)
        line.home_nm = servo.setpoint_nm
    for _ in range(skipped):
        feeding.advance(line.feed, math.nan, True, line.closed)
        _follow_forecast(line)
        _remember_setpoint(line)
        push(metrology.readings_nm, math.nan)
        if line.probe.amplitude_nm:
            record(line.probe, math.nan, False)
        coast(line)
    line.strokes += 1
    feeding.advance(line.feed, fed_nm, False, line.closed)
    line.expected_nm, jumps = expected_nm(response), metrology.jumps
    # With the loop open, anyone may move the line.
    leeway_nm = unevenness_nm(response) if line.closed and line.strokes > TAPS else math.inf
    checks.take_reading(metrology, reading_nm, line.expected_nm + _known_nm(line, 0), leeway_nm)
    line.position_nm = line.expected_nm + metrology.stray_nm * is_trusted(metrology)
    line.events |= CHECKED * (metrology.jumps != jumps)


@kernel
def _known_nm(line: Line, strokes: int) -> float:
    """The known part of the path, in this stroke (0) or the last (-1)."""
    return float(line.feed.paths_nm[line.servo.delay_strokes - strokes])


@kernel
def path_nm(line: Line) -> float:
    """The line's position for astrometry, which is its metrology's if that can be had."""
    return line.position_nm + _known_nm(line, 0) + line.metrology.offset_nm * is_trusted(line.metrology)


@kernel
def path_variance(line: Line) -> float:
    """At the most: all of the metrology's scatter may be its own noise."""
    return line.metrology.scatter / 2 * (is_trusted(line.metrology) and line.closed)


@kernel
def expected_residual_nm(line: Line) -> float:
    """The disturbance that is predicted for this stroke, less the line's position."""
    return line.predictor.next_nm - line.position_nm if line.following else 0.0


@kernel
def expected_dither_nm(line: Line) -> float:
    """All of the line's position that may be a probe's, by the setpoints or by the metrology."""
    return arrived_nm(line.probe, line.response) + line.position_nm - line.expected_nm


@kernel
def coming_residual_nm(line: Line) -> float:
    """The same for the next stroke, once this one is finished."""
    position_nm = expected_nm(line.response) if line.closed else line.position_nm
    return line.predictor.next_nm - position_nm if line.following else 0.0


@kernel
def expected_variance(line: Line) -> float:
    return prediction.uncertainty(line.predictor) if line.following else 0.0


@kernel
def predicted_step_nm(line: Line) -> float:
    """The disturbance's change since the last stroke, apart from what is fed forward."""
    return (line.predictor.next_nm - line.predictor.level_nm + line.feed.cruise_nm) * line.following


@kernel
def follow(line: Line, residual_nm: float, radian_nm: float) -> None:
    """Begin to follow a fringe that is this far from the line."""
    line.following, line.radian_nm, line.servo.slewed_offset_nm = True, radian_nm, 0.0
    prediction.restart(line.predictor, residual_nm + line.position_nm, radian_nm)
    expect_roughness(line.stability, radian_nm)


@kernel
def observe(line: Line, residual_nm: float, sigma_nm: float, leaning: float) -> None:
    line.residual_nm, line.sigma_nm = residual_nm, sigma_nm
    stepped = prediction.observe(line.predictor, residual_nm + line.position_nm, sigma_nm, leaning, _ahead(line))
    line.events |= STEPPED * (stepped and line.tracking)


@kernel
def coast(line: Line) -> None:
    line.residual_nm = math.nan
    if line.following:
        prediction.coast(line.predictor, _ahead(line))


@kernel
def steer(line: Line, publish: bool) -> None:
    """The only place where the setpoint moves."""
    servo, before_nm = line.servo, line.servo.steady_nm
    servo.limited, line.sent = False, line.closed and publish
    if line.sent:
        wanted = _to_follow_nm(line) if line.following else servo.target_nm
        fed_nm = feeding.ahead_nm(line.feed, 0)
        steady_nm = within_limits(servo, before_nm + servo.fed_nm, wanted + fed_nm)
        servo.limited = steady_nm != wanted + fed_nm
        servo.steady_nm, servo.fed_nm = steady_nm - fed_nm if servo.limited else wanted, fed_nm
        servo.setpoint_nm, servo.arrived = (
            within_limits(servo, servo.setpoint_nm, steady_nm + dither_nm(line.probe)),
            not servo.limited,
        )
    if publish:
        _forecast(line)
    else:
        _follow_forecast(line)
    line.still = line.still + 1 if servo.steady_nm == before_nm else 0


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
def _forecast(line: Line) -> None:
    """A proven fringe is predicted. Otherwise the line only keeps up with the feed."""
    servo, response, predictor = line.servo, line.response, line.predictor
    line.planned, line.followed = servo.forecast_strokes, 0
    predicts = line.tracking and servo.predictive and servo.restraint == 1 and predictor.mix > 0
    if predicts and line.planned:
        prediction.extend_forecast(predictor, _ahead(line), _ahead(line) + line.planned)
    setpoint_nm, net_nm = servo.setpoint_nm, servo.setpoint_nm - servo.fed_nm
    now_nm = prediction.disturbance_ahead(predictor, response.delay, response.spread)
    for n in range(line.planned):
        if line.closed:
            change_nm = (
                prediction.disturbance_ahead(predictor, response.delay + n + 1, response.spread) - now_nm
                if predicts
                else 0.0
            )
            fed_nm = feeding.ahead_nm(line.feed, n + 1)
            setpoint_nm = within_limits(servo, setpoint_nm, net_nm + change_nm + fed_nm)
        line.forecast_nm[n] = setpoint_nm


@kernel
def _follow_forecast(line: Line) -> None:
    """This stroke has no setpoint of its own, so the line takes the next of the last forecast."""
    servo = line.servo
    if line.followed < line.planned and line.closed:
        fed_nm = feeding.ahead_nm(line.feed, 0)
        setpoint_nm, line.followed = line.forecast_nm[line.followed], line.followed + 1
        servo.steady_nm += (setpoint_nm - servo.setpoint_nm - fed_nm + servo.fed_nm) * line.following
        servo.setpoint_nm, servo.fed_nm = setpoint_nm, fed_nm


@kernel
def _is_at_limit(line: Line) -> bool:
    return line.servo.limited and abs(line.servo.setpoint_nm) + line.probe.amplitude_nm >= line.servo.limit_nm


@kernel
def learn(line: Line) -> None:
    """Once the correction is out: train the predictor, and check the line and the loop."""
    servo, predictor = line.servo, line.predictor
    line.glitches += line.metrology.glitches > 0
    line.limited += servo.limited and line.following
    line.excused = max(line.excused - 1, 0) if line.sent and servo.slewed_offset_nm == servo.offset_nm else TAPS
    if line.following:
        prediction.learn(predictor, _ahead(line) - 1)
        if line.tracking and not predictor.missed:
            feeding.learn_rate(line.feed, predictor.steps[prediction.HORIZON])
        predictor.knows_lag = is_trusted(line.metrology)
        if predictor.knows_lag:
            predictor.allowed, predictor.caution = True, 0.0
    else:
        _settle(line)
    if line.closed and line.metrology.present:
        _cross_check(line)
    if line.closed and line.following:
        _watch_loop(line)


@kernel
def _settle(line: Line) -> None:
    if line.settled or (line.closed and not line.servo.arrived):
        return
    if line.settling:
        line.settling -= 1
        return
    line.overtime += 1
    known_nm = _known_nm(line, 0) - _known_nm(line, -1)
    moving = is_trusted(line.metrology) and abs(line.metrology.moved_nm - known_nm) > _SETTLED_NM and line.strokes > 1
    line.settled = not moving or line.overtime > _LONGEST_SETTLING


@kernel
def _cross_check(line: Line) -> None:
    metrology = line.metrology
    if line.following or line.settled:
        checks.compare_level(metrology, line.tracking)
    checks.compare_motion(metrology, line.expected_nm + _known_nm(line, 0), not line.tracking)
    if is_trusted(metrology) and not metrology.glitches:
        if line.following and not line.stuck:
            checks.follow_offset(metrology)
        if line.tracking and metrology.moved_nm and checks.is_typical(metrology):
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
            probe,
            line.metrology.readings_nm[0] - _known_nm(line, 0),
            line.sent and not _is_at_limit(line),
        )
        line.events |= PROBED * (probe.strokes >= probe.due)
    if math.isnan(line.residual_nm):
        return
    error_nm = line.residual_nm - servo.slewed_offset_nm
    if servo.predictive and not (is_trusted(line.metrology) or probe.amplitude_nm):
        watch(line.guard, line.predictor, line.response, servo.delay_strokes, error_nm, line.radian_nm)
    if line.excused or _is_at_limit(line):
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
    _remember_setpoint(line)


@kernel
def _remember_setpoint(line: Line) -> None:
    push(line.response.setpoints, line.servo.setpoint_nm - feeding.ahead_nm(line.feed, 0))


@kernel
def is_moving(line: Line) -> bool:
    """Whether the search has moved it lately."""
    return not line.following and line.still < TAPS

"""One delay line: its state, and the orders that it takes. It knows nothing of photons, and does not predict.

Setpoints are absolute. All other positions are net of the feed, so that a known motion is no motion at all.
"""

import math

import numpy as np

from tracker import limits
from tracker.arrays import Floats
from tracker.config.schema import Control
from tracker.control.feed import Feed
from tracker.control.guard import FIRST_LINE_NOISE, Guard
from tracker.control.metrology import Metrology, is_trusted
from tracker.control.probe import Probe
from tracker.control.response import TAPS, Response, assume_response
from tracker.control.servo import Servo
from tracker.control.stability import Stability, expect_roughness
from tracker.jit.compiler import call, entry, kernel
from tracker.jit.parts import Part

# What a line reports, as bits.
PROBED, SHAKING, SUSPECT, ASTRAY, CHECKED, STEPPED, JUMPED, FREED = (1 << bit for bit in range(8))
# What its metrology's checks have found, as bits.
USELESS, APART = 1, 2

_BLIND_SETTLE_STROKES = 4  # beyond the delay, for a line with no metrology
LONGEST_SETTLING = 200  # strokes


class Line(Part):
    servo: Servo
    feed: Feed
    response: Response
    metrology: Metrology
    guard: Guard
    stability: Stability
    probe: Probe
    # Orders.
    fixed: bool  # a baseline's first arm, which has no delay line
    closed: bool  # the setpoint may move
    following: bool  # a belief follows a fringe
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
    outlier: bool  # that residual was not believed
    sent: bool  # the setpoint was published
    forecast_nm: Floats  # the setpoints that follow the last one published
    planned: int  # how many of them there are
    followed: int  # and how many the line has used, for want of newer ones
    still: int  # strokes since the net setpoint changed
    # Reports.
    events: int
    findings: int
    reframed_nm: float  # how far its positions have been redefined, until the belief has followed
    pinned: int  # recent strokes in which limit_nm cut the setpoint, less the others
    at_limit: bool  # there have been many
    settled: bool  # at its target
    settling: int  # strokes that it is still given to get there
    overtime: int  # and those that it has taken beyond them
    excused: int  # strokes left in which an error may come from a setpoint not sent, or from a new offset
    strokes: int  # running totals
    glitches: int
    limited: int

    def __init__(self, start_nm: float = 0.0, fixed: bool = False, seed: int = 1) -> None:
        self.servo, self.response, self.metrology = Servo(), Response(), Metrology()
        self.feed, self.forecast_nm = Feed(), np.zeros(limits.FORECAST_STROKES)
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
        servo.delay_strokes = control.delay_strokes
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
        self.settling = LONGEST_SETTLING

    def stay(self) -> None:
        self.servo.target_nm = self.servo.steady_nm

    def let_go(self) -> None:
        """Stop following the fringe."""
        self.following = self.stuck = False
        self.servo.slewed_offset_nm = 0.0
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
    metrology = line.metrology
    assume_response(line.response, delay_strokes - (lag_strokes > 0), lag_strokes)
    line.response.covariance.fill(0.0)
    line.response.measured_delay = line.response.delay
    if useless and not metrology.useless:
        line.reframed_nm, line.guard.line_noise = -metrology.stray_nm, FIRST_LINE_NOISE
    metrology.skew, metrology.useless, metrology.agreeing = skew, useless, 0
    line.guard.relearn = True
    expect_roughness(line.stability, line.radian_nm)


@kernel
def known_nm(line: Line, strokes: int) -> float:
    """The known part of the path, in this stroke (0) or the last (-1)."""
    return float(line.feed.paths_nm[line.servo.delay_strokes - strokes])


@kernel
def path_nm(line: Line) -> float:
    """The line's position for astrometry, which is its metrology's if that can be had."""
    return line.position_nm + known_nm(line, 0) + line.metrology.offset_nm * is_trusted(line.metrology)


@kernel
def path_variance(line: Line) -> float:
    """At the most: all of the metrology's scatter may be its own noise."""
    return line.metrology.scatter / 2 * (is_trusted(line.metrology) and line.closed)


@kernel
def is_moving(line: Line) -> bool:
    """Whether the search has moved it lately."""
    return not line.following and line.still < TAPS


@kernel
def follow(line: Line, radian_nm: float) -> None:
    """Begin to follow a fringe."""
    line.following, line.radian_nm, line.servo.slewed_offset_nm, line.guard.strokes = True, radian_nm, 0.0, 0
    expect_roughness(line.stability, radian_nm)


@kernel
def note_residual(line: Line, residual_nm: float, sigma_nm: float, outlier: bool, stepped: bool) -> None:
    line.residual_nm, line.sigma_nm, line.outlier = residual_nm, sigma_nm, outlier
    if stepped and line.tracking:
        line.events |= STEPPED


@kernel
def note_gap(line: Line) -> None:
    line.residual_nm = math.nan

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
from tracker.control.metrology import Metrology, held_variance, is_measured, is_trusted, take_up_surprise
from tracker.control.probe import Probe
from tracker.control.response import TAPS, Response, assume_response, take_response
from tracker.control.scale import Scale
from tracker.control.servo import Servo
from tracker.control.stability import Stability, expect_roughness
from tracker.control.suspicion import Suspicion, noise_variance
from tracker.control.tolerance import Tolerance
from tracker.jit.compiler import call, entry, kernel
from tracker.jit.parts import Part

# What a line reports, as bits.
PROBED, SHAKING, SUSPECT, ASTRAY, CHECKED, STEPPED, JUMPED, FREED = (1 << bit for bit in range(8))
# What its metrology's checks have found, as bits.
USELESS, APART, MISSCALED = 1, 2, 4

_BLIND_SETTLE_STROKES = 4  # beyond the delay, for a line with no metrology
LONGEST_SETTLING = 200  # strokes


class Line(Part):
    servo: Servo
    feed: Feed
    response: Response
    metrology: Metrology
    suspicion: Suspicion
    scale: Scale
    tolerance: Tolerance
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
    left_reading_nm: float  # what its metrology should read then, if an earlier daemon left it there; or NaN
    # This stroke.
    expected_nm: float  # where the setpoints put the line
    error_nm: float  # its own, as far as it is known
    position_nm: float  # where it is
    residual_nm: float  # the disturbance less that position; NaN if not measured
    sigma_nm: float
    outlier: bool  # that residual was not believed
    sent: bool  # the setpoint was published
    forecast_nm: Floats  # the setpoints that follow the last one published
    planned: int  # how many of them there are
    followed: int  # and how many the line has used, for want of newer ones
    still: int  # strokes since the net setpoint changed
    # Reports.
    read_error_nm: float  # the last reading less the setpoint that was in force; NaN with no reading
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
        self.suspicion, self.scale, self.tolerance = Suspicion(), Scale(seed + limits.TELESCOPES), Tolerance()
        self.servo.setpoint_nm = self.servo.steady_nm = self.servo.target_nm = self.response.setpoints[:] = start_nm
        self.fixed = self.settled = fixed
        self.home_nm, self.left_reading_nm = start_nm, math.nan
        self.still, self.read_error_nm = TAPS, 0.0 if fixed else math.nan

    def configure(self, control: Control) -> None:
        servo = self.servo
        if servo.delay_strokes != control.delay_strokes:
            call(_assume_delay, self, control.delay_strokes)
        servo.limit_nm, servo.max_step_nm = control.limit_nm, control.max_step_nm
        servo.predictive, servo.gain = control.kind == "predictive", control.gain
        servo.delay_strokes = control.delay_strokes
        servo.target_nm = self.reachable(servo.target_nm)
        servo.forecast_strokes = control.forecast_strokes
        most_nm = control.metrology_tolerance_nm
        self.tolerance.most_nm = math.inf if most_nm is None else most_nm

    def resume(self, error_nm: float) -> None:
        """Its start is the setpoint that it was last sent, at which it read this much more."""
        self.left_reading_nm = self.servo.setpoint_nm + error_nm

    def reachable(self, position_nm: float) -> float:
        fed_nm = self.fed_nm
        return min(max(position_nm, -self.servo.limit_nm - fed_nm), self.servo.limit_nm - fed_nm)

    @property
    def fed_nm(self) -> float:
        return self.servo.fed_nm

    @property
    def net_setpoint_nm(self) -> float:
        return self.servo.setpoint_nm - self.fed_nm

    @property
    def holding_setpoint_nm(self) -> float:
        """The net setpoint that would keep it where it is."""
        return self.position_nm - self.error_nm

    @property
    def is_measured(self) -> bool:
        return self.metrology.steers and not self.metrology.useless

    @property
    def is_stalled(self) -> bool:
        """Whether its metrology shows that it stands still, though it is asked to move."""
        return self.metrology.stall.stalled and self.is_measured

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
        blind_strokes = 0 if self.is_measured else _BLIND_SETTLE_STROKES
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

    def adopt(self, shares: Floats, skew: int, useless: bool) -> None:
        """Take on what a probe has shown of the line's response and the metrology."""
        call(_adopt, self, shares, skew, useless)

    def forget_response(self) -> None:
        """The fringe has not answered, and a response that was fitted badly may be why."""
        if self.response.rows and not self.metrology.useless:
            call(_assume_delay, self, self.response.onset + 1)

    def accept_as_usual(self) -> None:
        """A probe has explained what the loop and the metrology now do."""
        self.stability.rebase()
        self.suspicion.accept(self.metrology)

    def listen_on(self, baseline: int) -> None:
        self.witness = baseline

    def mark_stuck(self, stuck: bool) -> None:
        self.stuck = stuck

    def miss_strokes(self) -> None:
        """The line's error has changed unseen, so a leap of the next reading is no surprise."""
        self.metrology.calm = 0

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
        Line().adopt(np.ones(TAPS), 0, False)


@entry
def _assume_delay(line: Line, strokes: int) -> None:
    assume_response(line.response, strokes, 0.0)
    line.response.covariance.fill(0.0)
    line.response.rows, line.metrology.error.gain = 0, 1.0


@entry
def _adopt(line: Line, shares: Floats, skew: int, useless: bool) -> None:
    metrology = line.metrology
    take_response(line.response, shares)
    line.response.covariance.fill(0.0)
    line.response.rows, metrology.error.gain = 0, 1.0
    if useless and not metrology.useless:
        line.reframed_nm, line.guard.line_noise = line.expected_nm - line.position_nm, FIRST_LINE_NOISE
    elif metrology.useless and not useless:
        take_up_surprise(metrology)
        line.reframed_nm = metrology.error.level_nm
    metrology.skew, metrology.useless, metrology.calm = skew, useless, 0
    line.guard.relearn = True
    expect_roughness(line.stability, line.radian_nm)


@kernel
def known_nm(line: Line, strokes: int) -> float:
    """The known part of the path, in this stroke (0) or the last (-1)."""
    return float(line.feed.paths_nm[line.servo.delay_strokes - strokes])


@kernel
def path_nm(line: Line) -> float:
    """The line's position for astrometry, which is its metrology's if that can be had."""
    return line.position_nm + known_nm(line, 0) + line.metrology.leap.zero_nm * is_measured(line.metrology)


@kernel
def path_variance(line: Line) -> float:
    """At the most."""
    if is_trusted(line.metrology) and line.closed:
        return noise_variance(line.suspicion, line.metrology)
    return held_variance(line.metrology)


@kernel
def stray_nm(line: Line) -> float:
    """How far the metrology shows it from where it should be, as when a setpoint came late."""
    return line.position_nm - line.expected_nm - line.error_nm


@kernel
def read_error_nm(line: Line) -> float:
    """The newest reading less the setpoint that is in force, or NaN. Call before the stroke ends."""
    setpoint_nm = line.response.setpoints[line.servo.delay_strokes - 1] + known_nm(line, 0)
    return float(line.metrology.readings_nm[0] - setpoint_nm)


@kernel
def is_moving(line: Line) -> bool:
    """Whether the search has moved it lately."""
    return not line.following and line.still < TAPS


@kernel
def follow(line: Line, radian_nm: float) -> None:
    """Begin to follow a fringe."""
    line.following, line.radian_nm, line.servo.slewed_offset_nm, line.guard.strokes = True, radian_nm, 0.0, 0
    expect_roughness(line.stability, radian_nm)
    if is_trusted(line.metrology) and line.closed and not line.metrology.glitch:
        take_up_surprise(line.metrology)  # so that the first setpoint goes on from the last, whatever the line did
        line.error_nm = line.metrology.error.level_nm


@kernel
def note_residual(line: Line, residual_nm: float, sigma_nm: float, outlier: bool, stepped: bool) -> None:
    line.residual_nm, line.sigma_nm, line.outlier = residual_nm, sigma_nm, outlier
    if stepped and line.tracking:
        line.events |= STEPPED


@kernel
def note_gap(line: Line) -> None:
    line.residual_nm = math.nan

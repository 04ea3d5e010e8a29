"""A line's work in each stroke: finding where it is, and turning a forecast of the path into setpoints."""

import math

from tracker.arrays import Floats
from tracker.control import feed as feeding
from tracker.control.line import ASTRAY, FREED, JUMPED, Line, known_nm, stray_nm
from tracker.control.line_error import setpoint_for_nm
from tracker.control.metrology import expect, is_measured, take_reading
from tracker.control.probe import arrived_nm, dither_nm, record
from tracker.control.response import TAPS, expected_nm, unevenness_nm
from tracker.control.scale import choose_dither
from tracker.control.servo import integrated_nm, path_ahead_nm, slew_offset, within_limits
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp, push

_CALM_GAIN = 0.15  # stable for a delay that is wrong by up to ten strokes
_CAREFUL_RAD, _CAREFUL_STROKES = 0.25, 48  # a stroke, at first: a loop of the wrong sign must keep its fringe in view


@kernel
def locate(line: Line, reading_nm: float, fed_nm: float, skipped: int) -> None:
    """Begin a stroke that follows `skipped` lost ones. The metrology's reading and the feed may be NaN."""
    servo, response, metrology = line.servo, line.response, line.metrology
    # A line that is where it was left keeps its setpoint. Its reading, as a setpoint, would move it by its own error.
    if line.strokes == 0 and not (
        math.isnan(reading_nm) or abs(reading_nm - line.left_reading_nm) <= servo.max_step_nm
    ):
        servo.setpoint_nm = servo.steady_nm = servo.target_nm = clamp(reading_nm, -servo.limit_nm, servo.limit_nm)
        response.setpoints.fill(servo.setpoint_nm)
        line.home_nm = servo.setpoint_nm
    for _ in range(skipped):
        feeding.advance(line.feed, math.nan, True, line.closed)
        _follow_forecast(line)
        _remember_setpoint(line)
        push(metrology.readings_nm, math.nan)
        choose_dither(line.scale, False, 0.0, 0.0)
        if line.probe.amplitude_nm:
            record(line.probe, response, math.nan, False)
    if skipped:  # the errors that a gap leaves are not the model's fault
        line.guard.deaf = max(line.guard.deaf, servo.delay_strokes + 1)
    line.strokes += 1
    feeding.advance(line.feed, fed_nm, False, line.closed)
    line.expected_nm = expected_nm(response)
    fed_move_nm = known_nm(line, 0) - known_nm(line, -1 - min(skipped, TAPS - 2 - servo.delay_strokes))
    expect(metrology, line.expected_nm + known_nm(line, 0), fed_move_nm, min(int(response.delay + 0.5), TAPS - 1))
    _read(line, reading_nm)


@kernel
def _read(line: Line, reading_nm: float) -> None:
    metrology, jumps, stalled = line.metrology, line.metrology.leap.jumps, line.metrology.stall.stalled
    # With the loop open, anyone may move the line.
    leeway_nm = unevenness_nm(line.response) if line.closed and line.strokes > TAPS else math.inf
    reframed_nm = take_reading(metrology, reading_nm, leeway_nm)
    if metrology.useless:
        line.error_nm, line.position_nm = 0.0, line.expected_nm
        return
    line.error_nm, line.reframed_nm = metrology.error.level_nm, line.reframed_nm + reframed_nm
    line.position_nm = line.expected_nm + line.error_nm + metrology.stray_nm
    if metrology.leap.jumps != jumps:
        line.events |= JUMPED
    if metrology.stall.stalled != stalled:
        line.events |= FREED if stalled else ASTRAY


@kernel
def expected_dither_nm(line: Line) -> float:
    """All of the line's position that may be a probe's, by the setpoints or by the metrology."""
    return arrived_nm(line.probe, line.response) + stray_nm(line)


@kernel
def coming_position_nm(line: Line) -> float:
    """In the next stroke, once this one is finished."""
    return expected_nm(line.response) + line.error_nm if line.closed else line.position_nm


@kernel
def horizon(line: Line) -> int:
    """How many strokes ahead `steer` needs the path."""
    return int(line.response.delay + 0.5) + 1 + (line.servo.forecast_strokes if _predicts(line) else 0)


@kernel
def _predicts(line: Line) -> bool:
    return line.tracking and line.servo.predictive and line.servo.restraint == 1


@kernel
def steer(line: Line, path_nm: Floats, publish: bool) -> None:
    """The only place where the setpoint moves. `path_nm` is the forecast, from this stroke on."""
    servo, before_nm = line.servo, line.servo.steady_nm
    servo.limited, line.sent = False, line.closed and publish
    if line.sent:
        wanted = _to_follow_nm(line, path_nm) if line.following else servo.target_nm
        fed_nm = feeding.ahead_nm(line.feed, 0)
        steady_nm = within_limits(servo, before_nm + servo.fed_nm, wanted + fed_nm)
        servo.limited = steady_nm != wanted + fed_nm
        servo.steady_nm, servo.fed_nm = steady_nm - fed_nm if servo.limited else wanted, fed_nm
        servo.setpoint_nm, servo.arrived = (
            within_limits(servo, servo.setpoint_nm, steady_nm + _dither_nm(line)),
            not servo.limited,
        )
    if publish:
        _plan(line, path_nm)
    else:
        _follow_forecast(line)
    line.still = line.still + 1 if servo.steady_nm == before_nm else 0


@kernel
def _dither_nm(line: Line) -> float:
    """A probe comes before the check of the scale."""
    if line.probe.amplitude_nm or not line.tracking:
        line.scale.dither_nm = 0.0
    return dither_nm(line.probe) + line.scale.dither_nm


@kernel
def _setpoint_nm(line: Line, path_nm: Floats, later: int) -> float:
    """The one that puts the line on the path, that many strokes after the next setpoint arrives."""
    strokes = line.response.delay + later
    position_nm = path_ahead_nm(path_nm, strokes, line.response.spread) - line.servo.slewed_offset_nm
    if line.metrology.useless:
        return position_nm
    return setpoint_for_nm(line.metrology.error, position_nm, line.expected_nm, line.response.delay, later)


@kernel
def _to_follow_nm(line: Line, path_nm: Floats) -> float:
    servo, probe = line.servo, line.probe
    slew_offset(servo)
    if servo.predictive:
        step_nm = _setpoint_nm(line, path_nm, 0) - servo.steady_nm
    else:
        believed_nm = math.nan if line.outlier else line.residual_nm
        step_nm = integrated_nm(servo, line.response, line.position_nm - line.error_nm, believed_nm) - servo.steady_nm
    if probe.calming:
        most_nm = _CAREFUL_RAD * line.radian_nm if probe.strokes < _CAREFUL_STROKES else math.inf
        step_nm = clamp(_CALM_GAIN * step_nm / (1.0 if servo.predictive else servo.gain), -most_nm, most_nm)
    else:
        step_nm *= servo.restraint
    return clamp(servo.steady_nm + step_nm, servo.low_nm, servo.high_nm)


@kernel
def _plan(line: Line, path_nm: Floats) -> None:
    """A proven fringe is predicted. Otherwise the line only keeps up with the feed."""
    servo = line.servo
    line.planned, line.followed = servo.forecast_strokes, 0
    setpoint_nm, net_nm = servo.setpoint_nm, servo.setpoint_nm - servo.fed_nm
    now_nm = _setpoint_nm(line, path_nm, 0) if line.planned else 0.0
    for n in range(line.planned):
        if line.closed:
            change_nm = _setpoint_nm(line, path_nm, n + 1) - now_nm if _predicts(line) else 0.0
            setpoint_nm = within_limits(servo, setpoint_nm, net_nm + change_nm + feeding.ahead_nm(line.feed, n + 1))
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
def end_stroke(line: Line) -> None:
    may_dither = line.tracking and is_measured(line.metrology) and not line.metrology.stall.missed
    choose_dither(line.scale, line.sent, line.servo.max_step_nm / 3 if may_dither else 0.0, line.radian_nm)
    _remember_setpoint(line)


@kernel
def _remember_setpoint(line: Line) -> None:
    push(line.response.setpoints, line.servo.setpoint_nm - feeding.ahead_nm(line.feed, 0))

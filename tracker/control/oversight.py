"""Once a correction is out: checking that the line, its metrology and the loop behave."""

import math

from tracker.control import feed as feeding
from tracker.control import scale as scaling
from tracker.control.guard import FIRST_LINE_NOISE, stand_down, watch
from tracker.control.line import (
    APART,
    CHECKED,
    FREED,
    LONGEST_SETTLING,
    MISSCALED,
    PROBED,
    SHAKING,
    SUSPECT,
    USELESS,
    Line,
    known_nm,
    read_error_nm,
    stray_nm,
)
from tracker.control.metrology import is_measured, is_trusted
from tracker.control.probe import record
from tracker.control.response import TAPS, identify
from tracker.control.stability import is_running, is_shaking, note_error
from tracker.control.suspicion import needs_probe
from tracker.control.tolerance import compare, is_exceeded
from tracker.jit.compiler import kernel

_SETTLED_NM = 30.0  # a stroke: a twentieth of a fringe does not blur a look
_PINNED_STROKES = 64  # longer than a vibration or an overshoot touches a limit
_LEAST_GAIN, _MOST_GAIN = 0.4, 2.5  # that the setpoints allow for: a mirror's factor of two, either way
_TIMELY_STROKES = 8  # in a row: where late setpoints come more often, some of the rest are late too, and bias a fit
_LEAP_DITHERS = 8.0  # a line that catches up by more would drown a probe's echo for a thousand strokes
_GAIN_WANDER = 0.02  # between two measurements of it


@kernel
def review(line: Line, step_nm: float, modelled: bool, noise: float) -> None:
    """The path has made this step, and `modelled` says whether a learned model forecast it.

    `noise` is the usual variance of a stroke's measurement.
    """
    servo, guard = line.servo, line.guard
    line.glitches += line.metrology.glitch and is_trusted(line.metrology)
    line.limited += servo.limited and line.following
    line.excused = max(line.excused - 1, 0) if line.sent and servo.slewed_offset_nm == servo.offset_nm else TAPS
    guard.modelled, line.read_error_nm = modelled, read_error_nm(line)
    _watch_limit(line)
    if not line.following:
        _settle(line)
    elif is_measured(line.metrology):
        guard.allows_model, guard.line_noise = True, 0.0
    elif line.metrology.sparse and not guard.line_noise:  # it seemed to be measured
        guard.line_noise = FIRST_LINE_NOISE
    if line.tracking and not math.isnan(line.residual_nm):
        feeding.learn_rate(line.feed, step_nm - _error_rate_nm(line))
    if line.closed and line.metrology.present:
        _cross_check(line, noise)
    if line.closed and line.following:
        _watch_loop(line)


@kernel
def _error_rate_nm(line: Line) -> float:
    """The setpoints must not go on in the dark at the rate of a reading that drifts."""
    return line.metrology.error.rate_nm if is_measured(line.metrology) else 0.0


@kernel
def _watch_limit(line: Line) -> None:
    line.pinned = min(line.pinned + 1, _PINNED_STROKES) if _is_at_limit(line) else max(line.pinned - 1, 0)
    if line.pinned == (0 if line.at_limit else _PINNED_STROKES):
        line.at_limit = not line.at_limit
        line.events |= CHECKED
    if line.at_limit:  # a learned rate would only wind up
        line.feed.cruise_nm, line.feed.learned = 0.0, 0


@kernel
def _settle(line: Line) -> None:
    if line.settled or (line.closed and not (line.servo.arrived or line.at_limit)):
        return
    if line.settling:
        line.settling -= 1
        return
    line.overtime += 1
    fed_nm = known_nm(line, 0) - known_nm(line, -1)
    moving = is_trusted(line.metrology) and abs(line.metrology.moved_nm - fed_nm) > _SETTLED_NM and line.strokes > 1
    line.settled = not moving or line.overtime > LONGEST_SETTLING


@kernel
def _cross_check(line: Line, noise: float) -> None:
    metrology, trusted = line.metrology, is_trusted(line.metrology)
    if line.following or line.settled:
        compare(line.tolerance, metrology.reading_nm - metrology.expected_nm, line.tracking and trusted)
    if needs_probe(line.suspicion, metrology, line.tracking) and not line.probe.amplitude_nm:
        line.events |= SUSPECT
    if line.tracking and trusted:
        if metrology.calm > _TIMELY_STROKES and metrology.present > 1:
            identify(line.response, metrology.moved_nm - (known_nm(line, 0) - known_nm(line, -1)))
        _check_scale(line, noise)
    apart = is_exceeded(line.tolerance) or metrology.leap.zero_nm != 0
    findings = APART * apart + MISSCALED * line.scale.wrong if trusted else USELESS
    if findings != line.findings:
        line.findings, line.events = findings, line.events | CHECKED


@kernel
def _check_scale(line: Line, noise: float) -> None:
    metrology, scale, error = line.metrology, line.scale, line.metrology.error
    timely = min(metrology.calm, metrology.present) > 2  # a change of the move spans three readings
    sigma = scaling.compare(scale, error.asked_change_nm, error.moved_change_nm, timely)
    if not math.isnan(sigma) and _LEAST_GAIN < scale.gain < _MOST_GAIN:
        error.gain += (scale.gain - error.gain) * _GAIN_WANDER**2 / (_GAIN_WANDER**2 + 4 * sigma**2)
    scaling.review(scale, error.level_nm, noise)


@kernel
def _watch_loop(line: Line) -> None:
    servo, probe, stability = line.servo, line.probe, line.stability
    if probe.amplitude_nm:
        metrology, reading_nm = line.metrology, line.metrology.readings_nm[0] - known_nm(line, 0)
        if (
            metrology.present > 1
            and abs(metrology.moved_nm) - abs(metrology.asked_nm) > _LEAP_DITHERS * probe.amplitude_nm
        ):
            probe.opd_nm = reading_nm = math.nan
            line.events |= FREED * line.stuck
        record(probe, line.response, math.nan if metrology.sparse else reading_nm, line.sent and not _is_at_limit(line))
        line.events |= PROBED * (probe.strokes >= probe.due)
    if math.isnan(line.residual_nm):
        return
    error_nm = line.residual_nm - servo.slewed_offset_nm
    if line.scale.in_doubt:
        error_nm += scaling.arrived_nm(line.scale, line.response)
    if servo.predictive and not (is_measured(line.metrology) or probe.amplitude_nm):
        watch(line.guard, line.response, servo.delay_strokes, error_nm, line.sigma_nm, line.radian_nm)
    if line.excused or _is_at_limit(line):
        return
    error_nm += stray_nm(line)  # a setpoint that came late is not the loop's fault
    note_error(stability, error_nm)
    if line.guard.rest:  # the integrator has taken over, and does no better than before
        stability.usual = max(stability.usual, line.guard.integrator)
    if not probe.calming and is_shaking(stability, error_nm, line.sigma_nm, line.radian_nm):
        line.events |= SHAKING
    if not probe.amplitude_nm and is_running(stability, error_nm, line.expected_nm, line.sigma_nm, line.radian_nm):
        line.events |= SUSPECT


@kernel
def _is_at_limit(line: Line) -> bool:
    return line.servo.limited and abs(line.servo.setpoint_nm) + line.probe.amplitude_nm >= line.servo.limit_nm


@kernel
def blame_the_model(line: Line) -> None:
    """The lock was lost in good light, which with no metrology may be the model's doing."""
    if not is_measured(line.metrology) and line.guard.recent > line.guard.integrator:
        stand_down(line.guard, math.inf)

"""Once a correction is out: checking that the line, its metrology and the loop behave."""

import math

from tracker.control import feed as feeding
from tracker.control import metrology as checks
from tracker.control.guard import stand_down, watch
from tracker.control.line import (
    APART,
    ASTRAY,
    CHECKED,
    LONGEST_SETTLING,
    PROBED,
    SHAKING,
    SUSPECT,
    USELESS,
    Line,
    known_nm,
)
from tracker.control.metrology import is_trusted
from tracker.control.probe import record
from tracker.control.response import TAPS, identify
from tracker.control.stability import is_running, is_shaking, note_error
from tracker.jit.compiler import kernel

_SETTLED_NM = 30.0  # a stroke: a twentieth of a fringe does not blur a look
_PINNED_STROKES = 64  # longer than a vibration or an overshoot touches a limit


@kernel
def review(line: Line, step_nm: float, modelled: bool) -> None:
    """The path has made this step, and `modelled` says whether a learned model forecast it."""
    servo, guard = line.servo, line.guard
    line.glitches += line.metrology.glitches > 0
    line.limited += servo.limited and line.following
    line.excused = max(line.excused - 1, 0) if line.sent and servo.slewed_offset_nm == servo.offset_nm else TAPS
    guard.modelled = modelled
    _watch_limit(line)
    if not line.following:
        _settle(line)
    elif is_trusted(line.metrology):
        guard.allows_model, guard.line_noise = True, 0.0
    if line.tracking and not math.isnan(line.residual_nm):
        feeding.learn_rate(line.feed, step_nm)
    if line.closed and line.metrology.present:
        _cross_check(line)
    if line.closed and line.following:
        _watch_loop(line)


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
def _cross_check(line: Line) -> None:
    metrology = line.metrology
    if line.following or line.settled:
        checks.compare_level(metrology, line.tracking)
    checks.compare_motion(metrology, line.expected_nm + known_nm(line, 0), not line.tracking)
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
            line.metrology.readings_nm[0] - known_nm(line, 0),
            line.sent and not _is_at_limit(line),
        )
        line.events |= PROBED * (probe.strokes >= probe.due)
    if math.isnan(line.residual_nm):
        return
    error_nm = line.residual_nm - servo.slewed_offset_nm
    if servo.predictive and not (is_trusted(line.metrology) or probe.amplitude_nm):
        watch(line.guard, line.response, servo.delay_strokes, error_nm, line.sigma_nm, line.radian_nm)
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
def _is_at_limit(line: Line) -> bool:
    return line.servo.limited and abs(line.servo.setpoint_nm) + line.probe.amplitude_nm >= line.servo.limit_nm


@kernel
def blame_the_model(line: Line) -> None:
    """The lock was lost in good light, which with no metrology may be the model's doing."""
    if not is_trusted(line.metrology) and line.guard.recent > line.guard.integrator:
        stand_down(line.guard, math.inf)

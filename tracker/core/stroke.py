"""The per-stroke path: `answer` before the correction is sent, and `absorb` after it."""

import math

from tracker.acquisition.reports import LOST, report_displacement, report_lock, report_look, report_measurement
from tracker.acquisition.states import State
from tracker.control import line as control
from tracker.control import oversight, steering
from tracker.control.metrology import is_trusted
from tracker.core import coupling, measuring, updating
from tracker.core.cues import HELD, LEFT_OUT, UNHELD
from tracker.core.machine import OPD, SIGMA, SNR, Exchange, Machine
from tracker.estimation import belief as believing
from tracker.estimation.disturbance import is_learned
from tracker.jit.compiler import entry, kernel, long_entry
from tracker.jit.linear import copy
from tracker.protocol.strokes import Strokes
from tracker.sensing import sensor as sensing
from tracker.sensing.measurement import may_be_astray

_TRACKING = int(State.TRACKING)


@entry
def answer(
    machine: Machine, exchange: Exchange, number: int, skipped: int, full_scale: float, publish: bool
) -> tuple[bool, float, float, float, float]:
    """Answer the stroke in the exchange, which follows `skipped` lost ones.

    Returns whether there are reports, the last line's setpoint, and the first baseline's OPD, sigma and SNR.
    """
    baselines, lines = machine.baselines, machine.lines
    machine.stroke = number
    for t in range(len(lines)):
        if not lines[t].fixed:
            steering.locate(lines[t], exchange.readings_nm[t], exchange.feeds_nm[t], skipped)
    updating.catch_up(machine, skipped)
    for b in range(len(baselines)):
        _cue_sensor(machine, exchange, b)
    measuring.measure(baselines, machine.beams, exchange, number, full_scale)
    for b in range(len(baselines)):
        report_measurement(baselines[b].report, baselines[b].sensor, skipped)
    updating.update(machine)
    for t in range(len(lines)):
        if lines[t].following:
            believing.forecast(machine.beliefs[t], steering.horizon(lines[t]))
        steering.steer(lines[t], machine.beliefs[t].forecast_nm, publish)
    _publish(machine, exchange)
    measured = exchange.measured
    return _has_reports(machine), exchange.setpoints_nm[-1], measured[OPD, 0], measured[SIGMA, 0], measured[SNR, 0]


@entry
def absorb(machine: Machine, exchange: Exchange) -> bool:
    """Averaging, learning, and the tables for the next stroke. Returns whether a review is due, or a window ended."""
    baselines, lines = machine.baselines, machine.lines
    _keep_samples(machine, exchange)
    for b in range(len(baselines)):
        if not machine.judged:
            _cue_window(machine, exchange, b)
        measuring.accumulate(baselines[b], exchange, b)
    for t in range(len(lines)):
        if lines[t].following and is_trusted(lines[t].metrology):
            coupling.tell_metrology(machine, t)
    updating.advance(machine)
    for t in range(len(lines)):
        if not lines[t].fixed:
            belief = machine.beliefs[t]
            oversight.review(lines[t], belief.step_nm, is_learned(belief.model), belief.model.noise)
    changed = False
    for b in range(len(baselines)):
        _report(machine, b)
        changed |= baselines[b].sensor.star.changed
    for t in range(len(lines)):
        steering.end_stroke(lines[t])
    for b in range(len(baselines)):
        coupling.prepare_tables(machine, b)
    ended = machine.stroke >= machine.window_end and not machine.doubted
    return ended or changed or _has_reports(machine) or lines[len(lines) - 1].strokes >= machine.next_review


@long_entry
def follow_on(machine: Machine, exchange: Exchange, strokes: Strokes, row: int) -> tuple[int, bool]:
    """Answer and absorb the rows after this one, up to a gap or a report. Each array has one row a stroke.

    Returns the last row taken, and whether it was absorbed.
    """
    skipped, publish = int(0.0), bool(1)  # for literals, Numba would compile `answer` again
    while row + 1 < len(strokes.numbers) and strokes.numbers[row + 1] == strokes.numbers[row] + 1:
        row += 1
        copy(strokes.counts[row], exchange.flat_counts)
        copy(strokes.delay_line_nm[row], exchange.readings_nm[-strokes.delay_line_nm.shape[1] :])
        if answer(machine, exchange, strokes.numbers[row], skipped, strokes.full_scale_adu, publish)[0]:
            return row, False
        if absorb(machine, exchange):
            break
    return row, True


@entry
def begin_lock(machine: Machine, b: int, opd_nm: float, contrast: float, floor: float) -> None:
    """Follow the fringe that a look found."""
    sensing.begin_lock(machine.baselines[b].sensor, contrast, floor)
    coupling.take_up(machine, b, opd_nm)


@entry
def begin_following(machine: Machine, t: int) -> None:
    """A line that has stood still as the others' reference takes its share of the work."""
    radian_nm = 1 / machine.baselines[machine.lines[t].witness].sensor.phasors.camera.middle_k
    coupling.follow(machine, t, 0.0, radian_nm)


@entry
def shift_zero(machine: Machine, b: int, by_nm: float) -> None:
    """A baseline's sensor will measure that much more from now on."""
    coupling.shift_closure(machine, b, by_nm)


@entry
def shift_path(machine: Machine, t: int, by_nm: float) -> None:
    """Hold a telescope that much further on. Its baselines expect what they did, until the line has moved."""
    believing.shift(machine.beliefs[t], by_nm)
    for b in range(len(machine.baselines)):
        if t == machine.baselines[b].first or t == machine.baselines[b].second:
            coupling.shift_closure(machine, b, -coupling.sign_of(machine.baselines[b], t) * by_nm)


@kernel
def _cue_sensor(machine: Machine, exchange: Exchange, b: int) -> None:
    sensor, cue = machine.baselines[b].sensor, exchange.cues[b]
    cue["expected_nm"] = coupling.expected_opd_nm(machine, b)
    cue["expected_variance"] = coupling.expected_variance(machine, b)
    cue["reference_nm"] = sensor.phasors.reference_nm
    cue["visibility"] = sensor.phasors.visibility
    cue["fresh"] = sensor.phasors.age == 0
    cue["stale"] = sensor.phasors.stale
    cue["contrast"] = sensor.presence.contrast
    cue["duty"] = sensor.duty
    cue["locked"] = sensor.locked


@kernel
def _publish(machine: Machine, exchange: Exchange) -> None:
    for b in range(len(machine.baselines)):
        sensor = machine.baselines[b].sensor
        seen, k = sensor.measurement.likelihood, sensor.phasors.camera.middle_k
        exchange.measured[OPD, b], exchange.measured[SIGMA, b], exchange.measured[SNR, b] = _with_snr(
            seen.opd_nm if seen.valid else math.nan, seen.sigma_nm, k
        )
    for t in range(len(machine.lines)):
        line = machine.lines[t]
        exchange.setpoints_nm[t] = line.servo.setpoint_nm
        exchange.residuals[OPD, t], exchange.residuals[SIGMA, t], exchange.residuals[SNR, t] = _with_snr(
            line.residual_nm, line.sigma_nm, 1 / line.radian_nm
        )


@kernel
def _with_snr(opd_nm: float, sigma_nm: float, k: float) -> tuple[float, float, float]:
    return (math.nan, math.nan, 0.0) if math.isnan(opd_nm) else (opd_nm, sigma_nm, 1 / (sigma_nm * k))


@kernel
def _has_reports(machine: Machine) -> bool:
    events = 0
    for b in range(len(machine.baselines)):
        events |= machine.baselines[b].report.events
    for t in range(len(machine.lines)):
        events |= machine.lines[t].events
    return events != 0


@kernel
def _keep_samples(machine: Machine, exchange: Exchange) -> None:
    if exchange.sampled == len(exchange.samples):
        return
    for b in range(len(machine.baselines)):
        row, baseline, measured = exchange.samples[exchange.sampled, b], machine.baselines[b], exchange.measured
        first, second = machine.lines[baseline.first], machine.lines[baseline.second]
        state = exchange.states[baseline.second]
        row["state"] = exchange.states[baseline.first] if state == _TRACKING and not first.fixed else state
        row["stroke"], row["flux_e"] = machine.stroke, baseline.sensor.phasors.flux
        row["setpoint_nm"] = second.servo.setpoint_nm - first.servo.setpoint_nm
        row["position_nm"] = control.path_nm(second) - control.path_nm(first)
        row["opd_nm"], row["opd_sigma_nm"], row["snr"] = measured[OPD, b], measured[SIGMA, b], measured[SNR, b]
    exchange.sampled += 1


@kernel
def _cue_window(machine: Machine, exchange: Exchange, b: int) -> None:
    baseline, cue = machine.baselines[b], exchange.cues[b]
    sensor, first, second = baseline.sensor, machine.lines[baseline.first], machine.lines[baseline.second]
    located = not (_is_unlocated(first) or _is_unlocated(second))
    # A baseline with no fringe of its own is held through the others.
    held = _is_held(first) and _is_held(second) and sensor.sees
    astray = sensor.locked and may_be_astray(sensor.measurement)
    usable = sensor.duty == sensing.WATCH or (held and located and not astray)
    cue["use"] = LEFT_OUT if machine.doubted else HELD if usable else UNHELD
    cue["position_nm"] = control.path_nm(second) - control.path_nm(first)
    cue["position_variance"] = control.path_variance(first) + control.path_variance(second)
    cue["error_nm"] = control.read_error_nm(second) - (0.0 if first.fixed else control.read_error_nm(first))
    cue["moving"] = control.is_moving(first) or control.is_moving(second)
    cue["still"] = sensor.locked or (first.settled and second.settled)
    cue["misplaced"] = machine.pistons.misplaced[b]


@kernel
def _is_unlocated(line: control.Line) -> bool:
    return line.metrology.glitch and is_trusted(line.metrology)


@kernel
def _is_held(line: control.Line) -> bool:
    return line.fixed or (line.tracking and not math.isnan(line.residual_nm))


@kernel
def _report(machine: Machine, b: int) -> None:
    baseline = machine.baselines[b]
    sensor, first, second = baseline.sensor, machine.lines[baseline.first], machine.lines[baseline.second]
    offset_nm, k = second.servo.slewed_offset_nm - first.servo.slewed_offset_nm, sensor.phasors.camera.middle_k
    held, steered = (first.tracking or first.fixed) and second.tracking, baseline.role.steers and second.closed
    error_nm = coupling.shared_opd_nm(machine, baseline) - offset_nm if held or steered else 0.0
    stray_nm = control.stray_nm(second) - control.stray_nm(first)
    delay = max(first.response.delay, second.response.delay)
    report_displacement(baseline.report, k * error_nm, k * stray_nm, delay, held)
    if not sensor.locked:
        settled = (first.settled or first.tracking) and (second.settled or second.tracking)
        report_look(baseline.report, sensor, settled)
        return
    report_lock(
        baseline.report,
        sensor,
        coupling.expected_opd_nm(machine, b),
        offset_nm + machine.pistons.closures_nm[b],
        coupling.central_probability(machine, b),
        baseline.role.dependent >= 0 and machine.lines[baseline.role.dependent].probe.calming,
    )
    if baseline.report.events & LOST and sensing.has_light(sensor) and baseline.role.dependent >= 0:
        oversight.blame_the_model(machine.lines[baseline.role.dependent])

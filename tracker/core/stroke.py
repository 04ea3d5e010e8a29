"""The per-stroke path: `answer` before the correction is sent, and `absorb` after it."""

import math

from tracker.acquisition.reports import LOST, SLIPPED, report_lock, report_look, report_measurement
from tracker.averaging.accumulate import add_stroke, add_to_excerpt
from tracker.control import line as control
from tracker.control.predictor import shift
from tracker.core.machine import Baseline, Exchange, Machine
from tracker.jit.compiler import entry, kernel, long_entry
from tracker.jit.linear import copy
from tracker.protocol.strokes import Strokes
from tracker.sensing import sensor as sensing


@entry
def answer(
    machine: Machine, exchange: Exchange, number: int, skipped: int, full_scale: float, publish: bool
) -> tuple[bool, float, float, float, float]:
    """Answer the stroke in the exchange, which follows `skipped` lost ones.

    Returns whether there are reports, the setpoint, and the OPD with its sigma and SNR.
    """
    baselines, lines = machine.baselines, machine.lines
    machine.stroke = number
    for t in range(len(lines)):
        if not lines[t].fixed:
            control.locate(lines[t], exchange.readings_nm[t], exchange.feeds_nm[t], skipped)
    for b in range(len(baselines)):
        baseline = baselines[b]
        variance = control.expected_variance(lines[baseline.first]) + control.expected_variance(lines[baseline.second])
        sensing.read_counts(baseline.sensor, exchange.counts, b, full_scale, number % 2 == 1)
        sensing.measure(baseline.sensor, _expected_opd_nm(machine, baseline), variance)
        report_measurement(baseline.report, baseline.sensor, skipped)
    _update_disturbances(machine)
    for t in range(len(lines)):
        control.steer(lines[t], publish)
    opd_nm, sigma_nm, snr = _published(baselines[0])
    return _has_reports(machine), lines[len(lines) - 1].servo.setpoint_nm, opd_nm, sigma_nm, snr


@entry
def absorb(machine: Machine, exchange: Exchange) -> bool:
    """Averaging, learning, and the tables for the next stroke. Returns whether there are reports, or a window ended."""
    baselines, lines = machine.baselines, machine.lines
    _keep_sample(machine, exchange)
    for b in range(len(baselines)):
        _finish_measuring(machine, baselines[b])
        _average(machine, baselines[b])
        sensing.learn(baselines[b].sensor)
    for t in range(len(lines)):
        if not lines[t].fixed:
            control.learn(lines[t])
    for b in range(len(baselines)):
        _report(machine, baselines[b])
    for t in range(len(lines)):
        control.end_stroke(lines[t])
    for b in range(len(baselines)):
        first, second = lines[baselines[b].first], lines[baselines[b].second]
        sensing.prepare_tables(
            baselines[b].sensor, control.coming_residual_nm(second) - control.coming_residual_nm(first)
        )
    return _has_reports(machine) or machine.stroke >= machine.window_end


@long_entry
def follow_on(machine: Machine, exchange: Exchange, strokes: Strokes, row: int) -> tuple[int, bool]:
    """Answer and absorb the rows after this one, up to a gap or a report.

    Returns the last row taken, and whether it was absorbed.
    """
    skipped, publish = int(0.0), bool(1)  # for literals, Numba would compile `answer` again
    while row + 1 < len(strokes.numbers) and strokes.numbers[row + 1] == strokes.numbers[row] + 1:
        row += 1
        for i in range(len(exchange.counts)):
            copy(strokes.counts[row, i], exchange.counts[i, 0])
        exchange.readings_nm[-1] = strokes.delay_line_nm[row]
        if answer(machine, exchange, strokes.numbers[row], skipped, strokes.full_scale_adu, publish)[0]:
            return row, False
        if absorb(machine, exchange):
            break
    return row, True


@entry
def begin_lock(machine: Machine, baseline: Baseline, opd_nm: float, contrast: float, floor: float) -> None:
    """Follow the fringe that a look found."""
    sensing.begin_lock(baseline.sensor, contrast, floor)
    control.follow(machine.lines[baseline.second], opd_nm, 1 / baseline.sensor.phasors.camera.middle_k)


@kernel
def _expected_opd_nm(machine: Machine, baseline: Baseline) -> float:
    first, second = machine.lines[baseline.first], machine.lines[baseline.second]
    return control.expected_residual_nm(second) - control.expected_residual_nm(first)


@kernel
def _update_disturbances(machine: Machine) -> None:
    sensor, line = machine.baselines[0].sensor, machine.lines[machine.baselines[0].second]
    measurement = sensor.lock.measurement
    if sensor.found:
        control.follow(line, measurement.opd_nm, 1 / sensor.phasors.camera.middle_k)
    if sensor.lock.active and measurement.valid:
        if measurement.jump_nm:
            shift(line.predictor, measurement.jump_nm)
        control.observe(line, measurement.opd_nm, measurement.sigma_nm, measurement.leaning)
    else:
        control.coast(line)


@kernel
def _published(baseline: Baseline) -> tuple[float, float, float]:
    """The OPD, its sigma and the SNR."""
    measurement = baseline.sensor.lock.measurement
    if not measurement.valid:
        return math.nan, math.nan, 0.0
    return (
        measurement.opd_nm,
        measurement.sigma_nm,
        1 / (measurement.sigma_nm * baseline.sensor.phasors.camera.middle_k),
    )


@kernel
def _has_reports(machine: Machine) -> bool:
    events = 0
    for b in range(len(machine.baselines)):
        events |= machine.baselines[b].report.events
    for t in range(len(machine.lines)):
        events |= machine.lines[t].events
    return events != 0


@kernel
def _keep_sample(machine: Machine, exchange: Exchange) -> None:
    if exchange.sampled < len(exchange.samples):
        row, baseline = exchange.samples[exchange.sampled], machine.baselines[0]
        line = machine.lines[baseline.second]
        row.stroke, row.state, row.flux_e = machine.stroke, exchange.state, baseline.sensor.phasors.flux
        row.setpoint_nm, row.position_nm = line.servo.setpoint_nm, control.path_nm(line)
        row.opd_nm, row.opd_sigma_nm, row.snr = _published(baseline)
        exchange.sampled += 1


@kernel
def _finish_measuring(machine: Machine, baseline: Baseline) -> None:
    baseline.saturated += baseline.sensor.phasors.saturated
    baseline.hits += baseline.sensor.phasors.hits
    moved_nm = sensing.finish_measuring(baseline.sensor)
    if moved_nm:
        shift(machine.lines[baseline.second].predictor, moved_nm)
        baseline.report.events |= SLIPPED


@kernel
def _average(machine: Machine, baseline: Baseline) -> None:
    sensor, first, second = baseline.sensor, machine.lines[baseline.first], machine.lines[baseline.second]
    located = not (first.metrology.glitches or second.metrology.glitches)
    locked = sensor.duty == sensing.WATCH or (
        sensor.duty == sensing.TRACK and sensor.lock.measurement.valid and located
    )
    position_nm = control.path_nm(second) - control.path_nm(first)
    variance, moving = (
        control.path_variance(first) + control.path_variance(second),
        control.is_moving(first) or control.is_moving(second),
    )
    add_stroke(baseline.averager, sensor, locked, position_nm, variance, moving)
    if not baseline.averager.locked.strokes:
        add_to_excerpt(baseline.averager, sensor, sensor.lock.active or (first.settled and second.settled))


@kernel
def _report(machine: Machine, baseline: Baseline) -> None:
    sensor, first, second = baseline.sensor, machine.lines[baseline.first], machine.lines[baseline.second]
    if not sensor.lock.active:
        report_look(baseline.report, sensor, first.settled and second.settled)
        return
    offset_nm = second.servo.slewed_offset_nm - first.servo.slewed_offset_nm
    report_lock(
        baseline.report,
        sensor,
        _expected_opd_nm(machine, baseline),
        offset_nm,
        second.response.delay,
        first.probe.calming or second.probe.calming,
    )
    if baseline.report.events & LOST and sensing.has_light(sensor):
        control.blame_the_model(second)

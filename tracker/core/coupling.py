"""Between the baselines and the lines: what each baseline should see, and what its measurement means for the lines."""

import math

from tracker.control import line as control
from tracker.control import pistons as solving
from tracker.control.predictor import shift
from tracker.control.probe import arrived_nm, hear
from tracker.core.machine import Baseline, Machine
from tracker.jit.compiler import kernel
from tracker.sensing import sensor as sensing
from tracker.sensing.lock import phase_error_nm

# For a fringe that is followed, and steers no line.
_FREE_GAINS = (0.25, 0.8)  # from faint to bright, when it may be moving
_HELD_MEMORY = 256  # strokes, when other baselines hold it
_VARIANCE_MEMORY = 32  # strokes


@kernel
def expected_opd_nm(machine: Machine, b: int) -> float:
    first, second = machine.lines[machine.baselines[b].first], machine.lines[machine.baselines[b].second]
    return float(
        control.expected_residual_nm(second) - control.expected_residual_nm(first) + machine.pistons.closures_nm[b]
    )


@kernel
def prepare_tables(machine: Machine, b: int) -> None:
    """At the coming OPD, but with no dither: pickup seen through tables that hold it would seem to answer."""
    baseline, coming_nm, probed = machine.baselines[b], machine.pistons.closures_nm[b], False
    for t in (baseline.first, baseline.second):
        line = machine.lines[t]
        coming_nm += _sign(baseline, t) * control.coming_residual_nm(line)
        if line.probe.amplitude_nm and line.witness == b:
            coming_nm, probed = coming_nm + _sign(baseline, t) * arrived_nm(line.probe, line.response), True
    sensing.prepare_tables(baseline.sensor, coming_nm, probed)


@kernel
def expected_variance(machine: Machine, baseline: Baseline) -> float:
    first, second = machine.lines[baseline.first], machine.lines[baseline.second]
    return control.expected_variance(first) + control.expected_variance(second) + baseline.surplus


@kernel
def take_up(machine: Machine, b: int, opd_nm: float) -> None:
    """A lock begins at this OPD."""
    baseline, closures_nm = machine.baselines[b], machine.pistons.closures_nm
    radian_nm, dependent = 1 / baseline.sensor.phasors.camera.middle_k, baseline.tie.dependent
    if dependent < 0:
        closures_nm[b] += opd_nm - expected_opd_nm(machine, b)
        baseline.surplus = radian_nm**2
        return
    closures_nm[b] = baseline.surplus = 0.0
    reference_nm = control.expected_residual_nm(machine.lines[baseline.first + baseline.second - dependent])
    control.follow(machine.lines[dependent], reference_nm + _sign(baseline, dependent) * opd_nm, radian_nm)


@kernel
def _sign(baseline: Baseline, telescope: int) -> float:
    return 1.0 if telescope == baseline.second else -1.0


@kernel
def slip(machine: Machine, b: int, by_nm: float) -> None:
    """The lock has moved to another fringe. Only a telescope with no other tie follows it there."""
    baseline = machine.baselines[b]
    if baseline.tie.dependent < 0:
        machine.pistons.closures_nm[b] += by_nm
    else:
        shift(machine.lines[baseline.tie.dependent].predictor, _sign(baseline, baseline.tie.dependent) * by_nm)


@kernel
def update_disturbances(machine: Machine) -> None:
    baselines, lines, pistons = machine.baselines, machine.lines, machine.pistons
    for b in range(len(baselines)):
        sensor = baselines[b].sensor
        if sensor.found:
            take_up(machine, b, sensor.lock.measurement.opd_nm)
        elif sensor.lock.active and sensor.lock.measurement.valid and sensor.lock.measurement.jump_nm:
            slip(machine, b, sensor.lock.measurement.jump_nm)
    for b in range(len(baselines)):
        lock = baselines[b].sensor.lock
        steers = baselines[b].tie.steers and lock.active and lock.measurement.valid
        pistons.weights[b] = 1 / lock.measurement.sigma_nm**2 if steers else 0.0
        pistons.surprises_nm[b] = lock.measurement.opd_nm - expected_opd_nm(machine, b)
        pistons.leanings[b] = lock.measurement.leaning if steers else 0.0
    for t in range(len(lines)):
        pistons.ranks[t] = solving.TRACKING * lines[t].tracking if lines[t].following else solving.STILL
        pistons.steps_nm[t] = control.predicted_step_nm(lines[t])
    solving.solve(pistons)
    for t in range(len(lines)):
        line, witness = lines[t], baselines[lines[t].witness]
        if line.following and not math.isnan(pistons.pistons_nm[t]):
            residual_nm = control.expected_residual_nm(line) + pistons.pistons_nm[t]
            control.observe(line, residual_nm, math.sqrt(pistons.variances[t]), pistons.piston_leanings[t])
        else:
            control.coast(line)
        if line.probe.amplitude_nm:
            _tell_probe(line, witness, _sign(witness, t))


@kernel
def _tell_probe(line: control.Line, witness: Baseline, sign: float) -> None:
    """A lock leans on its expectation, which holds the dither, in all that it measures, rejects or leaps to.

    So the probe hears every stroke's raw phase, about an expectation with no dither.
    """
    sensor, dither_nm = witness.sensor, control.expected_dither_nm(line)
    k = sensor.lock.first_k
    if sensor.lock.active and sensor.sees and sensor.phasors.amplitude > 0:
        error_nm = sign * phase_error_nm(sensor.lock, sign * dither_nm)
        angle_nm = error_nm * (sensor.lock.brightness == 1)  # which wraps, as the expectation may leap
        hear(line.probe, sign * sensor.lock.expected_nm + dither_nm + angle_nm, error_nm - angle_nm, 2 * math.pi / k)


@kernel
def learn_closures(machine: Machine) -> None:
    pistons = machine.pistons
    solving.learn_closures(pistons)
    for b in range(len(machine.baselines)):
        baseline = machine.baselines[b]
        lock, first, second = baseline.sensor.lock, baseline.first, baseline.second
        if pistons.weights[b]:
            baseline.surplus = max(1 / pistons.weights[b] - pistons.variances[first] - pistons.variances[second], 0.0)
        elif lock.active and lock.measurement.valid:
            held, (faint, bright) = machine.lines[first].tracking and machine.lines[second].tracking, _FREE_GAINS
            gain = 1 / min(lock.strokes + 2, _HELD_MEMORY) if held else faint + (bright - faint) * lock.brightness
            pistons.closures_nm[b] += gain * pistons.surprises_nm[b]
            baseline.surplus += (pistons.surprises_nm[b] ** 2 - baseline.surplus) / _VARIANCE_MEMORY

"""From the telescopes to the baselines: what each baseline should see, given the beliefs and the lines."""

import math

from tracker.control import leap, scale, steering, suspicion
from tracker.control import line as control
from tracker.control.probe import arrived_nm, hear
from tracker.core.machine import Baseline, Machine
from tracker.estimation import belief as believing
from tracker.estimation.belief import Belief
from tracker.jit.compiler import kernel
from tracker.sensing import sensor as sensing
from tracker.sensing.measurement import raw_error_nm


@kernel
def sign_of(baseline: Baseline, telescope: int) -> int:
    """Of the baseline's OPD, when that telescope's residual grows."""
    return 1 if telescope == baseline.second else -1


@kernel
def _residual_nm(machine: Machine, t: int) -> float:
    """The predicted path, less the line's position."""
    line = machine.lines[t]
    return believing.predicted_nm(machine.beliefs[t]) - line.position_nm if line.following else 0.0


@kernel
def shared_opd_nm(machine: Machine, baseline: Baseline) -> float:
    """The part of a baseline's expected OPD that its two telescopes make."""
    return _residual_nm(machine, baseline.second) - _residual_nm(machine, baseline.first)


@kernel
def shared_variance(machine: Machine, baseline: Baseline) -> float:
    variance = 0.0
    for t in (baseline.first, baseline.second):
        if machine.lines[t].following:
            variance += believing.predicted_variance(machine.beliefs[t])
    return variance


@kernel
def expected_opd_nm(machine: Machine, b: int) -> float:
    return float(shared_opd_nm(machine, machine.baselines[b]) + machine.pistons.closures_nm[b])


@kernel
def expected_variance(machine: Machine, b: int) -> float:
    baseline = machine.baselines[b]
    own = believing.predicted_variance(baseline.belief) if baseline.free else 0.0
    return shared_variance(machine, baseline) + own


@kernel
def prepare_tables(machine: Machine, b: int) -> None:
    """At the coming OPD, but with no dither: pickup seen through tables that hold it would seem to answer."""
    baseline, coming_nm, probed = machine.baselines[b], machine.pistons.closures_nm[b], False
    for t in (baseline.first, baseline.second):
        line, sign = machine.lines[t], sign_of(baseline, t)
        if line.following:
            coming_nm += sign * (believing.predicted_nm(machine.beliefs[t]) - steering.coming_position_nm(line))
        if line.probe.amplitude_nm and line.witness == b:
            coming_nm, probed = coming_nm + sign * arrived_nm(line.probe, line.response), True
    sensing.prepare_tables(baseline.sensor, coming_nm, probed)


@kernel
def follow(machine: Machine, t: int, residual_nm: float, radian_nm: float) -> None:
    """A telescope begins to follow a fringe that is this far from its line."""
    control.follow(machine.lines[t], radian_nm)
    believing.start(machine.beliefs[t], residual_nm + machine.lines[t].position_nm, radian_nm)


@kernel
def take_up(machine: Machine, b: int, opd_nm: float) -> None:
    """A lock begins at this OPD."""
    baseline, dependent = machine.baselines[b], machine.baselines[b].role.dependent
    baseline.free = False
    if dependent < 0:
        machine.pistons.closures_nm[b] = opd_nm - shared_opd_nm(machine, baseline)
        return
    closure_nm = machine.pistons.closures_nm[b] = machine.pistons.kept_nm[b]
    other = baseline.first + baseline.second - dependent
    residual_nm = _residual_nm(machine, other) + sign_of(baseline, dependent) * (opd_nm - closure_nm)
    follow(machine, dependent, residual_nm, 1 / baseline.sensor.phasors.camera.middle_k)


@kernel
def shift_closure(machine: Machine, b: int, by_nm: float) -> None:
    machine.pistons.closures_nm[b] += by_nm
    if machine.baselines[b].free:
        believing.shift(machine.baselines[b].belief, by_nm)


@kernel
def deciding_belief(machine: Machine, b: int) -> Belief:
    """The one that chooses this baseline's fringe, while that is not proven."""
    baseline = machine.baselines[b]
    return machine.beliefs[baseline.role.dependent] if baseline.role.dependent >= 0 else baseline.belief


@kernel
def central_probability(machine: Machine, b: int) -> float:
    """A baseline that joins two telescopes of the group would hold them where they are, so they must be sure too."""
    baseline, least = machine.baselines[b], believing.central_probability(deciding_belief(machine, b))
    for t in (baseline.first, baseline.second):
        if machine.lines[t].tracking and baseline.free:
            least = min(least, believing.central_probability(machine.beliefs[t]))
    return least


@kernel
def tell_probe(machine: Machine, t: int) -> None:
    """A likelihood leans on an expectation that holds the dither, and may be set aside or moved to another fringe.

    So the probe hears every stroke's raw phase, about an expectation with no dither.
    """
    line = machine.lines[t]
    witness, dither_nm = machine.baselines[line.witness], steering.expected_dither_nm(line)
    sensor, seen, sign = witness.sensor, witness.sensor.measurement, sign_of(witness, t)
    if sensor.locked and sensor.sees and sensor.phasors.amplitude > 0:
        error_nm = sign * raw_error_nm(seen, sign * dither_nm)
        angle_nm = error_nm if seen.bright else 0.0  # which wraps, as the expectation may leap
        hear(line.probe, sign * seen.expected_nm + dither_nm + angle_nm, error_nm - angle_nm, 2 * math.pi / seen.raw_k)


@kernel
def tell_metrology(machine: Machine, t: int) -> None:
    """What the witness's fringe says of a line's reading."""
    line, metrology = machine.lines[t], machine.lines[t].metrology
    if metrology.leap.age:
        _tell_leap(machine, t)
    surprise_nm = _surprise_nm(machine, t, line.witness)
    if line.tracking and not (math.isnan(surprise_nm) or metrology.glitch):
        suspicion.hear(line.suspicion, metrology, surprise_nm)
        if line.scale.in_doubt:
            moved_nm = metrology.moved_nm - metrology.error.pace_nm
            sigma_nm = machine.baselines[line.witness].sensor.measurement.likelihood.sigma_nm
            variance = expected_variance(machine, line.witness) + sigma_nm**2
            scale.hear(line.scale, line.response, moved_nm, surprise_nm, variance)


@kernel
def _tell_leap(machine: Machine, t: int) -> None:
    """One baseline is asked throughout, since each has a path of its own."""
    line, metrology = machine.lines[t], machine.lines[t].metrology
    if metrology.leap.age == 1:
        metrology.leap.witness = line.witness
    b = metrology.leap.witness
    baseline = machine.baselines[b]
    sensor, other = baseline.sensor, baseline.first + baseline.second - t
    apart_nm = line.position_nm - machine.lines[other].position_nm
    predicted_nm = sign_of(baseline, t) * expected_opd_nm(machine, b) + apart_nm
    if metrology.leap.age == 1:
        steps = machine.beliefs[t].model.step_variance + machine.beliefs[other].model.step_variance
        step_nm = machine.pistons.steps_nm[t] - machine.pistons.steps_nm[other]
        leap.foresee(metrology.leap, predicted_nm, expected_variance(machine, b), step_nm, steps)
    path_nm = predicted_nm + _surprise_nm(machine, t, b) + metrology.left_nm - metrology.stray_nm
    fringe_nm = 2 * math.pi / sensor.phasors.camera.middle_k
    leap.weigh(metrology.leap, path_nm, sensor.measurement.likelihood.sigma_nm**2, fringe_nm)


@kernel
def _surprise_nm(machine: Machine, t: int, b: int) -> float:
    """A baseline's OPD less the expected one, signed as that telescope's residual. NaN if it has no fringe."""
    baseline = machine.baselines[b]
    seen = baseline.sensor.measurement.likelihood
    if not (baseline.sensor.locked and seen.valid):
        return math.nan
    return sign_of(baseline, t) * (seen.opd_nm - expected_opd_nm(machine, b))

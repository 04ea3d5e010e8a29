"""From the baselines to the telescopes: each stroke's likelihoods go into the beliefs."""

import math

from tracker.acquisition.reports import SLIPPED
from tracker.control import line as control
from tracker.control.centring import recentring_nm
from tracker.core import coupling
from tracker.core.machine import Machine
from tracker.estimation import belief as believing
from tracker.estimation import disturbance, pooling, presence
from tracker.estimation import pistons as solving
from tracker.jit.compiler import kernel
from tracker.sensing.sensor import TRACK, VERIFY, change_fringe


@kernel
def catch_up(machine: Machine, skipped: int) -> None:
    """Before a stroke: take what the lines have found since the last one, and pass the strokes that were lost."""
    for t in range(len(machine.lines)):
        line, belief, guard = machine.lines[t], machine.beliefs[t], machine.lines[t].guard
        disturbance.take_advice(belief.model, guard.line_noise, guard.allows_model, guard.relearn)
        believing.shift(belief, line.reframed_nm)
        line.reframed_nm, guard.relearn = 0.0, False
        for _ in range(skipped if line.following else 0):
            believing.coast(belief)
            believing.advance(belief)


@kernel
def update(machine: Machine) -> None:
    """Once every sensor has measured."""
    baselines, lines = machine.baselines, machine.lines
    for b in range(len(baselines)):
        if baselines[b].sensor.found:
            coupling.take_up(machine, b, baselines[b].sensor.measurement.likelihood.opd_nm)
    _solve_pistons(machine)
    leapt = False
    for t in range(len(lines)):
        if lines[t].following and not math.isnan(machine.pistons.pistons_nm[t]):
            # Each leap supposes that the other telescopes stay, so only one may be made in a stroke.
            _update_telescope(machine, t, not (leapt and lines[t].tracking))
            leapt |= machine.beliefs[t].fringes != 0
        else:
            control.note_gap(lines[t])
            if lines[t].following:
                believing.coast(machine.beliefs[t])
        if lines[t].probe.amplitude_nm:
            coupling.tell_probe(machine, t)
    for b in range(len(baselines)):
        _update_closure(machine, b)
        _note_slip(machine, b)


@kernel
def _solve_pistons(machine: Machine) -> None:
    pistons = machine.pistons
    for b in range(len(machine.baselines)):
        sensor, seen = machine.baselines[b].sensor, machine.baselines[b].sensor.measurement.likelihood
        steers = machine.baselines[b].role.steers and sensor.locked and seen.valid
        pistons.weights[b] = 1 / seen.sigma_nm**2 if steers else 0.0
        pistons.surprises_nm[b] = seen.opd_nm - coupling.expected_opd_nm(machine, b)
        pistons.radians_nm[b] = 1 / sensor.phasors.k
        pistons.sines_nm[b] = seen.opd_nm - seen.centre_nm
    for t in range(len(machine.lines)):
        line, belief = machine.lines[t], machine.beliefs[t]
        if line.following:
            pistons.ranks[t] = solving.TRACKING if line.tracking else solving.UNSURE
            pistons.steps_nm[t] = believing.predicted_nm(belief) - belief.last_nm + line.feed.cruise_nm
        else:
            pistons.ranks[t], pistons.steps_nm[t] = solving.STILL, 0.0
    solving.solve(pistons)


@kernel
def _update_telescope(machine: Machine, t: int, may_leap: bool) -> None:
    line, belief, pistons, pooled = machine.lines[t], machine.beliefs[t], machine.pistons, machine.pooled
    pooling.begin(pooled)
    voters = 0
    for b in range(len(machine.baselines)):
        if pistons.weights[b] and (pistons.ends[b, 0] == t or pistons.ends[b, 1] == t):
            baseline = machine.baselines[b]
            votes = baseline.role.dependent < 0 or baseline.role.dependent == t
            own, share = baseline.sensor.measurement.likelihood, pistons.weights[b] / pistons.totals[t]
            pooling.add(pooled, own, coupling.sign_of(baseline, t), share, votes)
            voters += votes
    pooling.finish(pooled, pistons, t, may_leap and voters > 0)
    believing.observe(belief, pooled, believing.predicted_nm(belief), 0.0)
    residual_nm = belief.measured_nm - line.position_nm
    control.note_residual(line, residual_nm, pooled.sigma_nm, believing.is_outlier(belief), belief.stepped)


@kernel
def _update_closure(machine: Machine, b: int) -> None:
    """A fringe that steers no line is followed by the baseline's own belief."""
    baseline = machine.baselines[b]
    sensor, belief, was_free = baseline.sensor, baseline.belief, baseline.free
    baseline.free = sensor.locked and not baseline.role.steers
    if not baseline.free:
        return
    held = machine.lines[baseline.first].tracking and machine.lines[baseline.second].tracking
    belief.model.drift_nm = 0.0 if held else disturbance.DRIFT_NM
    if not was_free:
        believing.start(belief, machine.pistons.closures_nm[b], 1 / sensor.phasors.camera.middle_k)
    if sensor.measurement.likelihood.valid:
        origin_nm, variance = -coupling.shared_opd_nm(machine, baseline), coupling.shared_variance(machine, baseline)
        believing.observe(belief, sensor.measurement.likelihood, origin_nm, variance)
    else:
        believing.coast(belief)


@kernel
def _note_slip(machine: Machine, b: int) -> None:
    baseline = machine.baselines[b]
    sensor, jump_nm = baseline.sensor, baseline.belief.jump_nm if baseline.free else 0.0
    for t in (baseline.first, baseline.second):
        if machine.lines[t].following:
            jump_nm += coupling.sign_of(baseline, t) * machine.beliefs[t].jump_nm
    if not sensor.locked or abs(jump_nm) * sensor.phasors.k < math.pi:
        return
    baseline.report.events |= SLIPPED
    change_fringe(sensor, jump_nm)
    if sensor.duty == VERIFY and not sensor.presence.proven:
        presence.note_slip(sensor.presence)
        believing.doubt(coupling.deciding_belief(machine, b))


@kernel
def advance(machine: Machine) -> None:
    """Once the correction is out: learn, and predict the next stroke."""
    solving.learn_closures(machine.pistons)
    move_nm = recentring_nm(machine.lines)
    for t in range(len(machine.lines)):
        if machine.lines[t].following:
            believing.advance(machine.beliefs[t])
            believing.shift(machine.beliefs[t], move_nm)
    for b in range(len(machine.baselines)):
        baseline = machine.baselines[b]
        if baseline.role.steers and baseline.sensor.duty == TRACK:
            machine.pistons.kept_nm[b] = machine.pistons.closures_nm[b]
        if baseline.free:
            believing.advance(baseline.belief)
            machine.pistons.closures_nm[b] = believing.predicted_nm(baseline.belief)

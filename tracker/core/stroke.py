"""The per-stroke path: `answer` before the correction is sent, and `absorb` after it."""

import math
from typing import NamedTuple

from tracker.acquisition.states import State
from tracker.arrays import Array, Floats
from tracker.averaging.accumulate import add_stroke
from tracker.control import predictor as prediction
from tracker.control.guard import stand_down, watch
from tracker.control.response import assume_response, command, expected_nm, identify, locate
from tracker.control.servo import move, steer
from tracker.core.machine import Machine
from tracker.jit.compiler import entry, kernel, long_entry
from tracker.jit.linear import copy
from tracker.sensing.cosmic_rays import mask_hits
from tracker.sensing.group_delay import extract_features, leftover
from tracker.sensing.light import follow_level, is_glare, judge_light, learn_noise, learn_profile
from tracker.sensing.lock import SURE, is_proven, judge, looks_ordinary, measure, snap, weigh_evidence
from tracker.sensing.look import add_to_block, continue_look, show
from tracker.sensing.phasors import apply_tables, learn_visibility, load, weigh

# Events that the kernels report to the supervisor, as bits.
DARK, LIT, LOOKED, LOST, PROVEN, SLIPPED, DISPLACED, WINDOW = (1 << bit for bit in range(8))

COAST_STROKES = 64  # how long a lock outlives its measurements
_VERIFY_STROKES = 3000
_SETTLED_NM = 30.0
_OPEN, _VERIFYING, _TRACKING = int(State.OPEN), int(State.VERIFYING), int(State.TRACKING)


class Strokes(NamedTuple):
    """Many stored strokes, in C-contiguous arrays."""

    numbers: Array  # int64
    counts: Floats  # [stroke, bin, channel], in ADU
    delay_line_nm: Floats
    full_scale_adu: float


@entry
def answer(
    m: Machine, stroke: int, skipped: int, metrology_nm: float, full_scale: float, publish: bool
) -> tuple[int, float, float, float, float]:
    """Events, setpoint, OPD, its sigma and the SNR for the stroke in `counts`, after `skipped` lost ones."""
    servo, lock, line = m.servo, m.lock.s, m.line
    if m.s.strokes == 0 and not math.isnan(metrology_nm):
        servo.setpoint_nm = servo.target_nm = min(max(metrology_nm, -servo.limit_nm), servo.limit_nm)
        line.setpoints.fill(servo.setpoint_nm)
    ahead = int(line.s.delay + 1.5)
    for _ in range(min(skipped, COAST_STROKES)):
        command(line, servo.setpoint_nm)
        if lock.active:
            prediction.coast(m.predictor, ahead)
    m.s.stroke = stroke
    m.s.strokes += 1
    locate(line, metrology_nm, math.inf if m.s.state == _OPEN else 2000.0)

    events = _estimate(m, full_scale)
    opd = lock.opd_nm if lock.measured else math.nan
    if lock.active and lock.measured:
        if lock.jump_nm:
            prediction.shift(m.predictor, lock.jump_nm)
            events |= SLIPPED
        prediction.observe(m.predictor, opd + line.s.position_nm, lock.sigma_nm, ahead)
    elif lock.active:
        prediction.coast(m.predictor, ahead)

    servo.limited = False
    if m.s.state != _OPEN and publish:
        believed = math.nan if m.predictor.s.doubted else opd
        move(servo, steer(servo, m.predictor, line, believed) if lock.active else servo.target_nm)
    snr = 1 / (lock.sigma_nm * m.camera.middle_k) if lock.measured else 0.0
    return events, servo.setpoint_nm, opd, lock.sigma_nm if lock.measured else math.nan, snr


@kernel
def _estimate(m: Machine, full_scale: float) -> int:
    """From counts to this stroke's OPD, if it has one."""
    camera, p, light, lock = m.camera, m.phasors, m.light, m.lock.s
    lock.measured, lock.deferred, lock.jump_nm, lock.snr, lock.full_snr = False, False, 0.0, 0.0, 0.0
    predicted = m.predictor.s.next_nm - m.line.s.position_nm if lock.active else 0.0
    visibility = p.s.visibility if lock.active else 0.0
    load(camera, p, m.counts, full_scale, camera.triangle and m.s.stroke % 2 == 1)
    if light.s.strokes >= 8:
        steady = lock.active and m.s.state == _TRACKING
        slack = 0.2 + 3 * p.s.k * math.sqrt(prediction.uncertainty(m.predictor)) if steady else 2.0
        mask_hits(camera, p, light, visibility, min(slack, 2.0))
    if p.s.masked or p.s.stale:
        weigh(camera, p, light, predicted, visibility, p.s.masked > 0)
    apply_tables(p)
    if p.s.amplitude > 0:
        follow_level(light.s, p.s.flux, p.s.flux_variance * light.s.noise_scale)
        if abs(max(light.s.level, 0.0) - p.s.level) > 0.15 * p.s.level + 3 * math.sqrt(light.s.variance):
            weigh(camera, p, light, predicted, visibility, p.s.masked > 0)
            apply_tables(p)
            light.s.variance = max(light.s.variance, p.s.flux_variance * (m.s.strokes == 1))
        judge_light(light.s, p.s.amplitude / (p.s.sigma * math.sqrt(light.s.noise_scale)))
    events = 0 if light.s.lit == m.s.was_lit else LIT if light.s.lit else DARK
    m.s.was_lit = light.s.lit
    if not light.s.lit or (m.s.state == _TRACKING and is_glare(light.s)):
        return events

    if lock.active:
        lock.proven = m.s.state != _VERIFYING
        lock.predicted_nm, lock.predicted_variance = predicted, prediction.uncertainty(m.predictor)
        measure(camera, p, light, lock, predicted)
        lock.deferred = m.s.state == _TRACKING and lock.measured and looks_ordinary(p, lock)
        if lock.deferred:
            return events
    extract_features(camera, m.templates, m.filter, p, light)
    if lock.measured:
        judge(camera, m.templates, m.filter, p, light, m.lock)
    # With the loop open the fringe may be anywhere from one stroke to the next.
    is_open = m.s.state == _OPEN
    faded = is_open and lock.snr < 0.9 * lock.contrast * lock.full_snr - 3
    bright = m.filter.s.scale**2 * m.templates.energy[len(m.templates.energy) // 2] / 2 > m.filter.s.threshold
    if (faded or not lock.active) and bright and snap(camera, m.templates, m.filter, p, light, lock) and is_open:
        _begin_lock(m, lock.opd_nm + m.line.s.position_nm, lock.snr / lock.full_snr, 0.0)
    return events


@kernel
def _begin_lock(m: Machine, disturbance_nm: float, contrast: float, floor: float) -> None:
    s = m.lock.s
    s.active, s.strokes, s.presence, s.absence, s.jump_nm = True, 0, 0.0, 0.0, 0.0
    s.contrast, s.floor = min(max(contrast, 1e-4), 1.2), floor
    m.lock.lead.fill(0.0)
    m.lock.challenge.fill(0.0)
    m.phasors.s.visibility = min(s.contrast, 1.0)
    m.look.s.active, m.look.s.block = False, 0
    m.servo.slewed_offset_nm = 0.0
    prediction.restart(m.predictor, disturbance_nm, 1 / m.camera.middle_k)


@entry
def begin_lock(m: Machine, disturbance_nm: float, contrast: float, floor: float) -> None:
    """Follow the fringe that a look found."""
    _begin_lock(m, disturbance_nm, contrast, floor)


@entry
def assume_delay(m: Machine, strokes: int) -> None:
    assume_response(m.line, strokes, 0.0)


@entry
def absorb(m: Machine) -> int:
    """The bookkeeping and learning that can wait, and the tables for the next stroke. Returns events."""
    camera, p, light, lock, line, state = m.camera, m.phasors, m.light, m.lock.s, m.line, m.s.state
    _tally(m)
    events = WINDOW if m.s.stroke >= m.s.window_end else 0
    if lock.deferred:
        published_nm = lock.opd_nm
        extract_features(camera, m.templates, m.filter, p, light)
        judge(camera, m.templates, m.filter, p, light, m.lock)
        if lock.opd_nm != published_nm:
            prediction.shift(m.predictor, lock.opd_nm - published_nm)
            events |= SLIPPED
    sums = m.sums if state == _OPEN or (state == _TRACKING and lock.measured and not line.s.glitches) else m.other_sums
    add_stroke(camera, sums, p, lock, line.s.position_nm, light.s.noise_scale)
    sums.s.moving += not lock.active and line.setpoints[0] != line.setpoints[-1]

    if light.s.lit and p.s.amplitude > 0 and not (state == _TRACKING and is_glare(light.s)):
        learn_profile(light, p.fit[0], p.normal[0])
        if light.s.strokes > 8 and not p.s.masked:
            chi_square, freedom = leftover(camera, m.templates, m.filter, p, light)
            learn_noise(light.s, chi_square, freedom)
    if lock.active:
        events |= _keep_lock(m)
    elif m.look.s.active and light.s.lit:
        events |= _keep_looking(m)
    command(line, m.servo.setpoint_nm)

    predicted = m.predictor.s.next_nm - expected_nm(line) if lock.active else 0.0
    p.s.age += 1
    if (
        p.s.stale
        or p.s.age >= min(16, light.s.strokes)
        or abs(predicted - p.s.reference_nm) * p.s.k > 0.2 * lock.active
    ):
        weigh(camera, p, light, predicted, p.s.visibility if lock.active else 0.0, False)
    return events


@long_entry
def follow_on(m: Machine, strokes: Strokes, row: int) -> tuple[int, int, bool]:
    """Answer and absorb the rows after this one, up to a gap or an event.

    Returns the last row taken, its events, and whether it was absorbed.
    """
    skipped, publish = int(0.0), bool(1)  # for literals, Numba would compile `answer` again
    while row + 1 < len(strokes.numbers) and strokes.numbers[row + 1] == strokes.numbers[row] + 1:
        row += 1
        for i in range(len(m.counts)):
            copy(strokes.counts[row, i], m.counts[i])
        number, position_nm = strokes.numbers[row], strokes.delay_line_nm[row]
        events = answer(m, number, skipped, position_nm, strokes.full_scale_adu, publish)[0]
        if events:
            return row, events, False
        events = absorb(m)
        if events:
            return row, events, True
    return row, 0, True


@kernel
def _tally(m: Machine) -> None:
    s, lock = m.s, m.lock.s
    s.saturated += m.phasors.s.saturated
    s.hits += m.phasors.s.hits
    s.glitches += m.line.s.glitches > 0
    s.limited += m.servo.limited and lock.active
    if s.sampled < len(m.samples):
        row = m.samples[s.sampled]
        row.stroke, row.state, row.flux_e = s.stroke, s.state, m.phasors.s.flux
        row.setpoint_nm, row.position_nm = m.servo.setpoint_nm, m.line.s.position_nm
        row.opd_nm = lock.opd_nm if lock.measured else math.nan
        row.opd_sigma_nm = lock.sigma_nm if lock.measured else math.nan
        row.snr = 1 / (lock.sigma_nm * m.camera.middle_k) if lock.measured else 0.0
        s.sampled += 1


@kernel
def _keep_lock(m: Machine) -> int:
    p, light, lock, line, predictor, state = m.phasors, m.light, m.lock.s, m.line, m.predictor, m.s.state
    prediction.learn(predictor, int(line.s.delay + 0.5))
    error = predictor.s.next_nm - line.s.position_nm - m.servo.slewed_offset_nm
    if light.s.lit:
        weigh_evidence(p, m.lock)
        # Telemetry's waterfall needs only a few of the strokes between two readings.
        due = m.s.strokes % 24 == 0 and m.look.display[-1] < 3
        if (m.look.s.block or due) and add_to_block(m.templates, m.filter, m.look, lock.contrast):
            show(m.templates, m.filter, m.look)
    if lock.measured and state != _VERIFYING:
        angle = lock.brightness * (lock.opd_nm - p.s.reference_nm) * p.s.k
        if abs(angle) < 0.6 and m.s.strokes % 4 == 0:
            learn_visibility(p, light, math.cos(angle), lock.strokes // 4)
    if state == _TRACKING:
        light.s.at_lock = light.s.usual
        if line.s.has_metrology and not line.s.glitches:
            identify(line)
    if line.s.has_metrology:
        predictor.s.allowed, predictor.s.caution = True, 0.0
    elif lock.measured and m.servo.predictive and state != _OPEN:
        watch(m.guard, predictor, line, m.servo.delay_strokes, lock.opd_nm - m.servo.slewed_offset_nm, 1 / p.s.k)

    out_of_reach = (
        len(m.templates.energy) > 1
        and abs(error + m.servo.slewed_offset_nm) > m.templates.reach_nm + m.templates.step_nm
    )
    if lock.absence > SURE or predictor.s.missed >= COAST_STROKES or out_of_reach:
        if light.s.lit and not line.s.has_metrology and m.guard.recent > m.guard.integrator:
            stand_down(m.guard, predictor, math.inf)
        return LOST
    m.s.displaced = m.s.displaced + 1 if abs(error) * p.s.k > math.pi else 0
    if state == _TRACKING and m.s.displaced > 2 * line.s.delay + 16:
        return DISPLACED
    if state == _VERIFYING:
        if is_proven(m.lock) and lock.measured and abs(error) * p.s.k < math.pi / 2:
            return PROVEN
        m.look.s.waited += 1
        if lock.presence <= -SURE or m.look.s.waited > _VERIFY_STROKES:
            return LOST
    return 0


@kernel
def _keep_looking(m: Machine) -> int:
    s, line = m.look.s, m.line.s
    if m.s.state != _OPEN and m.servo.setpoint_nm != m.servo.target_nm:
        return 0
    if s.wait > 0:
        s.wait -= 1
        s.waited = 0
        return 0
    if (
        s.strokes == 0
        and line.has_metrology
        and abs(line.moved_nm) > _SETTLED_NM
        and s.waited < 200
        and m.s.strokes > 1
    ):
        s.waited += 1
        return 0
    return LOOKED if continue_look(m.templates, m.filter, m.look, line.position_nm) else 0

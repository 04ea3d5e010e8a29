"""Reading a sensor and its lines after each stroke, for what calls for a review."""

import math

from tracker.estimation.presence import SURE_NATS
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part
from tracker.sensing.sensor import TRACK, VERIFY, Sensor, has_light, take_look

# Events, as bits.
DARK, LIT, LOOKED, LOST, PROVEN, SLIPPED, DISPLACED, HEALTH = (1 << bit for bit in range(8))

COAST_STROKES = 64  # how long a lock outlives its measurements: a fringe drifts about a radian in that time
# A fringe is proven by these log-odds that it is there, and that it is the central one. After a slip or a gap it has
# only to be told from its neighbours again, and not from every false peak of a search.
_FIRST_PROOF_NATS, _LATER_PROOF_NATS = (SURE_NATS, 9.0), (7.0, 7.0)
_FADE_STROKES = 32  # of darkness that speckle may bring, and that the lock rides through
_LONGEST_VERIFYING = 3000  # strokes, at SNR 1 or more
_DISPLACED_STROKES = 16  # beyond twice the delay: time for any working loop to take out a step
_OVERDUE_STROKES = 64  # time for even a calmed loop to reach a fringe that it verifies


class Role(Part):
    """What a baseline's fringe is used for."""

    steers: bool  # its OPD goes into the pistons
    dependent: int  # the telescope that only this baseline holds, or -1


class Report(Part):
    events: int  # not yet taken
    was_lit: bool
    health: int  # as last reported
    missed: int  # strokes since the last measurement
    verifying: int  # strokes spent on this candidate
    displaced: int  # successive strokes in which the fringe was over half a wavelength from its place

    def take(self) -> int:
        events, self.events = self.events, 0
        return events


@kernel
def report_measurement(report: Report, sensor: Sensor, skipped: int) -> None:
    """What must be known before the correction is sent."""
    valid, lit = sensor.measurement.likelihood.valid, has_light(sensor)
    lit |= (
        sensor.duty == TRACK and sensor.presence.fades and report.missed < _FADE_STROKES and not sensor.freshness.stale
    )
    if lit != report.was_lit:
        report.events |= LIT if lit else DARK
    health = 2 * sensor.changes + sensor.freshness.stale
    report.events |= HEALTH * (health != report.health)
    report.was_lit, report.health = lit, health
    report.missed = 0 if valid or not sensor.locked else report.missed + skipped + 1


@kernel
def report_look(report: Report, sensor: Sensor, settled: bool) -> None:
    report.verifying = 0
    if sensor.look.active and has_light(sensor) and settled and take_look(sensor):
        report.events |= LOOKED


@kernel
def report_displacement(report: Report, error_rad: float, stray_rad: float, delay_strokes: float, held: bool) -> None:
    """`stray_rad` is the part of the error that the lines' metrology shows. `held` says that both telescopes track."""
    report.displaced = report.displaced + 1 if abs(error_rad) > math.pi else 0
    settling = 0 if abs(stray_rad) > math.pi / 2 else _DISPLACED_STROKES
    overdue = report.displaced > 0 and report.displaced % _OVERDUE_STROKES == 0
    if overdue or (held and report.displaced > 2 * delay_strokes + settling):
        report.events |= DISPLACED


@kernel
def report_lock(report: Report, sensor: Sensor, opd_nm: float, offset_nm: float, central: float, probing: bool) -> None:
    """The fringe is believed to be at `opd_nm`, and `central` with that probability. It should be at `offset_nm`."""
    seen, presence, templates = sensor.measurement, sensor.presence, sensor.matched.templates
    error_rad = abs(opd_nm - offset_nm) * sensor.phasors.k
    out_of_reach = len(templates.energy) > 1 and abs(opd_nm) > templates.reach_nm + templates.step_nm
    report.verifying = report.verifying + 1 if sensor.duty == VERIFY else 0
    if presence.nats <= -SURE_NATS or report.missed >= COAST_STROKES or out_of_reach:
        report.events |= LOST
    elif sensor.duty == VERIFY:
        there_nats, central_nats = _LATER_PROOF_NATS if presence.proven else _FIRST_PROOF_NATS
        snr = presence.contrast * seen.full_snr
        sure = presence.nats >= there_nats and 1 - central < math.exp(-central_nats)
        if sure and seen.likelihood.valid and error_rad < math.pi / 2 and not probing:
            report.events |= PROVEN
        elif report.verifying * clamp(snr, sensor.light.faintest_snr, 1.0) ** 2 > _LONGEST_VERIFYING:
            report.events |= LOST
    if report.events & LOST:
        report.verifying = report.missed = 0

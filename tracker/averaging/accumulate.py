"""Adding a stroke to a window."""

import math

from tracker.arrays import Floats
from tracker.averaging.sums import Averager, Sums
from tracker.jit.compiler import kernel
from tracker.jit.linear import copy
from tracker.optics.model import VARIANCE_FLOOR
from tracker.sensing.light import noise_ratio
from tracker.sensing.measurement import Measurement
from tracker.sensing.phasors import COSINE, FLUX, FLUX_FLUX, IMAG, REAL, SINE, Phasors
from tracker.sensing.sensor import Sensor

_EXCERPT_STROKES = 8  # over which a fringe stands still
_FADED_SHARE, _FADED_SIGMAS = 0.5, 2.0  # of the usual strength, which noise alone seldom gives; and what it may add


@kernel
def add_stroke(
    averager: Averager,
    sensor: Sensor,
    locked: bool,
    position_nm: float,
    position_variance: float,
    error_nm: float,
    moving: bool,
) -> None:
    """`error_nm` is the lines' readings less their setpoints, or NaN."""
    sums, phasors, measurement = (
        averager.locked if locked else averager.unlocked,
        sensor.phasors,
        sensor.measurement.likelihood,
    )
    camera, (bins, channels) = phasors.camera, phasors.electrons.shape
    sums.strokes += 1
    sums.moving += moving
    if sums.strokes == 1:
        sums.first_position_nm = sums.last_position_nm = position_nm
    sums.position_steps += (position_nm - sums.last_position_nm) ** 2
    sums.position_nm, sums.last_position_nm = sums.position_nm + position_nm, position_nm
    sums.position_variance += position_variance
    if not math.isnan(error_nm):
        sums.readings, sums.line_error_nm = sums.readings + 1, sums.line_error_nm + error_nm
    sums.flux += phasors.flux
    sums.flux_squared += phasors.flux**2
    flux_variance = phasors.flux_variance * sensor.light.detector_scale if phasors.amplitude > 0 else 0.0
    sums.flux_variance += flux_variance
    sums.flux_variance_squared += flux_variance**2
    sums.noise_scale += sensor.light.noise_scale
    sums.noise_ratio += noise_ratio(sensor.light)
    if measurement.valid and (sensor.locked or not locked):  # with no lock, one stroke may pick the wrong fringe
        sums.measured += 1
        sums.last_opd_nm = measurement.opd_nm
        if sums.measured == 1:
            sums.first_opd_nm = measurement.opd_nm
        sums.visibility += sensor.measurement.visibility
        sums.opd_nm += measurement.opd_nm
        sums.opd_squared += measurement.opd_nm**2
        sums.opd_cubed += measurement.opd_nm**3
        sums.opd_variance += _sigma_nm(sensor.measurement) ** 2
    elif locked:
        sums.hidden_nm += math.sqrt(sensor.measurement.expected_nm**2 + sensor.measurement.expected_variance)

    _add_power(sums, sensor, averager.stroke_power, int(measurement.valid))
    for c in range(channels if sensor.channels.left_out else 0):
        sums.distrusted[c] += camera.usable[c] - phasors.trusted[c]
    for i in range(bins):
        electrons, valid, total = phasors.electrons[i], phasors.valid[i], sums.electrons[i]
        for c in range(channels):
            total[c] += electrons[c] * valid[c]
    if phasors.masked:
        _stand_in(sums, phasors)


@kernel
def _add_power(sums: Sums, sensor: Sensor, power: Floats, measured: int) -> None:
    phasors, pair, (bins, channels) = sensor.phasors, sensor.pair, sensor.phasors.electrons.shape
    real, imag, solved = phasors.fit[REAL], phasors.fit[IMAG], phasors.covariance[FLUX_FLUX]
    excess, read_variance = phasors.camera.excess, phasors.camera.read_variance
    for c in range(channels):
        power[c] = real[c] ** 2 + imag[c] ** 2 - pair.added_power[c]
    for i in range(bins):
        electrons, to_real, to_imag = phasors.electrons[i], phasors.rows[REAL, i], phasors.rows[IMAG, i]
        for c in range(channels):
            power[c] -= (to_real[c] ** 2 + to_imag[c] ** 2) * (
                excess[c] * electrons[c] + read_variance[c] - VARIANCE_FLOOR
            )
    total, count = sums.power[measured], sums.power_count[measured]
    for c in range(channels):
        used = pair.known[c] * (solved[c] > 0)
        total[c], count[c] = total[c] + used * power[c], count[c] + used
    if pair.fitted:
        _add_beams(sums, sensor, power, measured)


@kernel
def _add_beams(sums: Sums, sensor: Sensor, power: Floats, measured: int) -> None:
    pair, phasors, moments, unshared_e = sensor.pair, sensor.phasors, sums.power_moments, 0.0
    for c in range(len(power)):
        if pair.known[c] and phasors.covariance[FLUX_FLUX, c] > 0:
            perfect = 4 * pair.product[c]
            sums.perfect[measured, c] += perfect
            moments[0, c] += power[c] ** 2
            moments[1, c] += power[c] * perfect
            moments[2, c] += perfect**2
            sums.beams_e[0, c] += pair.flux_e[0, c]
            sums.beams_e[1, c] += pair.flux_e[1, c]
            unshared_e += phasors.fit[FLUX, c] - pair.flux_e[0, c] - pair.flux_e[1, c]
    sums.balanced = True
    sums.unshared_e += unshared_e
    sums.unshared_squared += unshared_e**2


@kernel
def _stand_in(sums: Sums, phasors: Phasors) -> None:
    """A masked sample gets the value that its stroke's fit gives it.

    Light and fringe change from stroke to stroke, so means that held different strokes would fit no model.
    """
    camera, fit, fringe, (bins, channels) = phasors.camera, phasors.fit, phasors.fringe, phasors.electrons.shape
    for i in range(bins):
        for c in range(channels):
            masked = camera.usable[c] - phasors.valid[i, c]
            fitted = fit[FLUX, c] + fit[REAL, c] * fringe[SINE, i, c] + fit[IMAG, c] * fringe[COSINE, i, c]
            sums.electrons[i, c] += masked * camera.exposure[i, c] * fitted
            sums.masked[i, c] += masked
            sums.missing[i, c] += masked * (phasors.covariance[FLUX_FLUX, c] == 0)


@kernel
def _sigma_nm(seen: Measurement) -> float:
    """In a fade, both noise and the usual strength make a fringe seem stronger than it is."""
    sigma_nm, k = seen.likelihood.sigma_nm, seen.likelihood.k
    strength, usual = 1 / (k * sigma_nm), seen.contrast * seen.full_snr
    if strength > _FADED_SHARE * usual:
        return sigma_nm
    return sigma_nm * strength / max(strength - _FADED_SIGMAS, min(strength, 1.0))


@kernel
def add_to_excerpt(averager: Averager, sensor: Sensor, still: bool) -> None:
    """`still` says that the line is at rest, or follows the fringe."""
    block, phasors, (bins, channels) = averager.block, sensor.phasors, averager.block.shape
    usable = still and sensor.sees and not phasors.saturated
    if usable:
        averager.block_strokes += 1
        for i in range(bins):
            total, electrons = block[i], phasors.electrons[i]
            for c in range(channels):
                total[c] += electrons[c]
    if averager.block_strokes == _EXCERPT_STROKES or (averager.block_strokes and not usable):
        _keep_if_best(averager, sensor)
        averager.block_strokes = 0
        block.fill(0.0)


@kernel
def _keep_if_best(averager: Averager, sensor: Sensor) -> None:
    block, strokes, camera, light = averager.block, averager.block_strokes, sensor.phasors.camera, sensor.light
    power = 0.0  # χ² against steady light, less its expectation
    for i in range(len(block)):
        for c in range(len(light.profile)):
            level = strokes * camera.exposure[i, c] * max(light.level, 0.0) * light.profile[c]
            variance = camera.excess[c] * level + strokes * camera.read_variance[c]
            power += camera.usable[c] * ((block[i, c] - level) ** 2 / variance - 1)
    if power > averager.excerpt_power:
        averager.excerpt_power, averager.excerpt_strokes = power, strokes
        for i in range(len(block)):
            copy(block[i], averager.excerpt[i])

"""Adding a stroke to a window."""

from tracker.averaging.sums import Averager
from tracker.jit.compiler import kernel
from tracker.sensing.phasors import FLUX_FLUX, IMAG, REAL
from tracker.sensing.sensor import Sensor


@kernel
def add_stroke(averager: Averager, sensor: Sensor, locked: bool, position_nm: float, moving: bool) -> None:
    sums, phasors, measurement = (
        averager.locked if locked else averager.unlocked,
        sensor.phasors,
        sensor.lock.measurement,
    )
    camera, (bins, channels) = phasors.camera, phasors.electrons.shape
    sums.strokes += 1
    sums.moving += moving
    sums.position_nm += position_nm
    sums.flux += phasors.flux
    sums.flux_squared += phasors.flux**2 - (phasors.flux_variance if phasors.amplitude > 0 else 0.0)
    sums.noise_scale += sensor.light.noise_scale
    if measurement.valid:
        sums.measured += 1
        sums.opd_nm += measurement.opd_nm
        sums.opd_squared += measurement.opd_nm**2
        sums.opd_variance += measurement.sigma_nm**2

    power, count = sums.power[int(measurement.valid)], sums.power_count[int(measurement.valid)]
    real, imag, solved = phasors.fit[REAL], phasors.fit[IMAG], phasors.covariance[FLUX_FLUX]
    excess, read_variance = camera.excess, camera.read_variance
    for c in range(channels):
        power[c] += real[c] ** 2 + imag[c] ** 2
        count[c] += solved[c] > 0
    for i in range(bins):
        electrons, valid, total = phasors.electrons[i], phasors.valid[i], sums.electrons[i]
        to_real, to_imag = phasors.rows[REAL, i], phasors.rows[IMAG, i]
        for c in range(channels):
            total[c] += electrons[c] * valid[c]
        for c in range(channels):
            power[c] -= (to_real[c] ** 2 + to_imag[c] ** 2) * (excess[c] * electrons[c] + read_variance[c])
        if phasors.masked:
            for c in range(channels):
                sums.missing[i, c] += camera.usable[c] - valid[c]

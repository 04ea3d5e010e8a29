"""Adding a stroke to a window."""

from tracker.averaging.sums import Sums
from tracker.jit.compiler import kernel
from tracker.optics.model import Camera
from tracker.sensing.lock import LockState
from tracker.sensing.phasors import Phasors


@kernel
def add_stroke(camera: Camera, sums: Sums, p: Phasors, lock: LockState, position_nm: float, noise_scale: float) -> None:
    s, (bins, channels) = sums.s, p.electrons.shape
    s.strokes += 1
    s.position_nm += position_nm
    s.flux += p.s.flux
    s.flux_squared += p.s.flux**2 - (p.s.flux_variance if p.s.amplitude > 0 else 0.0)
    s.noise_scale += noise_scale
    if lock.measured:
        s.measured += 1
        s.opd_nm += lock.opd_nm
        s.opd_squared += lock.opd_nm**2
        s.opd_variance += lock.sigma_nm**2

    power, count = sums.power[int(lock.measured)], sums.power_count[int(lock.measured)]
    real, imag, inverse, excess, read_variance = (p.fit[1], p.fit[2], p.normal[0], camera.excess, camera.read_variance)
    for c in range(channels):
        power[c] += real[c] ** 2 + imag[c] ** 2
        count[c] += inverse[c] > 0
    for i in range(bins):
        electrons, valid, total, b, d = (p.electrons[i], p.valid[i], sums.electrons[i], p.rows[1, i], p.rows[2, i])
        for c in range(channels):
            total[c] += electrons[c] * valid[c]
        for c in range(channels):
            power[c] -= (b[c] ** 2 + d[c] ** 2) * (excess[c] * electrons[c] + read_variance[c])
        if p.s.masked:
            for c in range(channels):
                sums.missing[i, c] += camera.usable[c] - valid[c]

"""Summing the noise that an open loop's strokes show, for `noise` to judge a window by."""

from tracker.arrays import Floats
from tracker.averaging.sums import Scatter
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY
from tracker.sensing.phasors import COSINE, FLUX, FLUX_FLUX, IMAG, REAL, REAL_IMAG, REAL_REAL, SINE, Phasors
from tracker.sensing.sensor import Sensor

_FITTED = 3  # numbers in each channel: its flux, and two for its fringe
_USED, _TOTAL = 3, 4  # rows of the scratch space, after those of the fit


@kernel
def add_scatter(scatter: Scatter, sensor: Sensor) -> None:
    """After the sensor has learned from the stroke."""
    phasors, used = sensor.phasors, scatter.scratch[_USED]
    if sensor.freshness.stale or not phasors.amplitude > 0:
        return
    bins, channels = phasors.electrons.shape
    count = samples = 0.0
    for c in range(channels):
        used[c] = phasors.trusted[c] * (phasors.covariance[FLUX_FLUX, c] > 0)
        count += used[c]
    fit = phasors.fit
    if bins == _FITTED:
        fit = scatter.scratch
        _fit_one_fringe(fit, phasors, sensor.light.profile)
    flux, real, imag = fit[FLUX], fit[REAL], fit[IMAG]
    for i in range(bins):
        electrons, exposure, weight = phasors.electrons[i], phasors.camera.exposure[i], phasors.weight[i]
        sine, cosine, valid = phasors.fringe[SINE, i], phasors.fringe[COSINE, i], phasors.valid[i]
        chi_square = common = information = 0.0
        for c in range(channels):
            residual = electrons[c] - exposure[c] * (flux[c] + real[c] * sine[c] + imag[c] * cosine[c])
            inverse_variance = used[c] * weight[c] / exposure[c]
            chi_square += inverse_variance * residual**2
            common += inverse_variance * residual
            information += inverse_variance
            samples += used[c] * valid[c]
        scatter.sample_chi_square += chi_square
        scatter.common_chi_square += common**2 / (information + TINY)
    scatter.strokes += 1
    scatter.power += _power(phasors)
    scatter.sample_freedom += samples - (count + 2 if bins == _FITTED else _FITTED * count)
    scatter.common_freedom += bins - _FITTED
    scatter.leftover_chi_square += sensor.chi_square
    scatter.leftover_freedom += sensor.freedom


@kernel
def _power(phasors: Phasors) -> float:
    """Half the band's χ². With few bins its phasor's two parts have unequal noise, and share some of it."""
    variance, shared, across = TINY, 0.0, phasors.sigma**2
    for c in range(len(phasors.phase_weight)):
        variance += phasors.phase_weight[c] ** 2 * phasors.covariance[REAL_REAL, c]
        shared += phasors.phase_weight[c] ** 2 * phasors.covariance[REAL_IMAG, c]
    along = phasors.real - shared / across * phasors.imag
    return (phasors.imag**2 / across + along**2 / max(variance - shared**2 / across, TINY)) / 2


@kernel
def _fit_one_fringe(fit: Floats, phasors: Phasors, profile: Floats) -> None:
    """A fringe of its own would explain all three of a channel's bins, so each takes its share of the band's."""
    bins, channels = phasors.electrons.shape
    for c in range(channels):
        share = profile[c] * phasors.relative_visibility[c] / phasors.amplitude
        fit[REAL, c], fit[IMAG, c], fit[FLUX, c], fit[_TOTAL, c] = share * phasors.real, share * phasors.imag, 0.0, TINY
        for i in range(bins):
            fringe = fit[REAL, c] * phasors.fringe[SINE, i, c] + fit[IMAG, c] * phasors.fringe[COSINE, i, c]
            fit[FLUX, c] += phasors.weight[i, c] * (phasors.electrons[i, c] - phasors.camera.exposure[i, c] * fringe)
            fit[_TOTAL, c] += phasors.weight[i, c] * phasors.camera.exposure[i, c]
        fit[FLUX, c] /= fit[_TOTAL, c]

"""What no estimator or controller can beat."""

from collections.abc import Sequence

import numpy as np

from sim_camera.disturbance import oscillator_terms
from sim_camera.light import Light
from sim_camera.seeds import seeded
from tracker.arrays import Floats

MIDDLE_K = np.pi / 450 + np.pi / 950  # of the default band


def cramer_rao_nm(
    light: Light, opd_nm: float, flux_e: float, visibility: float = 0.9, read_noise_e: float = 1.0
) -> float:
    """For one stroke's OPD, with each channel's flux and visibility unknown."""
    mean, level = light.mean(opd_nm, flux_e, visibility), light.mean(opd_nm, flux_e, 0.0)
    slope = light.mean(opd_nm + 0.5, flux_e, visibility) - light.mean(opd_nm - 0.5, flux_e, visibility)
    whitened = np.stack([level, mean - level, slope], axis=-1) / np.sqrt(mean + read_noise_e**2)[..., None]
    # The last diagonal element of R is the part of the slope that the other two cannot mimic.
    triangles = np.linalg.qr(whitened.swapaxes(0, 1)).R
    return float((triangles[:, 2, 2] ** 2).sum() ** -0.5)


def flux_for_snr(light: Light, snr: float, visibility: float = 0.9, read_noise_e: float = 1.0) -> float:
    """The flux at which one stroke's phase at mid-band is known to 1/snr radians."""
    flux = 1.0
    for _ in range(40):
        flux *= cramer_rao_nm(light, 0.0, flux, visibility, read_noise_e) * light.middle_k * snr
    return flux


def kalman_limit_nm(
    modes: Sequence[Sequence[float]], noise_nm: float, delay: int = 2, rate_hz: float = 1000.0
) -> float:
    """The residual of the best predictor, from the spectrum of disturbance plus noise (Kolmogorov's formula)."""
    size = 2**20
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(size))
    power = np.full(len(turn), noise_nm**2)
    for mode in modes:
        a, b, drive = oscillator_terms(mode, rate_hz)
        power += drive**2 / np.abs(1 - a * turn - b * turn**2) ** 2
    cepstrum = np.fft.irfft(np.log(power))
    response = [1.0]  # to one innovation
    for n in range(1, delay):
        response.append(sum(m * cepstrum[m] * response[n - m] for m in range(1, n + 1)) / n)
    return float(np.sqrt(np.exp(cepstrum[0]) * np.sum(np.square(response)) - noise_nm**2))


def best_integrator_nm(external_nm: Floats, noise_nm: float, skip: int, delay: int = 2) -> float:
    """The least residual of an ideal integrator of any gain on this path: linear, and never slipping."""
    gains = np.geomspace(0.002, 0.98 * 2 * np.sin(np.pi / (4 * delay - 2)), 60)
    setpoints = np.full((len(external_nm) + delay, len(gains)), external_nm[0])
    noise = seeded(0).normal(0, noise_nm, len(external_nm))
    for n, measured in enumerate(external_nm + noise):
        setpoints[n + delay] = setpoints[n + delay - 1] + gains * (measured - setpoints[n])
    residuals = external_nm[skip:, None] - setpoints[skip:-delay]
    return float(np.sqrt((residuals**2).mean(axis=0)).min())


def varying_limit_nm(modes: Sequence[Sequence[float]], noise_nm: Floats, rate_hz: float = 1000.0) -> Floats:
    """The same limit stroke by stroke, at a delay of two, for a Kalman filter that is told each stroke's noise."""
    size = 2 * len(modes)
    transition, drive, view = np.zeros((size, size)), np.zeros((size, size)), np.arange(size) % 2 == 0
    for index, mode in zip(range(0, size, 2), modes, strict=True):
        a, b, kick = oscillator_terms(mode, rate_hz)
        transition[index : index + 2, index : index + 2], drive[index, index] = np.array([[a, b], [1, 0]]), kick**2
    spread, variances = drive, []
    for noise in noise_nm:
        seen = spread @ view
        spread = transition @ (spread - np.outer(seen, seen) / (seen @ view + noise**2)) @ transition.T + drive
        spread = (spread + spread.T) / 2
        variances.append(view @ (transition @ spread @ transition.T + drive) @ view)
    return np.sqrt(variances)

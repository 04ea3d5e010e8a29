"""Measuring each channel's complex response from a long scan: Fourier-transform spectroscopy."""

from dataclasses import dataclass

import numpy as np

from tracker.arrays import Array, Complexes, Flags, Floats
from tracker.errors import InputError
from tracker.optics.spectrum import Channel

_LEAST_SAMPLES = 32
_MOST_NODES = 8192
_LEAST_MEAN = 0.25  # of the fringe's height
TAPER_SHARE = 0.05  # of the scan, at each end


@dataclass(frozen=True)
class ScanResult:
    channels: list[Channel]  # one with no fringe has a visibility of 0
    zero_sample: float  # where the whole band's envelope peaks
    opd_nm: Floats  # [sample]
    envelopes: Floats  # [sample, channel], as visibilities

    def coherence_nm(self, channel: int) -> float:
        """The envelope's full width at half its height, as far as the scan shows it."""
        envelope = self.envelopes[:, channel]
        run = _run_around(envelope > envelope.max() / 2, int(envelope.argmax()))
        return float(np.ptp(self.opd_nm[run]))

    def dispersion(self, channel: int) -> tuple[float, float]:
        """The phase at zero OPD in radians, and where the channel's own envelope peaks, in nm."""
        phase = float(np.angle(self.channels[channel].weight.sum()))
        return phase, float(self.opd_nm[self.envelopes[:, channel].argmax()])


def has_no_mean(counts: Array) -> bool:
    """As FTIR software saves a scan, and an AC-coupled detector gives it. Light's mean is at least its fringe."""
    means = counts.mean(axis=0, dtype=float)
    return bool(np.abs(means).max() < _LEAST_MEAN * np.abs(counts - means).max() and counts.min() < 0)


def analyse_scan(electrons: Floats, step_nm: float, longest_nm: float, no_mean: bool = False) -> ScanResult:
    """`electrons` is [sample, channel], and its OPD grows by `step_nm` a sample.

    Changes slower than twice the band's longest wavelength are taken for drift of the lamp. With `no_mean` the
    flux is unknown, and each channel is given the least that its fringe needs, which makes its visibility 1.
    """
    samples = len(electrons)
    if samples < _LEAST_SAMPLES or samples * abs(step_nm) < 4 * longest_nm:
        slip = f". --step-nm is in nm, and {step_nm:g} may be µm" * (1000 * abs(step_nm) < longest_nm)
        raise InputError(f"the scan is too short: it needs {_LEAST_SAMPLES} samples, and four fringes{slip}")
    if step_nm < 0:
        turned = analyse_scan(electrons[::-1], -step_nm, longest_nm, no_mean)
        return ScanResult(turned.channels, samples - 1 - turned.zero_sample, turned.opd_nm, turned.envelopes)
    level = electrons.mean(axis=0)
    k = 2 * np.pi * np.fft.rfftfreq(samples, step_nm)
    taper = (
        np.sin(
            np.pi
            / 2
            * np.clip(np.minimum(np.arange(samples), np.arange(samples)[::-1]) / (TAPER_SHARE * samples), 0, 1)
        )
        ** 2
    )
    fringes = (electrons - taper @ electrons / taper.sum()) * taper[:, None]
    spectra = np.fft.rfft(fringes, axis=0) * (2 / samples)
    possible = (k > np.pi / longest_nm) & (k < k[-1])
    if possible.sum() < 8:
        raise InputError(f"a step of {step_nm:g} nm is too coarse for this band: check --step-nm")
    bands = np.column_stack([_find_band(spectrum, possible) for spectrum in spectra.T]) & ((level > 0) | no_mean)
    if not bands.any():
        raise InputError("the scan shows no fringe: check --columns, --step-nm and detector.bias_adu")
    signals = np.fft.ifft(spectra * bands, samples, axis=0, norm="forward")
    level = np.abs(signals).max(axis=0) if no_mean else level
    zero = _peak(k, (spectra * bands).sum(axis=1), signals.sum(axis=1), step_nm)
    if not TAPER_SHARE < zero / samples < 1 - TAPER_SHARE:
        raise InputError("the fringe peaks at the end of the scan: scan through it, to both sides")

    channels = []
    for spectrum, band, signal, flux in zip(spectra.T, bands.T, signals.T, level.tolist(), strict=True):
        if not band.any():
            middle = float(k[bands.any(axis=1)].mean())
            channels.append(Channel(np.array([middle]), np.array([1 + 0j]), middle, max(flux, 0.0), 0.0))
            continue
        if band.sum() > _MOST_NODES:
            raise InputError("the scan is far longer than the fringe: cut it to the part around the packet")
        height = float(np.abs(signal).max())
        # The scan is Re Σ c·exp(jkx), and the model is Im Σ w·exp(jkx), so w = jc.
        weight = 1j * spectrum[band] * np.exp(1j * k[band] * zero * step_nm) / height
        channels.append(Channel(k[band], weight, _mean_k(k[band], weight), flux, height / flux))
    return ScanResult(channels, zero, (np.arange(samples) - zero) * step_nm, np.abs(signals) / np.maximum(level, 1e-30))


def _run_around(flags: Flags, index: int) -> slice:
    """The unbroken run of true flags that holds an index."""
    breaks = np.flatnonzero(~flags)
    return slice(int(breaks[breaks < index].max(initial=-1)) + 1, int(breaks[breaks > index].min(initial=len(flags))))


def _find_band(spectrum: Complexes, possible: Flags) -> Flags:
    """The wavenumbers at which the fringe stands above the noise, with a margin for its skirts."""
    power = np.abs(spectrum) ** 2 * possible
    noise = np.median(power[possible]) / np.log(2) + 1e-12 * power.max() + 1e-300
    width = max(5, len(power) // 200) | 1
    smooth = np.convolve(power, np.ones(width) / width, "same")
    if smooth.max() < noise * (4 + 40 / width):
        return np.zeros(len(power), bool)
    # The floor on the threshold leaves out harmonics from a detector that is not quite linear.
    strong = smooth > max(3 * noise, 1e-4 * smooth.max())
    band = np.zeros(len(power), bool)
    for peak in np.flatnonzero(smooth > max(0.02 * smooth.max(), noise * (4 + 40 / width))):
        if not band[peak]:
            run = _run_around(strong, int(peak))
            band[max(run.start - 2 * width, 0) : run.stop + 2 * width] = True
    return band & possible


def _peak(k: Floats, spectrum: Complexes, signal: Complexes, step_nm: float) -> float:
    """The sample, with its fraction, at which an envelope peaks: Newton's method on its square."""
    place_nm = float(np.abs(signal).argmax()) * step_nm
    offset = k - np.average(k, weights=np.abs(spectrum))
    for _ in range(6):
        terms = spectrum * np.exp(1j * offset * place_nm)
        value, slope, bend = terms.sum(), 1j * offset @ terms, -(offset**2) @ terms
        curvature = abs(slope) ** 2 + (value.conjugate() * bend).real
        if curvature < 0:
            place_nm -= float(np.clip((value.conjugate() * slope).real / curvature, -step_nm, step_nm))
    return place_nm / step_nm


def _mean_k(k: Floats, weight: Complexes) -> float:
    """The mean wavenumber (Turyshev, eq:kl), without the weak skirts that an unsteady scan gives a spectrum."""
    height = np.abs(weight) / np.abs(weight).max()
    return float(np.average(k, weights=height**5 / (height**4 + 0.25**4)))

"""Each channel's spectral weight S(k), as a fine quadrature rule."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.config.schema import Instrument
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.curves import Samples, read_throughput
from tracker.files.spectra import read_spectrum

SECOND_RADIATION_NM_K = 1.438776877e7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 2e-5  # rad/nm: eight nodes then follow exp(jkd) out to 200 µm


class Channel(NamedTuple):
    """The channel's fringe at path difference u is Im Σ weight·exp(j·k·u)."""

    k: Floats
    weight: Complexes
    mean_k: float
    flux: float  # relative to the other channels
    visibility: float = 1.0  # likewise
    # A sweep measures each sample, where the others leave that to the modulation.
    by_bin: Complexes | None = None  # [node, bin]: the weights at OPD u
    exposure: Floats | None = None  # [bin]


def passbands_k(instrument: Instrument) -> Floats:
    """Lowest and highest wavenumber, [channel, 2]."""
    if instrument.passbands_nm:
        return np.asarray(2 * np.pi / np.array(instrument.passbands_nm)[:, ::-1])
    short, long = instrument.band_nm
    edges = np.linspace(2 * np.pi / short, 2 * np.pi / long, instrument.channels + 1)
    return np.column_stack([edges[1:], edges[:-1]])


def modelled_channels(settings: Settings, on_doubt: Callable[[str], None] = lambda _doubt: None) -> list[Channel]:
    """Source × throughput × passband, with leakage and the beam splitter's phase."""
    instrument, source = settings.config.instrument, settings.config.source
    span = instrument.span_nm
    curves = [read_throughput(curve, settings.files[curve.file], span) for curve in instrument.throughput]
    if source.spectrum:
        data = settings.files[source.spectrum.file]
        curves.append(read_spectrum(source.spectrum, data, span, source.spectrum_units, settings.recorded, on_doubt))
    bands = passbands_k(instrument)
    widths = bands[:, 1] - bands[:, 0]
    if widths.sum() > 2:
        raise InputError(f"{settings.origin}: the passbands are implausibly wide; wavelengths are in nm")
    laser_width = widths[widths > 0].mean() if widths.any() else 1.0
    middle = (bands.min() + bands.max()) / 2

    rules = []
    for low, high in bands:
        k, weight = _quadrature(low, high, curves) if high > low else (np.array([low]), np.array([laser_width]))
        for curve in curves:
            weight = weight * curve.at(2 * np.pi / k)
        if source.spectrum:
            weight = weight * (middle / k) ** 2  # per wavelength to per wavenumber
        if source.temperature_k:
            scale = SECOND_RADIATION_NM_K / (2 * np.pi * source.temperature_k)
            weight = weight * k**2 * np.exp(-scale * (k - bands.min())) / -np.expm1(-scale * k)
        rules.append((k, weight))
    if not any(weight.any() for _, weight in rules):
        raise InputError(
            f"{settings.origin}: source × throughput passes no light in the band. "
            "Check that [source], instrument.throughput and instrument.band_nm overlap"
        )

    f0, f1, f2 = instrument.dispersion
    channels = []
    for index, (k, weight) in enumerate(rules):
        if leak := instrument.leakage:
            neighbours = [rules[i] for i in (index - 1, index + 1) if 0 <= i < len(rules)]
            k = np.concatenate([k, *(other for other, _ in neighbours)])
            weight = np.concatenate([(1 - 2 * leak) * weight, *(leak * other for _, other in neighbours)])
        flux = float(weight.sum())
        share = weight / flux if flux > 0 else np.full(len(k), 1 / len(k))
        phase = f0 + f1 * (k - middle) + f2 * (k - middle) ** 2 / 2
        channels.append(Channel(k, share * np.exp(1j * phase), float(share @ k), flux))
    return channels


def _quadrature(low: float, high: float, curves: list[Samples]) -> tuple[Floats, Floats]:
    """Gauss-Legendre panels that break at the curves' corners, so that each is smooth."""
    corners = [k[(k > low) & (k < high)] for k in (2 * np.pi / curve.wavelength_nm for curve in curves)]
    even = np.linspace(low, high, int(np.ceil((high - low) / _PANEL)) + 1)
    panels = np.array(list(pairwise(np.unique(np.concatenate([even, *corners])))))
    half = (panels[:, 1:] - panels[:, :1]) / 2
    return (panels[:, :1] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()

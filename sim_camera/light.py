"""Polychromatic light by direct summation over wavenumbers.

It shares the configuration and the file readers with the tracker, and none of its optics.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sim_camera.flaws import Flaws
from sim_camera.seeds import as_built
from tracker.arrays import Complexes, Floats
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.curves import read_throughput
from tracker.files.spectra import read_spectrum

_PLANCK_NM_K = 6.62607015e-34 * 299792458 / 1.380649e-23 * 1e9  # hc/k
_ANCHOR_NM = 300.0  # at 450 nm, and in proportion
_TERMS = 18
_SLOW_NM = 30.0  # a stroke: slower motion changes the blur within a bin by under 0.3%


class Light:
    """Mean counts for unit flux, as a Taylor series about the nearest of a row of anchor OPDs."""

    def __init__(
        self, settings: Settings, flaws: Flaws | None = None, coherence: Callable[[Floats], Complexes] | None = None
    ) -> None:
        """With flaws, the instrument is not quite what the settings say. `coherence` is the star's, by wavenumber."""
        flaws = flaws or Flaws()
        settings = flaws.as_built(settings)
        instrument, modulation = settings.config.instrument, settings.config.modulation
        self._leakage = instrument.leakage
        self._k, photons = _lines(settings)
        middle = self.middle_k = np.pi / instrument.span_nm[0] + np.pi / instrument.span_nm[1]
        splitter = np.polyval(np.array(instrument.dispersion)[::-1] * [0.5, 1, 1], self._k - middle)
        self._lines = photons * np.exp(1j * splitter) * (coherence(self._k) if coherence else 1)
        self.share = self._leak(photons.sum(axis=1))

        bins = modulation.bins
        self.exposure = np.array(modulation.durations or [1.0] * bins)
        self.exposure *= bins / self.exposure.sum()
        edges = np.linspace(-modulation.stroke_nm / 2, modulation.stroke_nm / 2, bins + 1) + modulation.centre_nm
        centres = np.array(modulation.positions_nm or (edges[1:] + edges[:-1]) / 2)
        across = np.linspace(-1, 1, bins) ** 2
        centres = (
            modulation.centre_nm
            + flaws.stretch * (centres - modulation.centre_nm)
            + flaws.bow_nm * (across - across.mean())
        )
        k = self._k[..., None]
        static = modulation.kind == "static"
        shifts = np.array(modulation.phases) + 0 * k if static else k * centres
        self._phases = np.angle(self._lines)[..., None] + shifts
        # Each bin's middle and length, in strokes. A combiner's outputs are all exposed at once.
        self._times = (np.cumsum(self.exposure) - self.exposure / 2 - bins / 2) / bins * (not static)
        self._spans = np.ones(bins) if static else self.exposure / bins
        self._ramps_nm = flaws.stretch * modulation.stroke_nm * self._spans * (modulation.kind == "ramp")
        self._bins = np.exp(1j * shifts) * np.sinc(k * self._ramps_nm / (2 * np.pi))
        self._unlike = slice(None if np.ptp(self._spans) else 1)  # bins of one length share their blur
        self._spacing_nm = _ANCHOR_NM * instrument.span_nm[0] / 450
        self._orders, self._factors = np.arange(_TERMS), np.ones((bins, 1, _TERMS))  # whose running product is powers
        factorials = np.array([float(math.factorial(order)) for order in range(_TERMS)])
        self._derivatives = (1j * self._k[:, None, :] * self._spacing_nm) ** self._orders[:, None] / factorials[:, None]
        self._throughput = self.exposure[:, None] * np.exp(
            as_built(0).normal(0, flaws.throughput_scatter, (bins, len(self.share)))
        )
        self._level = self._throughput * self.share
        self._series = lru_cache(128)(self._expand)

    def _leak(self, light: Floats) -> Floats:
        """Along the last axis."""
        if not self._leakage:
            return light
        padded = np.pad(light, [(0, 0)] * (light.ndim - 1) + [(1, 1)])
        return np.asarray(light + self._leakage * (padded[..., 2:] - 2 * light + padded[..., :-2]))

    def _turned(self, anchor: int, turn: float) -> Floats:
        plain = self._series(anchor, 1)
        return math.cos(turn) * plain + math.sin(turn) * self._series(anchor, 1j) if turn else plain

    def _expand(self, anchor: int, phasor: complex) -> Floats:
        turned = (phasor * self._lines * np.exp(1j * self._k * anchor * self._spacing_nm))[..., None] * self._bins
        terms = (self._derivatives @ turned).imag.transpose(1, 2, 0)
        return np.ascontiguousarray(self._leak(terms) * self._throughput).swapaxes(0, 1).copy()

    def mean(
        self,
        opd_nm: float,
        flux_e: Floats | float,
        visibility: Floats | float,
        travel_nm: float = 0.0,
        rise: float = 0.0,
        slide_nm: float = 0.0,
    ) -> Floats:
        """Electrons [bin, channel] of a forward stroke. During it the OPD travels, and the flux rises by that share.

        The envelope stays at zero OPD, and the fringes slide under it. Flux and visibility may be by [bin, 1].
        """
        turn = -self.middle_k * slide_nm
        place = opd_nm / self._spacing_nm
        anchor = round(place)
        if abs(travel_nm) > _SLOW_NM:
            fringe = self._swept(opd_nm, travel_nm, turn)
        elif travel_nm:
            self._factors[:, 0, 1:] = (place - anchor + travel_nm / self._spacing_nm * self._times)[:, None]
            fringe = (np.multiply.accumulate(self._factors, 2) @ self._turned(anchor, turn))[:, 0]
        else:
            fringe = (place - anchor) ** self._orders @ self._turned(anchor, turn)
        light = flux_e * np.maximum(self._level + visibility * fringe, 0)
        return np.asarray(light * np.maximum(1 + rise * self._times[:, None], 0) if rise else light)

    def _swept(self, opd_nm: float, travel_nm: float, turn: float) -> Floats:
        """By direct summation, since a fast fringe also blurs within each bin."""
        k = self._k[..., None]
        blur = np.sinc(k * (self._ramps_nm + travel_nm * self._spans)[self._unlike] / (2 * np.pi))
        waves = blur * np.sin(self._phases + turn + k * (opd_nm + travel_nm * self._times))
        return np.asarray(self._leak((np.abs(self._lines)[:, None] @ waves)[:, 0].T) * self._throughput)

    def scan(self, opd_nm: Floats, flux_e: float, visibility: float) -> Floats:
        """Electrons [sample, channel] with the modulator at rest."""
        fringe = np.array([(self._lines * np.exp(1j * self._k * opd)).imag.sum(axis=1) for opd in opd_nm])
        return np.asarray(flux_e * np.maximum(self.share + visibility * self._leak(fringe), 0))


def _lines(settings: Settings) -> tuple[Floats, Floats]:
    """The spectrum as lines: wavenumbers and photons [channel, line]. The average channel gets one photon."""
    instrument, source = settings.config.instrument, settings.config.source
    if instrument.passbands_nm:
        short, long = np.array(instrument.passbands_nm).T
    else:
        edges = 1 / np.linspace(1 / instrument.band_nm[0], 1 / instrument.band_nm[1], instrument.channels + 1)
        short, long = edges[:-1], edges[1:]
    low, width = 2 * np.pi / long, 2 * np.pi * (1 / short - 1 / long)
    # Enough lines for an OPD of 150 µm, and more for the fine structure of a measured curve.
    rough = bool(instrument.throughput or source.spectrum)
    panels = max(1, math.ceil(width.max() * (60_000 if rough else 12_000)))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    across = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    k = low[:, None] + width[:, None] * across
    strength = np.where(width > 0, width, width[width > 0].mean() if width.any() else 1.0)
    photons = strength[:, None] * np.tile(weights, panels)
    wavelength = 2 * np.pi / k
    if source.temperature_k:
        photons = (
            photons / wavelength**2 / np.expm1(np.minimum(_PLANCK_NM_K / (wavelength * source.temperature_k), 600))
        )
    if source.spectrum:
        star = read_spectrum(
            source.spectrum, settings.files[source.spectrum.file], instrument.span_nm, source.spectrum_units
        )
        photons = photons * star.at(wavelength) * wavelength**2
    for curve in instrument.throughput:
        photons = photons * read_throughput(curve, settings.files[curve.file], instrument.span_nm).at(wavelength)
    if not photons.any():
        raise InputError(f"{settings.origin}: source × throughput passes no light in the band")
    return k, photons / photons.sum(axis=1).mean()

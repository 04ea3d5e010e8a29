"""Stellar spectra, and what their values mean."""

import re

import numpy as np

from tracker.arrays import Floats
from tracker.errors import InputError
from tracker.files.astronomy import as_photons
from tracker.files.curves import Curve, Reading, Samples, not_negative, read_curve
from tracker.logs import log

_NOT_ENERGY = re.compile(r"(?i)mag|phot|jy\b|f_?nu|\bm?_?ab\b|/ ?hz|hz\^?-1")
_ENERGY = re.compile(r"(?i)flux|f_?lam|energy|\bergs?\b|irradiance|radiance|intensity|power|\b[mμu]?W\b")
_MAGNITUDES = (-30.0, 35.0)  # from the Sun to beyond any telescope's reach
_LEAST_MAGNITUDE = 0.05  # no star stays this near to zero across a whole table
_DEEP_SHARE = 0.1  # of its peak: a flux falls this low, where magnitudes would have to pass near zero
_REFERENCES_NM = np.array([500.0, 550.0, 555.6, 560.0])  # where libraries set their fluxes to 1
_SET_UNITS = 'set source.spectrum_units to "energy", "photons" or "ab_mag"'


def read_spectrum(
    curve: Curve, data: bytes, span_nm: tuple[float, float], units: str | None, assume: bool = False
) -> Samples:
    """Photons per unit wavelength, on an arbitrary scale. With `assume`, what is not stated is energy."""
    reading = read_curve(curve, data, span_nm)
    samples, wavelength_nm = reading.samples, reading.samples.wavelength_nm
    photons = as_photons(samples.values, reading.unit, wavelength_nm) if reading.unit else None
    if photons is None:
        if units is None and not assume:
            _check_energy(curve, reading, span_nm)
        photons = _photons(samples, units, span_nm)
    elif units and not _is_alike(Samples(wavelength_nm, photons), _photons(samples, units, span_nm), span_nm):
        raise InputError(f"{curve.file} is in {reading.unit}, which is not {units}: remove source.spectrum_units")
    photons = np.nan_to_num(photons, posinf=0.0, neginf=0.0)
    peak = np.abs(Samples(wavelength_nm, photons).within(span_nm)).max() or 1.0
    return not_negative(curve, Samples(wavelength_nm, np.clip(photons, -1e6 * peak, 1e6 * peak) / peak), span_nm)


def _photons(samples: Samples, units: str | None, span_nm: tuple[float, float]) -> Floats:
    inside = samples.within(span_nm)
    if units == "ab_mag":
        return np.asarray(10 ** np.minimum(-0.4 * (samples.values - inside.min()), 6) / samples.wavelength_nm)
    with np.errstate(over="ignore"):
        return np.asarray(
            samples.values / (np.abs(inside).max() or 1.0) * samples.wavelength_nm ** (units != "photons")
        )


def _is_alike(samples: Samples, other: Floats, span_nm: tuple[float, float]) -> bool:
    ours, theirs = samples.within(span_nm), Samples(samples.wavelength_nm, other).within(span_nm)
    return bool(np.abs(ours * theirs.max() - theirs * ours.max()).max() <= 1e-3 * ours.max() * theirs.max())


def _check_energy(curve: Curve, reading: Reading, span_nm: tuple[float, float]) -> None:
    """Magnitudes that were read as energy would turn a blue star red."""
    samples, inside = reading.samples, reading.samples.within(span_nm)
    if _NOT_ENERGY.search(reading.label):
        raise InputError(f"{curve.file} does not look like energy per unit wavelength: {_SET_UNITS}")
    in_range = _MAGNITUDES[0] < inside.min() and np.median(inside) < _MAGNITUDES[1]
    if not in_range or np.abs(inside).max() < _LEAST_MAGNITUDE or _ENERGY.search(reading.label):
        return
    named = reading.has_widths or re.search(r"(?i)\b(ab ?)?mag(s|nitudes?)?\b", reading.preamble)
    if not named and _ENERGY.search(reading.preamble):
        return
    lowest, peak = samples.values.min(), samples.values.max()
    normalised = peak <= 1.001 or np.abs(samples.at(_REFERENCES_NM) - 1).min() < 0.002
    if named or lowest < 0 or not (normalised or lowest < _DEEP_SHARE * min(peak, inside.max())):
        raise InputError(f"{curve.file} does not state its units, and could be magnitudes: {_SET_UNITS}")
    log.warning("%s is read as energy, since it is scaled as a flux is. To be sure, %s", curve.file, _SET_UNITS)

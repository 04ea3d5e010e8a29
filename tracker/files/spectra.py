"""Stellar spectra, and what their values mean."""

import importlib.util
import re
from collections.abc import Callable

import numpy as np

from tracker.arrays import Floats
from tracker.errors import InputError
from tracker.files.astronomy import as_photons
from tracker.files.curves import Curve, Reading, Samples, not_negative, read_curve

_OTHER_UNITS = r"\bph(ot(on)?)?s?\b ?[/.(]|jy\b|f_?nu|/[ (\w]*\b[kmgt]?(hz|ev)\b|(hz|ev) ?\^?-1|/ ?\(?cm\^?-1"
_NOT_ENERGY = re.compile(rf"(?i)mag|phot|\bph\b|\bm?_?ab\b|{_OTHER_UNITS}")
_COUNTED = re.compile(rf"(?i)\b(counts?|cts?|cps|adu|electrons?)\b|{_OTHER_UNITS}")
_ENERGY = re.compile(r"(?i)flux|f_?lam|energy|\bergs?\b|irradiance|radiance|intensity|power|\b[mμu]?W\b")
_IN_MAGNITUDES = re.compile(r"(?i)\b(ab[ _]?mag\w*|mags|magnitudes)\b")  # and not one magnitude, which is the star's
_LABELS_UNIT = re.compile(r"[(\[](.*)[)\]]|(\S+/\S+|\w*Jy)$")
_MAGNITUDES = (-30.0, 35.0)  # from the Sun to beyond any telescope's reach
_LEAST_MAGNITUDE = 0.05  # no star stays this near to zero across a whole table
_SET_UNITS = 'set source.spectrum_units to "energy", "photons" or "ab_mag"'


def read_spectrum(
    curve: Curve,
    data: bytes,
    span_nm: tuple[float, float],
    units: str | None,
    assume: bool = False,
    on_doubt: Callable[[str], None] = lambda _doubt: None,
) -> Samples:
    """Photons per unit wavelength, on an arbitrary scale.

    With `assume` nothing is refused for its units: `units` prevail, and what cannot be told is energy.
    """
    reading = read_curve(curve, data, span_nm)
    samples, wavelength_nm = reading.samples, reading.samples.wavelength_nm
    unit = reading.unit or (_unit_in_label(reading.label) if units is None else "")
    photons = as_photons(samples.values, unit, wavelength_nm) if unit and not (assume and units) else None
    if photons is None:
        if units is None and not assume and (doubt := _doubt_energy(curve, reading, span_nm)):
            on_doubt(f"{curve.file} is read as energy per unit wavelength, but {doubt}. To settle it, {_SET_UNITS}")
        photons = _photons(samples, units, span_nm)
    elif units and not _is_alike(Samples(wavelength_nm, photons), _photons(samples, units, span_nm), span_nm):
        raise InputError(f"{curve.file} is in {reading.unit}, which is not {units}: remove source.spectrum_units")
    photons = np.nan_to_num(photons, posinf=0.0, neginf=0.0)
    peak = np.abs(Samples(wavelength_nm, photons).within(span_nm)).max() or 1.0
    return not_negative(curve, Samples(wavelength_nm, np.clip(photons, -1e6 * peak, 1e6 * peak) / peak), span_nm)


def _unit_in_label(label: str) -> str:
    """Of a text column that is plainly not energy. Without Astropy such a column is refused, and never misread."""
    found = _LABELS_UNIT.search(label) if _NOT_ENERGY.search(label) else None
    return found[1] or found[2] if found and importlib.util.find_spec("astropy") else ""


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


def _doubt_energy(curve: Curve, reading: Reading, span_nm: tuple[float, float]) -> str | None:
    """Why it may be something else, which would change the star's colour. Raises InputError if the file says so."""
    inside = reading.samples.within(span_nm)
    if reading.unit:
        raise InputError(f"{curve.file} is in {reading.unit!r}, which does not say what it measures: {_SET_UNITS}")
    if _NOT_ENERGY.search(reading.label):
        raise InputError(f"{curve.file} does not look like energy per unit wavelength: {_SET_UNITS}")
    in_range = _MAGNITUDES[0] < inside.min() and np.median(inside) < _MAGNITUDES[1]
    may_be_magnitudes = in_range and np.abs(inside).max() >= _LEAST_MAGNITUDE and not _ENERGY.search(reading.label)
    if may_be_magnitudes and (reading.has_widths or _IN_MAGNITUDES.search(reading.preamble)):
        raise InputError(f"{curve.file} does not state its units, and could be magnitudes: {_SET_UNITS}")
    if other := _COUNTED.search(reading.preamble):
        return f"its header says {other[0].strip(' /.(')!r}"
    return (
        "it states no units, and may be magnitudes"
        if may_be_magnitudes and not _ENERGY.search(reading.preamble)
        else None
    )

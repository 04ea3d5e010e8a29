"""Throughput curves and stellar spectra."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tracker.arrays import Floats
from tracker.errors import InputError
from tracker.files.table import Table, read_table

_NM = {"nm": 1.0, "um": 1000.0, "angstrom": 0.1}
_UNIT_WORDS = {
    "nm": r"nm|nanomet(er|re)s?",
    "um": r"[uμ]m|microns?|micromet(er|re)s?",
    "angstrom": r"å|aa|(?<=[(\[_/])a|[aå]ngstr(o|ö|oe)ms?|ang",
}
_WAVELENGTH = re.compile(r"(?i)wave|lambda|λ|\bwl\b|wellenl|longueur")


class Curve(Protocol):
    """A file's name, and the settings that settle an ambiguous one."""

    @property
    def file(self) -> str: ...
    @property
    def column(self) -> int | str | None: ...
    @property
    def wavelength_column(self) -> int | str | None: ...
    @property
    def wavelength_unit(self) -> str | None: ...
    @property
    def decimal(self) -> str | None: ...


@dataclass(frozen=True)
class Samples:
    """A curve that is linear between its samples."""

    wavelength_nm: Floats  # increasing
    values: Floats

    def at(self, wavelength_nm: Floats) -> Floats:
        return np.interp(wavelength_nm, self.wavelength_nm, self.values)


def read_throughput(curve: Curve, data: bytes, span_nm: tuple[float, float]) -> Samples:
    """The share of light that passes, from fractions or percent."""
    samples, label, _ = _read(curve, data, span_nm)
    if re.search(r"(?i)absorbance|optical density|\bod\b|\bdb\b", label):
        raise InputError(f"{curve.file}: column {label!r} is logarithmic; a throughput is a fraction or a percentage")
    if (peak := samples.values.max()) > 110:
        raise InputError(f"{curve.file}: {peak:g} is neither a fraction nor a percentage; check `column`")
    percent = peak > 1.1 or "%" in label
    return _not_negative(curve, Samples(samples.wavelength_nm, samples.values / (100 if percent else 1)), span_nm)


def read_spectrum(curve: Curve, data: bytes, span_nm: tuple[float, float], units: str | None) -> Samples:
    """Photons per unit wavelength, on an arbitrary scale."""
    samples, label, has_widths = _read(curve, data, span_nm)
    if units is None and (has_widths or re.search(r"(?i)mag|phot|jy\b|f_?nu", label)):
        raise InputError(
            f"{curve.file} does not look like energy per unit wavelength: "
            'set source.spectrum_units to "energy", "photons" or "ab_mag"'
        )
    wavelength, values = samples.wavelength_nm, samples.values
    if units == "ab_mag":
        values = 10 ** (-0.4 * (values - values.min())) / wavelength
    elif units != "photons":
        values = values / (np.abs(values).max() or 1.0) * wavelength
    return _not_negative(curve, Samples(wavelength, values / (np.abs(values).max() or 1.0)), span_nm)


def _read(curve: Curve, data: bytes, span_nm: tuple[float, float]) -> tuple[Samples, str, bool]:
    table = read_table(
        data, curve.file, least_columns=2, decimal=curve.decimal, decimal_setting=_setting(curve, 'decimal = ","')
    )
    across = _wavelength_column(curve, table)
    wavelength = table.column(across)
    steps = np.diff(wavelength) * np.sign(wavelength[-1] - wavelength[0])
    candidates = [column for column in table.numeric_columns if column != across]
    # Standard-star tables end with each sample's width, which is no rival for the values.
    has_widths = len(candidates) == 2 and bool(np.allclose(table.values[:, candidates[1]], np.median(steps)))
    if curve.column is None and len(candidates) != 1 + has_widths:
        raise InputError(
            f"{curve.file} has several value columns, or none ({table.list_columns()}): "
            f"set {_setting(curve, 'column = N')}"
        )
    column = candidates[0] if curve.column is None else table.index(curve.column)
    if column == across:
        raise InputError(f"{curve.file}: column {column} holds the wavelengths; columns count from 0")
    values = table.column(column)
    for row in np.flatnonzero((steps < 0) | ((steps == 0) & (np.diff(values) != 0)))[:1]:
        raise InputError(
            f"{curve.file}, line {table.lines[row + 1]}: wavelength {wavelength[row + 1]:g} is repeated or out of order"
        )
    wavelength, first = np.unique(wavelength, return_index=True)
    if wavelength[0] <= 0:
        raise InputError(
            f"{curve.file}: column {across} is not a wavelength, since it holds {wavelength[0]:g}: "
            f"set {_setting(curve, 'wavelength_column = N')}"
        )
    scale = _NM[_wavelength_unit(curve, table, across, wavelength, span_nm)]
    return Samples(wavelength * scale, values[first]), table.label(column), has_widths


def _setting(curve: Curve, setting: str) -> str:
    return f'{{ file = "{curve.file}", {setting} }}'


def _wavelength_column(curve: Curve, table: Table) -> int:
    if curve.wavelength_column is not None:
        return table.index(curve.wavelength_column)
    named = [column for column in table.numeric_columns if _WAVELENGTH.match(table.label(column))]
    if not table.numeric_columns:
        raise InputError(f"{curve.file} has no numbers with that decimal mark")
    return (named or table.numeric_columns)[0]


def _units_in(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).casefold()
    return [unit for unit, words in _UNIT_WORDS.items() if re.search(rf"(?<![^\W\d_])({words})(?![^\W\d_])", text)]


def _wavelength_unit(curve: Curve, table: Table, column: int, values: Floats, span_nm: tuple[float, float]) -> str:
    if re.search(r"(?i)wave\s?number|cm\^?-1|1/cm|hz\b|\bev\b", table.label(column)):
        raise InputError(f"{curve.file}: column {table.label(column)!r} must be a wavelength in nm, µm or Å")
    stated = [curve.wavelength_unit] if curve.wavelength_unit else _units_in(table.label(column))
    options = stated or list(_NM)
    covering = [
        unit
        for unit in options
        if values[0] * _NM[unit] <= span_nm[0] * (1 + 1e-9) and values[-1] * _NM[unit] >= span_nm[1] * (1 - 1e-9)
    ]
    if len(covering) > 1:
        covering = [unit for unit in covering if unit in _units_in(table.preamble)] or covering
    setting = _setting(curve, 'wavelength_unit = "nm"')
    if len(covering) > 1:
        raise InputError(f"{curve.file}: its wavelengths could be in {' or '.join(covering)}: set {setting}")
    if not covering:
        raise InputError(
            f"{curve.file} runs from {values[0]:g} to {values[-1]:g}, which in {' or '.join(options)} "
            f"does not cover the band of {span_nm[0]:g} to {span_nm[1]:g} nm: "
            f"narrow instrument.band_nm, extend the file, or correct the unit with {setting}"
        )
    return covering[0]


def _not_negative(curve: Curve, samples: Samples, span_nm: tuple[float, float]) -> Samples:
    """Measured curves dip a little below zero; more than that is another quantity."""
    inside = (samples.wavelength_nm >= span_nm[0]) & (samples.wavelength_nm <= span_nm[1])
    for row in np.flatnonzero(inside & (samples.values < -0.05 * samples.values.max()))[:1]:
        raise InputError(
            f"{curve.file} is negative at {samples.wavelength_nm[row]:g} nm: "
            "check `column`, and for a spectrum source.spectrum_units"
        )
    return Samples(samples.wavelength_nm, np.maximum(samples.values, 0))

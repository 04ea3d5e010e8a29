"""Curves against wavelength: finding their columns and units, and reading a throughput."""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tracker.arrays import Floats
from tracker.errors import InputError
from tracker.files.any_table import read_any_table
from tracker.files.astronomy import in_nanometres
from tracker.files.layout import LONG_ROW
from tracker.files.table import Table

_NM = {"nm": 1.0, "um": 1000.0, "angstrom": 0.1}
_UNIT_WORDS = {
    "nm": r"nm|nanomet(er|re)s?",
    "um": r"[uμ]m|microns?|micromet(er|re)s?",
    "angstrom": r"å|aa|(?<=[(\[_/])a|[aå]ngstr(o|ö|oe)ms?|ang",
}
_WAVELENGTH = re.compile(r"(?i)wave|lambda|λ|\bwl\b|wellenl|longueur")
# Columns that say how the values were measured, or how well.
_AUXILIARY = re.compile(
    r"(?i)err|sigma|uncert|ivar|variance|\bstd|fwhm|width|qual|\bdq\b|flag|mask|totexp|exptime|snr"
    r"|^(notes?|comments?|remarks?|item|part|lot|batch|serial|rev(ision)?|date|year|no|nr|index|row|id|toleran\w+"
    r"|temp(erature)?|angle|aoi)\b|^#$"
)
_FALLEN = 0.005  # of a filter's peak: an end this low has fallen to zero
_MOST_FRACTION, _MOST_PERCENT = 1.1, 110.0  # a measured curve overshoots a little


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
    @property
    def sheet(self) -> str | None: ...


@dataclass(frozen=True)
class Samples:
    """A curve that is linear between its samples."""

    wavelength_nm: Floats  # increasing
    values: Floats

    def at(self, wavelength_nm: Floats) -> Floats:
        return np.interp(wavelength_nm, self.wavelength_nm, self.values)

    def within(self, span_nm: tuple[float, float]) -> Floats:
        """The values that matter: instruments write wild ones where they have no light."""
        inside = (self.wavelength_nm > span_nm[0]) & (self.wavelength_nm < span_nm[1])
        return np.concatenate([self.values[inside], self.at(np.array(span_nm))])


class Reading(NamedTuple):
    samples: Samples
    label: str
    unit: str  # of the values, from a format that states it
    preamble: str
    has_widths: bool


def read_throughput(curve: Curve, data: bytes, span_nm: tuple[float, float]) -> Samples:
    """The share of light that passes, from fractions or percent."""
    samples, label, *_ = read_curve(curve, data, span_nm, may_end=True)
    if re.search(r"(?i)absorbance|optical density|\bod\b|\bdb\b", label):
        raise InputError(f"{curve.file}: column {label!r} is logarithmic; a throughput is a fraction or a percentage")
    if (peak := samples.within(span_nm).max()) > _MOST_PERCENT:
        raise InputError(f"{curve.file}: {peak:g} is neither a fraction nor a percentage; check `column`")
    percent = max(peak, float(np.median(samples.values))) > _MOST_FRACTION or "%" in label
    return not_negative(curve, Samples(samples.wavelength_nm, samples.values / (100 if percent else 1)), span_nm)


def read_curve(curve: Curve, data: bytes, span_nm: tuple[float, float], may_end: bool = False) -> Reading:
    """With `may_end`, a table that has fallen to zero need not reach the band's edge."""
    table = read_any_table(
        data,
        curve.file,
        least_columns=2,
        decimal=curve.decimal,
        decimal_setting=_setting(curve, 'decimal = ","'),
        sheet=curve.sheet,
        sheet_remedy="set " + _setting(curve, 'sheet = "NAME"'),
    )
    if len(table.values) <= 2 and len(table.numeric_columns) >= LONG_ROW and curve.column is None:
        table = table.turned()
    if len(table.values) < 2:
        raise InputError(f"{curve.file} has no table of numbers with at least two rows")
    across = _wavelength_column(curve, table)
    wavelength = table.column(across)
    steps = np.diff(wavelength) * np.sign(wavelength[-1] - wavelength[0])
    column, has_widths = _value_column(curve, table, across, steps)
    values = table.column(column, np.zeros(len(wavelength), bool))
    known = np.isfinite(values)
    if not known.any():
        table.column(column)
    for row in np.flatnonzero((steps < 0) | ((steps == 0) & (np.abs(np.diff(values)) > 0)))[:1]:
        raise InputError(f"{table.place(row + 1)}: wavelength {wavelength[row + 1]:g} is repeated or out of order")
    if wavelength.min() <= 0:
        raise InputError(
            f"{curve.file}: column {across} is not a wavelength, since it holds {wavelength.min():g}: "
            f"set {_setting(curve, 'wavelength_column = N')}"
        )
    stated = curve.wavelength_unit
    if table.unit(across) and not stated:
        wavelength, stated = in_nanometres(wavelength, table.unit(across), curve.file), "nm"
    ordered, first = np.unique(wavelength[known], return_index=True)
    as_given = Samples(ordered, values[known][first])
    scale = _NM[_wavelength_unit(curve, table, across, stated, as_given, span_nm, may_end)]
    wavelength, samples = wavelength * scale, Samples(ordered * scale, as_given.values)
    below, above = wavelength[wavelength <= span_nm[0]], wavelength[wavelength >= span_nm[1]]
    table.column(column, (wavelength >= below.max(initial=0)) & (wavelength <= above.min(initial=np.inf)))
    return Reading(_ended(samples, span_nm), table.label(column), table.unit(column), table.preamble, has_widths)


def _value_column(curve: Curve, table: Table, across: int, steps: Floats) -> tuple[int, bool]:
    """And whether the table ends with each sample's width, as those of standard stars do."""
    candidates = [column for column in table.numeric_columns if column != across]
    last = table.values[:, candidates[-1]] if len(candidates) == 2 else np.zeros(1)
    is_even = np.allclose(last, np.median(steps))
    is_wider = not table.header and len(np.unique(last)) < len(last) / 10 and last.min() >= np.median(steps) > 0
    has_widths = len(candidates) == 2 and bool(is_even or is_wider)
    if curve.column is not None:
        column = table.index(curve.column)
    elif has_widths or len(candidates) == 1:
        column = candidates[0]
    elif len(rest := [column for column in candidates if not _AUXILIARY.search(table.label(column))]) == 1:
        column = rest[0]
    else:
        raise InputError(
            f"{curve.file} has several value columns, or none ({table.list_columns()}): "
            f"set {_setting(curve, 'column = N')}"
        )
    if column == across:
        raise InputError(f"{curve.file}: column {column} holds the wavelengths; columns count from 0")
    return column, has_widths


def _ended(samples: Samples, span_nm: tuple[float, float]) -> Samples:
    """With a zero just beyond each end that lies within the band."""
    wavelength_nm, values = samples.wavelength_nm, samples.values
    first, last = (int(not reaches) for reaches in _reaches(wavelength_nm, span_nm))
    beyond_nm = wavelength_nm[0] * (1 - 1e-6), wavelength_nm[-1] * (1 + 1e-6)
    return Samples(np.pad(wavelength_nm, (first, last), constant_values=beyond_nm), np.pad(values, (first, last)))


def _reaches(wavelength_nm: Floats, span_nm: tuple[float, float]) -> tuple[bool, bool]:
    return wavelength_nm[0] <= span_nm[0] * (1 + 1e-9), wavelength_nm[-1] >= span_nm[1] * (1 - 1e-9)


def _falls_to_zero(samples: Samples, span_nm: tuple[float, float]) -> bool:
    """Whether it has light in the band, and none at each end that stops short of the band's."""
    wavelength_nm, peak = samples.wavelength_nm, samples.within(span_nm).max()
    ends = zip(_reaches(wavelength_nm, span_nm), samples.values[[0, -1]], strict=True)
    overlaps = wavelength_nm[0] < span_nm[1] and wavelength_nm[-1] > span_nm[0] and peak > 0
    return bool(overlaps and all(reaches or abs(value) <= _FALLEN * peak for reaches, value in ends))


def _setting(curve: Curve, setting: str) -> str:
    return f'{{ file = "{curve.file}", {setting} }}'


def _wavelength_column(curve: Curve, table: Table) -> int:
    if curve.wavelength_column is not None:
        return table.index(curve.wavelength_column)
    named = [column for column in table.numeric_columns if _WAVELENGTH.match(table.label(column))]
    if not table.numeric_columns:
        raise InputError(f"{curve.file} has no numbers with that decimal mark")
    unexplained = [column for column in table.numeric_columns if not _AUXILIARY.search(table.label(column))]
    return (named or unexplained or table.numeric_columns)[0]


def _units_in(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).casefold()
    return [unit for unit, words in _UNIT_WORDS.items() if re.search(rf"(?<![^\W\d_])({words})(?![^\W\d_])", text)]


def _wavelength_unit(
    curve: Curve,
    table: Table,
    column: int,
    stated: str | None,
    samples: Samples,
    span_nm: tuple[float, float],
    may_end: bool,
) -> str:
    if re.search(r"(?i)wave\s?number|cm\^?-1|1/cm|hz\b|\bev\b", table.label(column)) and not table.unit(column):
        raise InputError(f"{curve.file}: column {table.label(column)!r} must be a wavelength in nm, µm or Å")
    values, options = samples.wavelength_nm, [stated] if stated else _units_in(table.label(column)) or list(_NM)
    covering = [unit for unit in options if all(_reaches(values * _NM[unit], span_nm))]
    if may_end and not covering:
        covering = [unit for unit in options if _falls_to_zero(Samples(values * _NM[unit], samples.values), span_nm)]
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


def not_negative(curve: Curve, samples: Samples, span_nm: tuple[float, float]) -> Samples:
    """Measured curves dip a little below zero; more than that is another quantity."""
    inside = (samples.wavelength_nm >= span_nm[0]) & (samples.wavelength_nm <= span_nm[1])
    scale = max(samples.within(span_nm).max(), float(np.percentile(samples.values, 90)))
    for row in np.flatnonzero(inside & (samples.values < -0.05 * scale))[:1]:
        raise InputError(
            f"{curve.file} is negative at {samples.wavelength_nm[row]:g} nm: "
            "check `column`, and for a spectrum source.spectrum_units"
        )
    return Samples(samples.wavelength_nm, np.maximum(samples.values, 0))

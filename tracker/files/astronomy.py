"""FITS tables, VOTable and ECSV, with their own units. Astropy reads them."""

import io
import re
import warnings
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.errors import InputError, need_extra
from tracker.files.formats import ECSV, FITS, VOTABLE
from tracker.files.table import Table
from tracker.files.text import decode

READERS = {FITS: "fits", VOTABLE: "votable", ECSV: "ascii.ecsv"}
# What archives write, where the standards have other words.
_SPELLINGS = {
    r"angstroms?|ang|aa|a|å": "Angstrom",
    r"nanomet(er|re)s?|nm": "nm",
    r"microns?|micromet(er|re)s?|[uμ]m": "um",
    r"photons?|phot|ph": "ph",
    r"counts?|cts": "ct",
    r"ergs?": "erg",
    r"s(ec)?": "s",
    r"cm": "cm",
    r"hz": "Hz",
    r"flam": "erg / (s cm2 Angstrom)",
    r"fnu": "erg / (s cm2 Hz)",
    r"photlam": "ph / (s cm2 Angstrom)",
    r"photnu": "ph / (s cm2 Hz)",
    r"janskys?|jy": "Jy",
    r"ab ?mag": "mag(AB)",
    r"st ?mag": "mag(ST)",
}
_PHOTONS = "ph / (s cm2 Angstrom)"


def read_astropy_table(data: bytes, name: str, kind: str) -> Table:
    tables = need_extra("astropy.table", "fits")
    if kind != FITS:  # only numbers and units matter, so any code page will do
        data = re.sub(r"\A\s*<\?xml[^>]*>", "", _ungrouped(decode(data, name).replace("\u00a0", " "))).encode()
    source = (
        data.decode().split("\n") if kind == ECSV else io.BytesIO(b'<?xml version="1.0"?>' * (kind == VOTABLE) + data)
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # units are checked where they are used
            if kind == VOTABLE and b"href" in b"".join(re.findall(rb"<(?:\w+:)?STREAM[^>]*", data)):
                raise ValueError("its rows are kept in another file")
            table = tables.Table.read(source, format=READERS[kind])
        values = np.column_stack([_numbers(column, len(table)) for column in table.itercols()])
    except Exception as error:  # astropy raises many kinds
        raise InputError(f"{name} is damaged {kind}, or holds no single table: {error}") from None
    if len(values) < 2:
        raise InputError(f"{name} has no table of numbers with at least two rows")
    units = tuple(str(column.unit or "").replace("NONE", "") for column in table.itercols())
    header = [f"{title} [{unit}]" if unit else title for title, unit in zip(table.colnames, units, strict=True)]
    return Table(name, values, [], [], header, "", units)


def _numbers(column: Any, rows: int) -> Floats:
    """Some archives keep a whole spectrum in one row."""
    if column.dtype.kind not in "iuf" or (column.ndim > 1 and rows > 1):
        return np.full(rows, np.nan)
    return np.asarray(np.ma.filled(np.ma.asarray(column).astype(float), np.nan)).ravel()


def _ungrouped(text: str) -> str:
    """Astropy's parser would cancel the Hz against the s, and both are needed to tell what a unit means.

    >>> _ungrouped("erg / (Hz s)")
    'erg / Hz / s'
    """
    return re.sub(r"/ ?\(([\w ]*Hz[\w ]*)\)", lambda group: "/ " + " / ".join(group[1].split()), text)


def _respelled(word: str) -> str:
    return next((own for other, own in _SPELLINGS.items() if re.fullmatch(other, word, re.IGNORECASE)), word)


def _unit(text: str) -> Any:
    units = need_extra("astropy.units", "fits")
    spelled = re.sub(r"(?i)(?:ab|st) mag|[^\W\d]+", lambda found: _respelled(found[0]), _ungrouped(text))
    with warnings.catch_warnings(action="ignore"):
        return units.Unit(spelled, parse_strict="silent")


def in_nanometres(values: Floats, unit: str, where: str) -> Floats:
    """From any length, frequency, wavenumber or energy."""
    units = need_extra("astropy.units", "fits")
    try:
        return np.asarray(_unit(unit).to(units.nm, values, units.spectral()))
    except (ValueError, TypeError):
        raise InputError(f"{where}: {unit!r} is no unit of wavelength that is known: set wavelength_unit") from None


def as_photons(values: Floats, unit: str, wavelength_nm: Floats) -> Floats | None:
    """Photons per unit wavelength, on any scale; or None if the unit does not say enough."""
    units, parsed = need_extra("astropy.units", "fits"), _unit(unit)
    if (power := _wavelength_power(parsed)) is not None:
        return np.asarray(values * wavelength_nm**power)
    try:  # magnitudes, and λF
        with np.errstate(over="ignore"):
            return np.asarray(parsed.to(_PHOTONS, values, units.spectral_density(wavelength_nm * units.nm)))
    except (ValueError, TypeError):
        return None


def _wavelength_power(unit: Any) -> int | None:
    """The power of wavelength that turns a spectral density into photons per unit wavelength.

    Area, time and solid angle change only the scale. The factors are read one by one, since s and Hz would cancel.
    """
    units = need_extra("astropy.units", "fits")
    if not isinstance(unit, units.UnitBase) or isinstance(unit, units.UnrecognizedUnit):
        return None
    factors = list(zip(unit.bases, unit.powers, strict=True))

    def power_of(*kinds: Any) -> Any:
        return sum(power for base, power in factors if base.is_equivalent(kinds))

    janskys, energies = power_of(units.Jy), power_of(units.J, units.W)
    counts, lengths = power_of(units.ph, units.count, units.electron, units.adu), power_of(units.m)
    # W/cm is as likely per cm² and wavenumber as per cm of wavelength.
    fine = any(power == -1 and base.is_equivalent(units.m) and base.to(units.mm) < 1 for base, power in factors)
    per_wavelength = (lengths == -1 and fine) or lengths == -3
    per_frequency = power_of(units.Hz) == -1 or (counts, energies) == (1, -1)  # or per photon energy, which is alike
    if (janskys == 1 and not (counts or energies)) or unit.is_equivalent(units.J):  # a reader has cancelled s Hz
        return -1
    if per_wavelength == per_frequency or (counts, energies) not in ((1, 0), (1, -1), (0, 1)):
        return None
    return int(not counts) - 2 * per_frequency

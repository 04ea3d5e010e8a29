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
    r"angstroms?|ang|aa|a": "Angstrom",
    r"nanomet(er|re)s?|nm": "nm",
    r"microns?|micromet(er|re)s?|um": "um",
    r"flam|ergs?/s(ec)?/cm\^?2/a(ng)?|ergs?/cm\^?2/s(ec)?/a(ng)?": "erg / (s cm2 Angstrom)",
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
        data = re.sub(r"\A\s*<\?xml[^>]*>", "", decode(data, name).replace("\u00a0", " ")).encode()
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


def _unit(text: str) -> Any:
    units = need_extra("astropy.units", "fits")
    spelled = next((word for other, word in _SPELLINGS.items() if re.fullmatch(other, text, re.IGNORECASE)), text)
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
    """Photons per unit wavelength, or None if the unit does not say enough."""
    units = need_extra("astropy.units", "fits")
    try:
        with np.errstate(over="ignore"):
            return np.asarray(_unit(unit).to(_PHOTONS, values, units.spectral_density(wavelength_nm * units.nm)))
    except (ValueError, TypeError):
        return None

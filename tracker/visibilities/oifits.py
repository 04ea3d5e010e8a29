"""Writing OIFITS 2 (Duvert, Young and Hummel 2017), in constant memory."""

import io
import unicodedata
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tracker import __version__
from tracker.arrays import Array, Floats
from tracker.averaging.closure import triangles
from tracker.errors import need_extra
from tracker.files.fits_table import Table
from tracker.optics.spectrum import passbands_k
from tracker.visibilities.epochs import Epoch, Measure
from tracker.visibilities.night import Night, Setup
from tracker.visibilities.sky import View, mjd, moment

Columns = dict[str, Array]
_INSTRUMENT = "fringe-tracker"
_KEYS_BY_UNIT = {
    "m": ("EFF_WAVE", "EFF_BAND", "DIAMETER", "STAXYZ", "UCOORD", "VCOORD", "U1COORD", "V1COORD", "U2COORD", "V2COORD"),
    "deg": ("RAEP0", "DECEP0", "RA_ERR", "DEC_ERR", "PARALLAX", "PARA_ERR", "VISPHI", "VISPHIERR", "T3PHI", "T3PHIERR"),
    "deg/yr": ("PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR"),
    "s": ("TIME", "INT_TIME"),
    "d": ("MJD",),
    "yr": ("EQUINOX",),
    "m/s": ("SYSVEL",),
    "arcsec": ("FOV",),
}
_UNITS = {key: unit for unit, keys in _KEYS_BY_UNIT.items() for key in keys}
# JMMC's tools reject wider ones, so a column is wider only if a name needs it.
_WIDTHS = {"TARGET": 16, "SPECTYP": 16, "TEL_NAME": 16, "STA_NAME": 16, "VELTYP": 8, "VELDEF": 8, "FOVTYPE": 6}
_SINGLE = ("EFF_WAVE", "EFF_BAND", "DIAMETER", "EQUINOX", "PARALLAX", "PARA_ERR")
_DATA_TABLES: dict[str, dict[str, Any]] = {
    "OI_VIS": {"AMPTYP": "absolute", "PHITYP": "differential", "PHIORDER": 1},
    "OI_VIS2": {},
    "OI_T3": {},
}
_LONGEST_TEXT = 64  # so that a number can follow it in one card


class Oifits:
    def __init__(self, night: Night, folder: Path) -> None:
        """The rows wait in the folder until they are written."""
        self._night, self._folder, self._began_ns = night, folder, dict[int, int]()  # by setup
        self._tables: dict[tuple[int, str], Table] = {}

    def add(self, epoch: Epoch, view: View) -> None:
        self._began_ns.setdefault(epoch.setup, epoch.t_ns)
        for name, columns in _data_columns(epoch, self._night.setups[epoch.setup], view).items():
            if (epoch.setup, name) not in self._tables:
                self._tables[epoch.setup, name] = Table(name, _UNITS, self._folder)
            self._tables[epoch.setup, name].add(columns)

    def write(self, file: BinaryIO, comment: str) -> None:
        """Each setup is an instrument, and each site with its stations an array."""
        setups = {index: self._night.setups[index] for index in self._began_ns}
        places = [(setup.sky.site, setup.sky.names) for setup in setups.values()]
        firsts = sorted({places.index(place) for place in places})
        arrays = dict(zip(firsts, _distinct([_ascii(places[first][0].name) for first in firsts]), strict=True))
        instruments = _distinct([_INSTRUMENT] * len(setups))
        stars = _distinct([_ascii(star.target.name) for star in self._night.stars])
        file.write(self._primary(list(setups.values()), list(arrays.values()), stars, comment))
        self._write(file, "OI_TARGET", _targets(self._night, stars), 1, {})
        for version, (first, name) in enumerate(arrays.items(), 1):
            setup = list(setups.values())[first]
            centre = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), setup.sky.centre_m.tolist(), strict=True))
            self._write(file, "OI_ARRAY", _stations(setup), version, {"ARRNAME": name, "FRAME": "GEOCENTRIC", **centre})
        for version, (setup, name) in enumerate(zip(setups.values(), instruments, strict=True), 1):
            self._write(file, "OI_WAVELENGTH", _wavelengths(setup), version, {"INSNAME": name})
        for version, (index, place, instrument) in enumerate(zip(setups, places, instruments, strict=True), 1):
            date, array = moment(self._began_ns[index]).split("T")[0], arrays[places.index(place)]
            common = {"EXTVER": version, "OI_REVN": 2, "DATE-OBS": date, "ARRNAME": array, "INSNAME": instrument}
            for name, keywords in _DATA_TABLES.items():
                self._tables[index, name].write(file, common | keywords)

    def _primary(self, setups: list[Setup], arrays: list[str], stars: list[str], comment: str) -> bytes:
        def one(values: list[str]) -> str:
            return values[0] if len(set(values)) == 1 else "MULTI"

        primary = need_extra("astropy.io.fits", "fits").PrimaryHDU()
        primary.header.update(
            {
                "ORIGIN": f"{_INSTRUMENT} {__version__}",
                "DATE": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"),
                "DATE-OBS": moment(min(self._began_ns.values())),
                "CONTENT": "OIFITS2",
                "TELESCOP": one(arrays),
                "INSTRUME": _INSTRUMENT,
                "OBSERVER": one([_ascii(setup.config.site.observer or "unknown") for setup in setups]),
                "INSMODE": one([setup.config.modulation.kind for setup in setups]),
                "OBJECT": one(stars),
                "COMMENT": comment,
            }
        )
        primary.writeto(content := io.BytesIO(), checksum=True)
        return content.getvalue()

    def _write(self, file: BinaryIO, name: str, rows: list[dict[str, Any]], version: int, keywords: Any) -> None:
        table = Table(name, _UNITS, self._folder)
        table.add({key: _typed(key, np.array([row[key] for row in rows])) for key in rows[0]})
        table.write(file, {"EXTVER": version, "OI_REVN": 2, **keywords})


def _typed(key: str, values: Array) -> Array:
    if values.dtype.kind == "U":
        return values.astype(f"S{max(values.dtype.itemsize // 4, _WIDTHS.get(key, 0))}")
    return values.astype("f4" if key in _SINGLE else "i2" if values.dtype.kind == "i" else "f8")


def _data_columns(epoch: Epoch, setup: Setup, view: View) -> dict[str, Columns]:
    order, pairs = np.argsort(-setup.k, kind="stable"), setup.config.pairs
    corners = np.array([corners for corners, _ in triangles(setup.config)], int).reshape(-1, 3)

    def table(measure: Measure, values: dict[str, Floats], places: Columns, stations: Array, *more: Measure) -> Columns:
        ones, usable = np.ones(len(stations)), np.all([each.usable for each in (measure, *more)], axis=0)
        times = {"TIME": 0 * ones, "MJD": mjd(epoch.t_ns) * ones, "INT_TIME": measure.seconds}
        star, ordered = (ones + epoch.star).astype("i2"), {key: own[:, order] for key, own in values.items()}
        return {
            "TARGET_ID": star,
            **times,
            **ordered,
            **places,
            "STA_INDEX": (stations + 1).astype("i2"),
            "FLAG": ~usable[:, order],
        }

    v2, phase, closure = epoch.v2, epoch.phase, epoch.closure
    amplitude, nothing = np.sqrt(np.maximum(v2.value, 0)), np.nan * closure.value
    visibilities = {"VISAMP": amplitude, "VISAMPERR": np.sqrt(amplitude**2 + v2.sigma) - amplitude}
    visibilities |= {"VISPHI": np.degrees(phase.value), "VISPHIERR": np.degrees(phase.sigma)}
    closures = {"T3AMP": nothing, "T3AMPERR": nothing}
    closures |= {"T3PHI": np.degrees(closure.value), "T3PHIERR": np.degrees(closure.sigma)}
    references = {"VISREFMAP": np.repeat(np.isfinite(phase.value[:, None, order]), len(order), axis=1)}
    uv = dict(zip(("UCOORD", "VCOORD"), view.uv_m(pairs).T, strict=True))
    sides = np.diff(view.stations_m[corners], axis=1).reshape(-1, 4).T
    return {
        "OI_VIS": table(phase, visibilities, references | uv, np.array(pairs), v2),
        "OI_VIS2": table(v2, {"VIS2DATA": v2.value, "VIS2ERR": v2.sigma}, uv, np.array(pairs)),
        "OI_T3": table(
            closure, closures, dict(zip(("U1COORD", "V1COORD", "U2COORD", "V2COORD"), sides, strict=True)), corners
        ),
    }


def _targets(night: Night, names: list[str]) -> list[dict[str, Any]]:
    unknown = {"EQUINOX": 2000.0, "RA_ERR": 0.0, "DEC_ERR": 0.0, "SYSVEL": 0.0, "VELTYP": "LSR", "VELDEF": "OPTICAL"}
    unknown |= dict.fromkeys((*_KEYS_BY_UNIT["deg/yr"], "PARALLAX", "PARA_ERR"), 0.0) | {"SPECTYP": "UNKNOWN"}
    return [
        {"TARGET_ID": number, "TARGET": name, "RAEP0": float(target.ra_deg or 0), "DECEP0": float(target.dec_deg or 0)}
        | unknown
        | {"CATEGORY": "SCI" if target.diameter_mas is None else "CAL"}
        for number, (name, (target, _)) in enumerate(zip(names, night.stars, strict=True), 1)
    ]


def _stations(setup: Setup) -> list[dict[str, Any]]:
    diameter_m, names = float(setup.sky.site.diameter_m or 0), _distinct(list(map(_ascii, setup.sky.names)))
    field = {"FOV": np.degrees(2e-9 * np.pi / setup.k.mean() / diameter_m) * 3600, "FOVTYPE": "FWHM"}
    return [
        {"TEL_NAME": name, "STA_NAME": name, "STA_INDEX": index, "DIAMETER": diameter_m, "STAXYZ": xyz} | field
        for index, (name, xyz) in enumerate(zip(names, setup.sky.stations_m, strict=True), 1)
    ]


def _wavelengths(setup: Setup) -> list[dict[str, Any]]:
    """A sweep may have found the channels in another order than the configured one, so both are sorted."""
    bands_k = passbands_k(setup.config.instrument)
    widths_nm = np.ptp(2 * np.pi / bands_k, axis=1)[np.argsort(-bands_k.mean(axis=1), kind="stable")]
    return [
        {"EFF_WAVE": 2e-9 * np.pi / k, "EFF_BAND": 1e-9 * width_nm}
        for k, width_nm in zip(np.sort(setup.k)[::-1], widths_nm, strict=True)
    ]


def _ascii(text: str | None) -> str:
    """All that FITS allows. Accents are dropped, and other signs are spelled by their code."""
    plain = "".join(sign for sign in unicodedata.normalize("NFKD", text or "") if not unicodedata.combining(sign))
    return "".join(sign if " " <= sign <= "~" else f"U+{ord(sign):04X}" for sign in plain)[:_LONGEST_TEXT].rstrip()


def _distinct(names: list[str]) -> list[str]:
    """
    >>> _distinct(["a", "b", "a"])
    ['a', 'b', 'a (2)']
    """
    return [name + f" ({n + 1})" * (n > 0) for at, name in enumerate(names) for n in [names[:at].count(name)]]

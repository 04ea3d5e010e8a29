"""A recording's averages as OIFITS 2 (Duvert, Young and Hummel 2017)."""

import io
import unicodedata
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from tracker import __version__
from tracker.arrays import Floats
from tracker.config.schema import Config
from tracker.errors import InputError, need_extra
from tracker.files.disk import create, refuse_existing
from tracker.optics.model import build_models
from tracker.optics.spectrum import passbands_k
from tracker.recording.reduction import reduce
from tracker.recording.sky import Sky, mjd
from tracker.recording.stored import StoredStrokes

Row = dict[str, Any]
_INSTRUMENT = "fringe-tracker"
_FIT_ROUNDS = 3
_DATES_NS = (0, 4 * 10**18)  # 1970 to 2096
_UNITS = {
    "m": ("EFF_WAVE", "EFF_BAND", "DIAMETER", "STAXYZ", "UCOORD", "VCOORD", "U1COORD", "V1COORD", "U2COORD", "V2COORD"),
    "deg": ("RAEP0", "DECEP0", "RA_ERR", "DEC_ERR", "PARALLAX", "PARA_ERR", "VISPHI", "VISPHIERR", "T3PHI", "T3PHIERR"),
    "deg/yr": ("PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR"),
    "s": ("TIME", "INT_TIME"),
    "d": ("MJD",),
    "yr": ("EQUINOX",),
    "m/s": ("SYSVEL",),
    "arcsec": ("FOV",),
}
_WIDTHS = {"TARGET": 32, "SPECTYP": 32, "TEL_NAME": 16, "STA_NAME": 16, "VELTYP": 8, "VELDEF": 8, "FOVTYPE": 6}
_SINGLE = ("EFF_WAVE", "EFF_BAND", "DIAMETER", "EQUINOX", "PARALLAX", "PARA_ERR")


def write_oifits(recording: Path, path: Path, described: Config | None) -> tuple[int, list[str]]:
    """`described` gives the site and target, in place of the recording's. Returns the windows, and any notes."""
    fits = need_extra("astropy.io.fits", "fits")
    refuse_existing(path)
    strokes = StoredStrokes(recording, None)
    if strokes.is_cube:
        raise InputError(f"{recording} is no recording, so it has no times")
    first = strokes.settings
    config = first.config.model_copy(update={"site": described.site, "target": described.target} if described else {})
    sky, k = (
        Sky(config, "--config" if described else str(recording)),
        np.mean([m.camera.k for m in build_models(first)], axis=0),
    )
    tables, order = {name: list[Row]() for name in ("OI_VIS", "OI_VIS2", "OI_T3")}, np.argsort(-k, kind="stable")
    for message in reduce(strokes):
        if strokes.settings is not first and not strokes.settings.same_optics(first):
            raise InputError(f"{recording} changes its optics on the way, so one table of wavelengths cannot hold it")
        if not _DATES_NS[0] < message["t_ns"] < _DATES_NS[1]:
            raise InputError(f"{recording} has frames whose t_ns is not a Unix time")
        for table, row in _rows(message, config, sky, k, order):
            tables[table].append(row)
    if not tables["OI_VIS2"]:
        raise InputError(f"{recording} holds no strokes")
    began = datetime.fromtimestamp((tables["OI_VIS2"][0]["MJD"] - mjd(0)) * 86_400, UTC)
    site, target = _ascii(config.site.name), _ascii(config.target.name)
    primary = fits.PrimaryHDU()
    primary.header.update(
        {
            "ORIGIN": f"{_INSTRUMENT} {__version__}",
            "DATE": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"),
            "DATE-OBS": began.strftime("%Y-%m-%dT%H:%M:%S"),
            "CONTENT": "OIFITS2",
            "TELESCOP": site,
            "INSTRUME": _INSTRUMENT,
            "OBSERVER": _ascii(config.site.observer or "unknown"),
            "INSMODE": config.modulation.kind,
            "OBJECT": target,
            "COMMENT": "Visibilities are raw: the instrument's own contrast is not divided out.",
        }
    )
    widths_nm = np.ptp(2 * np.pi / passbands_k(config.instrument), axis=1)
    by_wavelength = widths_nm[np.argsort(-passbands_k(config.instrument).mean(axis=1), kind="stable")]
    waves = [
        {"EFF_WAVE": 2e-9 * np.pi / k[c], "EFF_BAND": 1e-9 * width}
        for c, width in zip(order, by_wavelength, strict=True)
    ]
    centre = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), sky.centre_m.tolist(), strict=True))
    common = {"DATE-OBS": began.strftime("%Y-%m-%d"), "ARRNAME": site, "INSNAME": _INSTRUMENT}
    kinds = {"OI_VIS": {"AMPTYP": "absolute", "PHITYP": "differential", "PHIORDER": 1}}
    hdus = [
        primary,
        _table(fits, "OI_TARGET", [_target(config)], {}),
        _table(fits, "OI_ARRAY", _stations(config, sky, k), {"ARRNAME": site, "FRAME": "GEOCENTRIC", **centre}),
        _table(fits, "OI_WAVELENGTH", waves, {"INSNAME": _INSTRUMENT}),
        *(_table(fits, name, rows, common | kinds.get(name, {})) for name, rows in tables.items() if rows),
    ]
    fits.HDUList(hdus).writeto(content := io.BytesIO(), checksum=True)
    with create(path) as file:
        file.write(content.getbuffer())
    return len(tables["OI_VIS2"]) // len(config.pairs), strokes.notes()


def _rows(message: Row, config: Config, sky: Sky, k: Floats, order: Any) -> list[tuple[str, Row]]:
    day = mjd(message["t_ns"])
    common = {"TARGET_ID": 1, "TIME": 0.0, "MJD": day, "INT_TIME": message["strokes"] / config.modulation.stroke_hz}

    def values(*columns: Any) -> Floats:
        return np.array(columns, float)[:, order]

    def flagged(flags: list[str], *columns: Floats) -> Any:
        return np.isnan(columns).any(axis=0) | bool(flags)

    if message["type"] == "closure":
        rows = []
        for index, names in enumerate(message["triangles"]):
            a, b, c = map(sky.names.index, names)
            phase, sigma = np.degrees(values(message["phase_rad"][index], message["phase_sigma_rad"][index]))
            uv = zip(
                ("U1COORD", "V1COORD", "U2COORD", "V2COORD"), [*sky.uv_m(day, a, b), *sky.uv_m(day, b, c)], strict=True
            )
            measured = {"T3AMP": np.nan * phase, "T3AMPERR": np.nan * phase, "T3PHI": phase, "T3PHIERR": sigma}
            where = {
                **dict(uv),
                "STA_INDEX": [a + 1, b + 1, c + 1],
                "FLAG": flagged(message["flags"][index], phase, sigma),
            }
            rows.append(("OI_T3", common | measured | where))
        return rows
    a, b = map(sky.names.index, message.get("baseline", sky.names))
    where = {**dict(zip(("UCOORD", "VCOORD"), sky.uv_m(day, a, b), strict=True)), "STA_INDEX": [a + 1, b + 1]}
    v2, v2_sigma, phase, sigma = values(*(message[key] for key in ("v2", "v2_sigma", "phase_rad", "phase_sigma_rad")))
    phase, sigma = np.degrees(differential(phase - k[order] * (message["opd_nm"] or 0.0), sigma, k[order]))
    amplitude = np.sqrt(np.maximum(v2, 0))
    measured = {
        "VISAMP": amplitude,
        "VISAMPERR": np.sqrt(amplitude**2 + v2_sigma) - amplitude,
        "VISPHI": phase,
        "VISPHIERR": sigma,
        "VISREFMAP": np.broadcast_to(np.isfinite(phase), (len(k), len(k))),
    }
    return [
        (
            "OI_VIS2",
            common | {"VIS2DATA": v2, "VIS2ERR": v2_sigma} | where | {"FLAG": flagged(message["flags"], v2, v2_sigma)},
        ),
        ("OI_VIS", common | measured | where | {"FLAG": flagged(message["flags"], v2, phase, sigma)}),
    ]


def differential(phase_rad: Floats, sigma_rad: Floats, k: Floats) -> tuple[Floats, Floats]:
    """The phases less their weighted straight line in wavenumber, and the errors of what is left."""
    known = np.isfinite(phase_rad + sigma_rad)
    if known.sum() <= 2:
        return np.nan * phase_rad, np.nan * sigma_rad
    root = np.where(known, 1 / np.maximum(sigma_rad, 1e-12), 0.0)
    basis, turned = (
        np.linalg.qr(root[:, None] * np.vander(k / k.mean() - 1, 2))[0],
        np.exp(1j * np.where(known, phase_rad, 0.0)),
    )
    turned *= np.exp(-1j * np.angle(root**2 @ turned))
    for _ in range(_FIT_ROUNDS):
        turned *= np.exp(-1j * basis @ (basis.T @ (root * np.angle(turned))) / np.where(known, root, 1.0))
    return np.where(known, np.angle(turned), np.nan), sigma_rad * np.sqrt(np.maximum(1 - (basis**2).sum(axis=1), 0))


def _target(config: Config) -> Row:
    target = config.target
    row = {"TARGET_ID": 1, "TARGET": _ascii(target.name), "RAEP0": target.ra_deg, "DECEP0": target.dec_deg}
    row |= {"EQUINOX": 2000.0, "RA_ERR": 0.0, "DEC_ERR": 0.0, "SYSVEL": 0.0, "VELTYP": "LSR", "VELDEF": "OPTICAL"}
    return row | dict.fromkeys((*_UNITS["deg/yr"], "PARALLAX", "PARA_ERR"), 0.0) | {"SPECTYP": "UNKNOWN"}


def _stations(config: Config, sky: Sky, k: Floats) -> list[Row]:
    diameter_m = config.site.diameter_m or 0.0
    field = {"FOV": np.degrees(2e-9 * np.pi / k.mean() / diameter_m) * 3600, "FOVTYPE": "FWHM"}
    return [
        {"TEL_NAME": _ascii(name), "STA_NAME": _ascii(name), "STA_INDEX": index, "DIAMETER": diameter_m, "STAXYZ": xyz}
        | field
        for index, (name, xyz) in enumerate(zip(sky.names, sky.stations_m, strict=True), 1)
    ]


def _ascii(text: str | None) -> str:
    """All that FITS allows. Accents are dropped, and other signs are spelled by their code."""
    plain = "".join(sign for sign in unicodedata.normalize("NFKD", text or "") if not unicodedata.combining(sign))
    return "".join(sign if " " <= sign <= "~" else f"U+{ord(sign):04X}" for sign in plain)[:68]


def _table(fits: Any, name: str, rows: list[Row], keywords: Row) -> Any:
    columns = []
    for key in rows[0]:
        array, unit = np.array([row[key] for row in rows]), next((u for u, keys in _UNITS.items() if key in keys), None)
        code = "E" if key in _SINGLE else {"f": "D", "i": "I", "b": "L", "U": "A"}[array.dtype.kind]
        count = max(array.dtype.itemsize // 4, _WIDTHS[key]) if code == "A" else array[0].size
        shape = str(array.shape[1:]).replace(" ", "") if array.ndim > 2 else None
        columns.append(fits.Column(key, f"{count}{code}", unit, dim=shape, array=array))
    table = fits.BinTableHDU.from_columns(columns, name=name)
    table.header.update({"EXTVER": 1, "OI_REVN": 2, **keywords})
    return table

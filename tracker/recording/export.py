"""Recordings as FITS or CSV, with units."""

import csv
import io
import json
import math
from collections.abc import Iterator
from copy import copy
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tracker.acquisition.states import NAMES
from tracker.config.schema import Config
from tracker.errors import InputError, need_extra
from tracker.files.disk import create
from tracker.files.fits_table import BLOCK_BYTES, Table
from tracker.protocol import wire
from tracker.recording.located import Located, located_strokes
from tracker.recording.series import Series

# Name, its key in an array's correction, type, FITS unit, and what an array has one value for.
_COLUMNS = (
    ("stroke", "", "i8", "", ""),
    ("t_ns", "", "i8", "ns", ""),
    ("state", "states", "S10", "", "telescope"),
    ("setpoint_nm", "setpoints_nm", "f8", "nm", "telescope"),
    ("delay_line_nm", "delay_line_nm", "f8", "nm", "telescope"),
    ("opd_nm", "opds_nm", "f8", "nm", "baseline"),
    ("opd_sigma_nm", "opd_sigmas_nm", "f8", "nm", "baseline"),
    ("snr", "snrs", "f8", "", "baseline"),
)
# A FITS file can be reduced, so it also has the line's position as the recording's own reduction takes it.
_FITS_COLUMNS = (*_COLUMNS, ("position_nm", "position_nm", "f8", "nm", "telescope"))
_FITS_TYPES = ("u1", "u2", "u4", "i2", "i4", "i8", "f4")
_PIECE_ROWS = 4096
Columns = tuple[tuple[str, str, str, str, str], ...]


def _columns(config: Config, columns: Columns, by_name: bool) -> list[tuple[str, str, str]]:
    """Each one's name, type and unit. An array's end in whose they are, by name or else by number from 1."""
    whose = {
        "": [""],
        "telescope": config.telescope_names if config.is_array else [""],
        "baseline": config.baseline_names,
    }
    return [
        (f"{name}_{owner if by_name else number}" if owner else name, kind, unit)
        for name, _, kind, unit, axis in columns
        for number, owner in enumerate(whose[axis], 1)
    ]


def export(series: Series, path: Path) -> int:
    """Write the format that the suffix names, and return the number of strokes."""
    writers = {".csv": _write_csv, ".fits": _write_fits, ".fit": _write_fits}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path} must end in .csv, .fits or .oifits")
    return writers[path.suffix.lower()](series, path)


def _rows(series: Series, columns: Columns) -> Iterator[tuple[tuple[Any, ...], Located]]:
    config = series.settings.config
    sizes = {"telescope": len(config.moving_telescopes), "baseline": len(config.pairs)}
    for located in located_strokes(series, raw=True):
        if located.settings.config.array != config.array:
            raise InputError(f"{series.path} has another [array] than the files before it: export it by itself")
        stroke, answer = located.stroke, located.correction or {}
        answer = answer | {"delay_line_nm": located.reading_nm, "position_nm": stroke.delay_line_nm}
        row: list[Any] = [stroke.number, min(stroke.t_ns, 2**63 - 1)]
        for name, array_key, _, _, axis in columns[2:]:
            given = answer.get(array_key if config.is_array else name)
            values = given if isinstance(given, list) else [given] * sizes[axis]
            row += map(_word if name == "state" else lambda value: math.nan if value is None else value, values)
        yield tuple(row), located


def _word(state: str | None) -> str:
    """Only known words go out, so that no file can put a formula into a spreadsheet."""
    return "unanswered" if state is None else state if state in NAMES else "unknown"


def _write_csv(series: Series, path: Path) -> int:
    count = 0
    with create(path) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
        writer = csv.writer(text)
        writer.writerow(name for name, _, _ in _columns(series.settings.config, _COLUMNS, by_name=True))
        for row, _ in _rows(series, _COLUMNS):
            writer.writerow(value if value == value else "" for value in row)
            count += 1
    return count


def _write_fits(series: Series, path: Path) -> int:
    """Two passes, since the header needs the number of strokes and a type that holds them all."""
    fits, config = need_extra("astropy.io.fits", "fits"), series.settings.config
    columns, again, progress = _columns(config, _FITS_COLUMNS, by_name=False), copy(series), series.on_progress
    series.on_progress, again.on_progress = lambda done: progress(done / 2), lambda done: progress((1 + done) / 2)
    shapes, types = set(), set()

    def survey() -> Iterator[tuple[Any, ...]]:
        for row, located in _rows(series, _FITS_COLUMNS):
            shapes.add(located.stroke.counts.shape)
            types.add((wire.unpack(located.entry["frames"][0]) or {})["dtype"])
            yield row

    with create(path) as file:
        table = Table("STROKES", {name: unit for name, _, unit in columns if unit}, path.parent)
        rows, row_type = survey(), np.dtype([(name, kind) for name, kind, _ in columns])
        while len(piece := np.fromiter(islice(rows, _PIECE_ROWS), row_type)):
            table.add({name: piece[name] for name, _, _ in columns})
        if len(shapes) != 1:
            raise InputError(f"{series.name} has no strokes, or strokes of several shapes: export it as CSV")
        dtype = np.result_type(*types)
        dtype = np.dtype(dtype if dtype.str[1:] in _FITS_TYPES else "f8").newbyteorder("=")
        header = fits.PrimaryHDU(np.zeros((1, *shapes.pop()), dtype)).header
        header[f"NAXIS{header['NAXIS']}"], header["BUNIT"] = table.rows, "adu"
        inner = ["X", "Y"] if config.detector.pixel_map else ["CHANNEL", "BASELINE"][: header["NAXIS"] - 2]
        for number, axis in enumerate([*inner, "BIN", "STROKE"], 1):
            header[f"CTYPE{number}"] = axis
        header["STROKE0"] = series.files[0].number, "the camera's number for the first stroke"
        stored = np.dtype(f">i{dtype.itemsize}") if header.get("BZERO") else dtype.newbyteorder(">")
        file.write(header.tostring().encode())
        for stroke, *_ in islice(located_strokes(again, raw=True), table.rows):  # the last file may have grown
            counts = stroke.counts.astype(np.int64) - int(header["BZERO"]) if header.get("BZERO") else stroke.counts
            file.write(counts.astype(stored).tobytes())
        file.write(bytes(-file.tell() % BLOCK_BYTES))
        table.write(file, {})
        text = json.dumps(series.settings.pack()["config"]).encode()
        header = fits.ImageHDU(np.frombuffer(text, np.uint8), name="CONFIG").header
        header["COMMENT"] = "The tracker's configuration, as the bytes of a JSON text"
        file.write(header.tostring().encode() + text + bytes(-len(text) % BLOCK_BYTES))
    return table.rows

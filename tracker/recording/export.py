"""Recordings as FITS or CSV, with units."""

import csv
import io
import json
import math
import shutil
import tempfile
from collections.abc import Iterator
from copy import copy
from itertools import islice
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from tracker.acquisition.states import NAMES
from tracker.arrays import Array
from tracker.config.schema import Config
from tracker.core.cues import HELD, UNHELD
from tracker.errors import InputError, need_extra
from tracker.files.cubes import JOURNAL
from tracker.files.disk import create
from tracker.files.fits_table import BLOCK_BYTES, Table
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke
from tracker.recording.averages import Reduced, reduce_recordings
from tracker.recording.exported import add_to_journal, open_recording
from tracker.recording.located import Located, located_strokes
from tracker.recording.series import Series
from tracker.recording.stored import StoredStrokes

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
_WINDOW_COLUMNS = (("window", "window", "i8", "", ""), ("used", "used", "i2", "", "baseline"))
_CSV_COLUMNS = (*_COLUMNS, *_WINDOW_COLUMNS, ("flags", "flags", "", "", "baseline"))
_FITS_COLUMNS = (*_COLUMNS, ("position_nm", "position_nm", "f8", "nm", "telescope"), *_WINDOW_COLUMNS)
_AVERAGED = ("opd_nm", "opd_sigma_nm", "delay_nm", "group_delay_nm", "group_delay_sigma_nm", "misfit_nm")
_FLAGS_TYPE = "S400"  # room for all of them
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


def _rows(series: Series, columns: Columns) -> Iterator[tuple[tuple[Any, ...], Located, Reduced | None]]:
    """Each stroke's, with its window."""
    config = series.settings.config
    sizes = {"": 1, "telescope": len(config.moving_telescopes), "baseline": len(config.pairs)}
    ahead = StoredStrokes(copy(series), None)
    ahead.on_progress = lambda _: None
    windows = reduce_recordings(ahead)
    window = next(windows, None)
    for located in located_strokes(series, raw=True):
        if located.settings.config.array != config.array:
            raise InputError(f"{series.path} has another [array] than the files before it: export it by itself")
        if window and located.ordinal > window.last_ordinal:
            window = next(windows, None)
        stroke, answer = located.stroke, (located.correction or {}) | _of_window(located, window)
        answer |= {"delay_line_nm": located.reading_nm, "position_nm": stroke.delay_line_nm}
        row: list[Any] = [stroke.number, min(stroke.t_ns, 2**63 - 1)]
        for name, array_key, _, _, axis in columns[2:]:
            given = answer.get(array_key if config.is_array else name)
            values = given if isinstance(given, list) else [given] * sizes[axis]
            row += map(_word if name == "state" else lambda value: math.nan if value is None else value, values)
        yield tuple(row), located, window


def _of_window(located: Located, window: Reduced | None) -> dict[str, Any]:
    """Its first stroke; and by baseline whether this stroke is in the average, and that average's flags."""
    if window is None:  # the last stroke, with a number that was never borne out
        return {"window": located.stroke.number, "used": 0, "flags": "unproven"}
    averages = window.averages
    wanted = [HELD if average["locked"] else UNHELD for average in averages]
    uses = wanted if located.cues is None else located.cues["use"].tolist()
    return {
        "window": averages[0]["first_stroke"],
        "used": [int(use == own) for use, own in zip(uses, wanted, strict=True)],
        "flags": [" ".join(average["flags"]) for average in averages],
    }


def _average_columns(window: Reduced) -> dict[str, Array]:
    """A row for each baseline."""
    averages = window.averages
    return {
        "first_stroke": np.array([average["first_stroke"] for average in averages], np.int64),
        "baseline": np.arange(1, len(averages) + 1, dtype=np.int16),
        "strokes": np.array([average["strokes"] for average in averages], np.int64),
        **{name: np.array([average[name] for average in averages], float) for name in _AVERAGED},
        "flags": np.array([" ".join(average["flags"]) for average in averages], _FLAGS_TYPE),
    }


def _word(state: str | None) -> str:
    """Only known words go out, so that no file can put a formula into a spreadsheet."""
    return "unanswered" if state is None else state if state in NAMES else "unknown"


def _write_csv(series: Series, path: Path) -> int:
    count = 0
    with create(path) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
        writer = csv.writer(text)
        writer.writerow(name for name, _, _ in _columns(series.settings.config, _CSV_COLUMNS, by_name=True))
        for row, *_ in _rows(series, _CSV_COLUMNS):
            writer.writerow(value if value == value else "" for value in row)
            count += 1
    return count


def _write_fits(series: Series, path: Path) -> int:
    """Two passes, since the header needs the number of strokes and a type that holds them all."""
    fits, config = need_extra("astropy.io.fits", "fits"), series.settings.config
    columns, again, progress = _columns(config, _FITS_COLUMNS, by_name=False), copy(series), series.on_progress
    series.on_progress, again.on_progress = lambda done: progress(done / 2), lambda done: progress((1 + done) / 2)
    shapes, types = set[tuple[int, ...]](), set[str]()

    def survey() -> Iterator[tuple[Any, ...]]:
        last = None
        for row, located, window in _rows(series, _FITS_COLUMNS):
            shapes.add(located.stroke.counts.shape)
            types.update((wire.unpack(frame) or {})["dtype"] for frame in located.entry["frames"])
            if window and window is not last:
                averages.add(_average_columns(last := window))
            yield row

    with create(path) as file, tempfile.TemporaryFile(dir=path.parent) as journal:
        table = Table("STROKES", {name: unit for name, _, unit in columns if unit}, path.parent)
        averages = Table("AVERAGES", dict.fromkeys(_AVERAGED, "nm"), path.parent)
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
        for stroke in _journaled_strokes(again, journal, table.rows):  # the last file may have grown
            counts = stroke.counts.astype(np.int64) - int(header["BZERO"]) if header.get("BZERO") else stroke.counts
            file.write(counts.astype(stored).tobytes())
        file.write(bytes(-file.tell() % BLOCK_BYTES))
        table.write(file, {})
        text = io.BytesIO(json.dumps(series.settings.pack()["config"]).encode())
        _write_bytes(file, "CONFIG", text, {"COMMENT": "The tracker's configuration, as the bytes of a JSON text"})
        averages.write(file, {})
        about = "The recording's entries without their counts, as msgpack"
        _write_bytes(file, JOURNAL, journal, {"STROKES": table.rows, "COMMENT": about})
    return table.rows


def _journaled_strokes(series: Series, journal: IO[bytes], count: int) -> Iterator[Stroke]:
    """The first `count` strokes. Meanwhile all but their counts goes into the journal, as one recording."""
    settings = series.settings
    add_to_journal(journal, open_recording(series.files[0].path).header)
    for read in series.entries(raw=True):
        if read.stroke and (count := count - 1) < 0:
            break
        if read.settings is not settings and read.settings.pack() != settings.pack():
            new_optics = not read.settings.same_optics(settings)
            add_to_journal(journal, {"type": "configure", "new_optics": new_optics, **read.settings.pack()})
        settings = read.settings
        if read.entry["type"] not in ("configure", "partial"):
            add_to_journal(journal, read.entry)
        if read.stroke:
            yield read.stroke
    add_to_journal(journal, {"type": "end"})


def _write_bytes(file: BinaryIO, name: str, content: IO[bytes], keywords: dict[str, Any]) -> None:
    """As an image extension."""
    header = need_extra("astropy.io.fits", "fits").ImageHDU(np.zeros(1, np.uint8), name=name).header
    header.update({"NAXIS1": content.seek(0, io.SEEK_END), **keywords})
    file.write(header.tostring().encode())
    content.seek(0)
    shutil.copyfileobj(content, file)
    file.write(bytes(-file.tell() % BLOCK_BYTES))

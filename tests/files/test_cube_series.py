"""Cubes that are saved as many files."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

from tracker.files.cube_series import CubeSeries

CUBE = np.arange(6 * 4 * 3, dtype=np.uint16).reshape(6, 4, 3)
FRAMES = CUBE.reshape(-1, 1, 3)
START = np.datetime64("2026-01-15T23:59:59.900")


def dated(seconds):
    return {"DATE-OBS": str(START + np.timedelta64(round(1e6 * seconds), "us"))}


def save(folder, name, images, header=()):
    fits.PrimaryHDU(images, fits.Header(dict(header))).writeto(folder / f"{name}.fits")


def read(folder):
    series = CubeSeries(sorted(folder.iterdir()), 100.0)
    assert series.fit((4, 3))
    strokes = {
        int(n): own.tolist() for numbers, counts, _ in series.pieces() for n, own in zip(numbers, counts, strict=True)
    }
    return strokes, series.notes


# Each gives a frame's name and header.
SAVERS = {
    "numbers with no padding": lambda n: (f"run2_{n + 1}", {}),
    "dates, and names in another order": lambda n: (f"{7 * n % 24}x", dated(n / 100)),
    "MJD": lambda n: (f"{23 - n}", {"MJD-OBS": 61_055.5 + n / 8640e3}),
    "date and time apart": lambda n: (f"{23 - n}", {"DATE-OBS": "2026-01-15", "TIME-OBS": f"03:00:{n / 100:05.2f}"}),
    "whole seconds": lambda n: (f"f{n}", {"DATE-OBS": f"2026-01-15T03:00:0{n // 10}"}),
    "stamps that jitter": lambda n: (f"f{n}", dated((n + 0.4 * (n % 3)) / 100)),
    "a modulator that flies back": lambda n: (f"f{n}", dated((n + n // 4) / 100)),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_one_file_a_frame_and_a_missing_one_costs_only_its_stroke(tmp_path, saver):
    for n, frame in enumerate(FRAMES):
        save(tmp_path, SAVERS[saver](n)[0], frame, SAVERS[saver](n)[1])
    assert read(tmp_path) == (dict(enumerate(CUBE.tolist())), [])
    (tmp_path / f"{SAVERS[saver](9)[0]}.fits").unlink()
    strokes, (gap, left) = read(tmp_path)
    assert strokes == {n: stroke for n, stroke in enumerate(CUBE.tolist()) if n != 2}
    assert gap.startswith("gap of 1 exposures between")
    assert "left out 3 exposures" in left


def test_a_copy_and_a_file_of_another_shape_are_left_out(tmp_path):
    for n, frame in enumerate(FRAMES):
        save(tmp_path, f"f{n}", frame, dated(n / 100))
    shutil.copy(tmp_path / "f5.fits", tmp_path / "f5 - Copy.fits")
    save(tmp_path, "flat", np.ones((5, 5)))
    strokes, (other, copy) = read(tmp_path)
    assert strokes == dict(enumerate(CUBE.tolist()))
    assert "flat.fits, whose shape is [5, 5]" in other
    assert copy.startswith("overlap: left out")


def test_longer_cubes_join_within_a_stroke_and_part_at_a_gap(tmp_path):
    for name, rows, seconds in (("c", slice(10), 0), ("b", slice(10, 16), 0.025), ("a", slice(16, None), 5.04)):
        save(tmp_path, name, FRAMES[rows], dated(seconds))
    strokes, (gap,) = read(tmp_path)
    assert strokes == dict(zip([0, 1, 2, 3, 504, 505], CUBE.tolist(), strict=True))
    assert gap.startswith("gap of 5 s between")

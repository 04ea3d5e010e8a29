"""TIFF stacks and HDF5, as cameras' programs write them."""

import gzip
import os
import sys

import h5py
import numpy as np
import pytest
import tifffile

from tracker.errors import InputError
from tracker.files.columns import read_numbers
from tracker.files.cube_series import CubeSeries
from tracker.files.cubes import SUFFIXES, Cube
from tracker.files.folders import list_files

CUBE = (np.arange(6 * 8 * 5).reshape(6, 8, 5) + 40_000).astype("<u2")
ROWS = CUBE.reshape(-1, 5)


def read(source, stroke=(8, 5)):
    source = source if isinstance(source, CubeSeries) else Cube(source)
    assert source.fit(stroke)
    return np.concatenate([counts for _, counts, _ in source.pieces()]).tolist()


def page_by_page(path, images, **options):
    with tifffile.TiffWriter(path) as file:
        for image in images:
            file.write(image, **options)


TIFFS = {
    "one block": lambda path: tifffile.imwrite(path, CUBE),
    "big-endian BigTIFF": lambda path: tifffile.imwrite(path, CUBE, bigtiff=True, byteorder=">"),
    "compressed": lambda path: tifffile.imwrite(path, CUBE, compression="zlib"),
    "one compressed page": lambda path: tifffile.imwrite(path, ROWS, compression="zlib"),
    "ImageJ, with one page listed": lambda path: tifffile.imwrite(path, CUBE, imagej=True, truncate=True),
    "OME": lambda path: tifffile.imwrite(path, CUBE, ome=True),
    "a page a stroke": lambda path: page_by_page(path, CUBE, metadata=None),
    "a series an exposure": lambda path: page_by_page(path, ROWS[:, None]),
}


@pytest.mark.parametrize("piece", [2**19, 35, 80])
@pytest.mark.parametrize("saver", TIFFS)
def test_a_tiff_stack_reads_as_its_counts(tmp_path, monkeypatch, saver, piece):
    monkeypatch.setattr("tracker.files.cubes._PIECE_SAMPLES", piece)
    TIFFS[saver](tmp_path / "run.tif")
    assert read(tmp_path / "run.tif") == CUBE.tolist()


def test_a_folder_of_tiffs_is_one_series_and_keeps_no_file_open(tmp_path):
    for n, row in enumerate(ROWS):
        tifffile.imwrite(tmp_path / f"frame{n}.TIF", row[None])
    before = len(os.listdir("/proc/self/fd"))
    assert read(CubeSeries(list_files([tmp_path], SUFFIXES), 1000.0)) == CUBE.tolist()
    assert len(os.listdir("/proc/self/fd")) < before + len(ROWS) / 2


def test_a_name_chooses_among_a_tiffs_series(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        file.write(0 * CUBE, metadata={"Name": "dark"})
        file.write(CUBE, metadata={"Name": "lit"})
    with pytest.raises(InputError, match=r"several arrays that fit: 0 'dark' .* 1 'lit' .*a.tif\[NAME]"):
        read(tmp_path / "a.tif")
    assert read(tmp_path / "a.tif[lit]") == read(tmp_path / "a.tif[1]") == CUBE.tolist()


def test_hdf5_gives_the_array_that_fits_or_asks_which(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("entry/data/frames", data=CUBE.astype(">u2"), chunks=(1, 8, 5), compression="gzip")
        file["entry/time"], file["entry/who"], file["gain"] = np.arange(6.0), ["a", "b"], 2.0
    assert read(tmp_path / "a.h5") == CUBE.tolist()
    (tmp_path / "a.h5.gz").write_bytes(gzip.compress((tmp_path / "a.h5").read_bytes()))
    assert read(tmp_path / "a.h5.gz") == CUBE.tolist()
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["dark"] = 0 * CUBE
    with pytest.raises(InputError, match="several arrays that fit"):
        read(tmp_path / "a.h5")
    for name in ("frames", "entry/data/frames", "/entry/data/frames"):
        assert read(tmp_path / f"a.h5[{name}]") == CUBE.tolist()
    assert read_numbers(tmp_path / "a.h5[time]", 1).T.tolist() == [list(range(6))]
    with pytest.raises(InputError, match=r"no array 'lit'. It has 0 'dark'"):
        read(tmp_path / "a.h5[lit]")


def test_numbered_hdf5_groups_are_read_as_people_count(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for n, row in enumerate(ROWS):
            file[f"shot_{n}/counts"] = row
    assert read(tmp_path / "a.h5") == CUBE.tolist()


@pytest.mark.parametrize("name", ["a.tif", "a.h5"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.tif", np.tile(CUBE, (9, 1, 1)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["counts"] = np.tile(CUBE, (9, 1, 1))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:3000])
    with pytest.raises(InputError, match=f"{name} is.* damaged"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dat", bytes(2996) + b"\x67\x45\x23\x01" + bytes(2000), "Instruments SPE, which is not read: export it as"),
        ("a.SPE", bytes(5000), "Instruments SPE, which is not read: export it as"),
        ("a.sif", b"Andor Technology Multi-Channel File\n65538 1\n", "Andor SIF, which is not read: export it as"),
        ("a.tif", b"II*\0" + bytes(99), "needs tifffile, from the extra `tiff`"),
        ("a.h5", b"\x89HDF\r\n\x1a\n" + bytes(99), "needs h5py, from the extra `hdf5`"),
    ],
)
def test_what_cannot_be_read_says_what_to_do(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setitem(sys.modules, "tifffile", None)
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / name).write_bytes(content)
    for reader in (Cube, lambda path: read_numbers(path, 1)):
        with pytest.raises(InputError, match=message):
            reader(tmp_path / name)

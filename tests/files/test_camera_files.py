"""TIFF stacks and HDF5, as cameras' programs write them."""

import gc
import gzip
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile

from tracker.calibration.pixel_map import measure_cube
from tracker.errors import InputError
from tracker.files.columns import read_numbers
from tracker.files.cube_series import CubeSeries
from tracker.files.cubes import SUFFIXES, Cube
from tracker.files.folders import list_files
from tracker.recording.stored import StoredStrokes

CUBE = (np.arange(6 * 8 * 5).reshape(6, 8, 5) + 40_000).astype("<u2")
ROWS = CUBE.reshape(-1, 5)


def read(source, stroke=(8, 5)):
    source = source if isinstance(source, Cube | CubeSeries) else Cube(source)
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


def save(path, **members):
    with h5py.File(path, "w") as file:
        for name, member in members.items():
            file[name.replace("__", "/")] = member
    return path


def test_hdf5_links_are_followed_and_each_array_counts_once(tmp_path):
    save(tmp_path / "raw.h5", frames=CUBE)
    outside = save(tmp_path / "a.h5", entry__data=h5py.ExternalLink("raw.h5", "/frames"), loop=h5py.SoftLink("/"))
    group = save(tmp_path / "b.h5", scan=h5py.ExternalLink("raw.h5", "/"))
    inside = save(tmp_path / "c.h5", raw__frames=CUBE, plot=h5py.SoftLink("/raw/frames"), dark=0 * CUBE[0, 0, :2])
    for path in (outside, group, inside, tmp_path / "c.h5[plot]", tmp_path / "c.h5[frames]"):
        assert read(path) == CUBE.tolist()


def test_a_broken_link_is_named_and_is_refused_if_it_would_shift_what_follows(tmp_path):
    links = {f"data_{n}": h5py.ExternalLink(f"{n}.h5", "/data") for n in range(3)}
    master = save(tmp_path / "master.h5", **links, note=h5py.SoftLink("/nothing"))
    for reader in (Cube, lambda path: read_numbers(path, 1)):
        with pytest.raises(InputError, match=r"has a link, data_0, to 0\.h5:/data, which is missing"):
            reader(master)
    save(tmp_path / "1.h5", data=ROWS[20:])
    with pytest.raises(InputError, match="data_0"):
        read(master)
    save(tmp_path / "0.h5", data=ROWS[:20])
    cube = Cube(master)
    assert read(cube) == CUBE.tolist()
    assert ["data_2" in note for note in cube.notes if "has a link" in note] == [True]


@pytest.mark.parametrize("absolute", [False, True])
def test_a_virtual_dataset_is_refused_once_a_source_is_gone(tmp_path, absolute):
    (tmp_path / "old").mkdir()
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    for n in range(2):
        source = save(tmp_path / f"old/{n}.h5", data=CUBE[n::2])
        layout[n::2] = h5py.VirtualSource(source if absolute else source.name, "data", (3, 8, 5))
    with h5py.File(tmp_path / "old/all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    folder = (tmp_path / "old").rename(tmp_path / "new")
    assert read(folder / "all.h5") == CUBE.tolist()
    for spoil in (lambda: save(folder / "1.h5", other=CUBE), (folder / "1.h5").unlink):
        gc.collect()  # which closes the files
        spoil()
        for reader in (read, lambda path: read_numbers(path, 1)):
            with pytest.raises(InputError, match=r"virtual dataset, and its source .*1\.h5:/?data is missing"):
                reader(folder / "all.h5")


@pytest.mark.parametrize("codec", ["Blosc", "Bitshuffle", "LZ4"])
def test_a_compressed_dataset_is_read_by_a_process_that_has_not_loaded_its_codec(tmp_path, codec):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        counts = np.tile(CUBE, (50, 1, 1))
        file.create_dataset("data", data=counts, compression=getattr(pytest.importorskip("hdf5plugin"), codec)())
        assert file["data"].id.get_storage_size() < counts.nbytes
    program = "import pathlib, sys; from tracker.files.cubes import Cube; cube = Cube(pathlib.Path(sys.argv[1]))\n"
    program += "cube.fit((8, 5)); print(sum(int(counts.sum()) for _, counts, _ in cube.pieces()))"
    assert int(subprocess.check_output([sys.executable, "-c", program, tmp_path / "a.h5"])) == counts.sum()


def area_detector(path, frames, ids):
    """Its default layout."""
    attributes = {"entry__instrument__NDAttributes__NDArrayUniqueId": np.array(ids, "i4")}
    save(path, entry__instrument__detector__data=frames, **attributes)
    with h5py.File(path, "a") as file:
        file["entry/data/data"] = file["entry/instrument/detector/data"]
    return path


@pytest.mark.parametrize("piece", [2**19, 15])
@pytest.mark.parametrize("saved", ["one file", "three files", "linked files"])
def test_a_frame_that_area_detector_dropped_costs_only_its_own_stroke(tmp_path, monkeypatch, saved, piece):
    monkeypatch.setattr("tracker.files.cubes._PIECE_SAMPLES", piece)
    kept = np.delete(np.arange(48), [11, 31, 32])
    parts = [kept] if saved == "one file" else np.split(kept, [19, 30])
    paths = [area_detector(tmp_path / f"{n}.h5", ROWS[own, None], 901 + own) for n, own in enumerate(parts)]
    links = {f"data_{path.stem}": h5py.ExternalLink(path.name, "/entry/data/data") for path in paths}
    if saved == "three files":
        source = CubeSeries(paths, 1000.0)
    else:
        source = Cube(paths[0] if saved == "one file" else save(tmp_path / "master.h5", **links))
    source.fit((8, 5))
    numbers, counts, _ = map(np.concatenate, zip(*source.pieces(), strict=True))
    assert (numbers.tolist(), counts.tolist()) == ([0, 2, 5], CUBE[[0, 2, 5]].tolist())
    assert any("the camera's numbers skip" in note for note in source.notes)


def test_frame_numbers_of_whole_strokes_and_those_that_say_nothing_or_are_out_of_order(tmp_path):
    cube = Cube(area_detector(tmp_path / "a.h5", CUBE, [4, 5, 7, 8, 9, 20]))
    cube.fit((8, 5))
    assert np.concatenate([numbers for numbers, _, _ in cube.pieces()]).tolist() == [0, 1, 3, 4, 5, 16]
    assert read(area_detector(tmp_path / "b.h5", CUBE, [0] * 6)) == CUBE.tolist()
    with pytest.raises(InputError, match="out of order: 2 follows 3"):
        read(area_detector(tmp_path / "c.h5", CUBE, [1, 3, 2, 4, 5, 6]))
    with pytest.raises(InputError, match="no whole stroke"):
        read(area_detector(tmp_path / "d.h5", ROWS, 2 * np.arange(48)))
    with pytest.raises(InputError, match="a scan needs every one"):
        read_numbers(tmp_path / "d.h5[data]", 5)


@pytest.mark.parametrize("byteorder", "<>")
def test_imagejs_signed_counts_are_shifted_back(tmp_path, byteorder):
    signed = (CUBE.astype(int) - 40_100).astype("i2")
    stored = (signed.astype(int) + 32_768).astype("u2")
    calibration = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, metadata=calibration, byteorder=byteorder)
    assert read(tmp_path / "a.tif") == signed.tolist()


def test_a_colour_image_is_called_one_unless_its_colours_are_the_channels(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 8, 8, 3), "u1"), photometric="rgb")
    for reader in (lambda path: list(StoredStrokes(path, None)), measure_cube):
        with pytest.raises(InputError, match=r"a\.tif is a colour \(RGB\) image"):
            reader(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "b.tif", CUBE[..., :3], photometric="rgb")
    assert read(tmp_path / "b.tif", (8, 3)) == CUBE[..., :3].tolist()

"""Many recordings must read as one."""

import csv
import gc
import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

from recorded import Recorder, read, star, write
from support import SAMPLES, invoke
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.recording.export import export
from tracker.recording.reduction import reduce
from tracker.recording.series import Series
from tracker.recording.stored import StoredStrokes

RELEASED = SAMPLES / "recording-v2.ftr"


def cut(folder, **spans):
    """Parts of the released array's recording, by their strokes."""
    entries = read(RELEASED)
    strokes = [entry for entry in entries if entry["type"] == "stroke"]
    return [write(folder / f"{name}.ftr", [*entries[:2], *strokes[span], entries[-1]]) for name, span in spans.items()]


def numbers(paths):
    stored = StoredStrokes(paths, None)
    return [stroke.number for stroke in stored], stored.notes()


def test_parts_in_any_order_and_with_repeats_give_what_the_whole_does(tmp_path):
    cut(tmp_path, z=slice(50), loss=slice(30, 70), y=slice(50, 90), within=slice(55, 60), a=slice(90, None))
    shutil.copy(tmp_path / "y.ftr", tmp_path / "y (copy).FTR")
    (tmp_path / "._a.ftr").write_bytes(b"\0\5\26\7")
    (tmp_path / "notes.txt").write_text("cloudy")
    assert list(reduce(stored := StoredStrokes(tmp_path, None))) == list(reduce(StoredStrokes(RELEASED, None)))
    assert [note.split(" repeats ")[1][:2] for note in stored.notes()] == ["20", "20", "40", "5 "]
    assert json.loads(invoke("replay", tmp_path, "--json").stdout)["strokes"] == 120
    for name, source in (("parts", tmp_path), ("whole", RELEASED)):
        for suffix in ("csv", "fits"):
            invoke("export", source, tmp_path / f"{name}.{suffix}")
    assert (tmp_path / "parts.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert fits.FITSDiff(tmp_path / "parts.fits", tmp_path / "whole.fits", ignore_hdus=["JOURNAL"]).identical
    assert list(reduce(StoredStrokes(tmp_path / "parts.fits", None))) == list(reduce(StoredStrokes(RELEASED, None)))
    with fits.open(tmp_path / "parts.fits", checksum=True) as hdus, open(tmp_path / "parts.csv") as file:
        assert hdus["STROKES"].data["stroke"].tolist() == [int(row["stroke"]) for row in csv.DictReader(file)]


def test_gaps_empty_files_and_unfinished_ones_are_reported(tmp_path):
    first, last = cut(tmp_path, a=slice(40), b=slice(65, None))
    (tmp_path / "0.ftr").touch()
    write(last, read(last)[:-1])
    found, (empty, unfinished, gap) = numbers(tmp_path)
    assert np.diff(found).tolist() == [1] * 39 + [26] + [1] * 54
    assert "0.ftr is not a recording" in empty
    assert "b.ftr was not closed" in unfinished
    assert gap.endswith(f"and 25 strokes between {first} and {last}")
    for paths, words in ((tmp_path / "0.ftr", "not a recording"), ([first, tmp_path / "c.ftr"], "cannot read")):
        with pytest.raises(InputError, match=words):
            Series(paths)
    (tmp_path / "none").mkdir()
    assert "has no file that ends in .ftr" in invoke("reduce", tmp_path / "none", status=2).stderr


def test_strokes_that_only_overlap_in_time_are_all_kept(tmp_path):
    recorder = Recorder(tmp_path)
    paths = [recorder.expose(40).save("a.ftr"), recorder.wait(-0.02).expose(40).save("b.ftr")]
    found, (note,) = numbers(paths)
    assert found == list(range(80))
    assert note.startswith("overlap of 0.019 s")


def test_files_whose_stamps_are_no_dates_go_by_their_making(tmp_path):
    recorder = Recorder(tmp_path)
    for name, since_boot_ns, created in (("b.ftr", 9 * 10**12, "2026-01-15"), ("a.ftr", 10**9, "2026-01-16")):
        recorder.t_ns = since_boot_ns
        recorder.expose(10).entries[0]["created"] = created
        recorder.save(name)
    assert numbers(tmp_path) == (list(range(20)), [])


def test_a_window_ends_at_a_pause_and_ignores_a_corrupt_stamp(tmp_path):
    recorder = Recorder(tmp_path).expose(10).wait(600)
    began_ns, recorder.t_ns = recorder.t_ns, 0
    recorder.expose(1).t_ns = began_ns
    averages = list(reduce(StoredStrokes(recorder.expose(11).save("a.ftr"), None)))
    assert [average["strokes"] for average in averages] == [11, 11]
    assert averages[1]["t_ns"] == began_ns + 5 * 10**6


def test_recordings_of_other_arrays_are_reduced_together_and_not_tabled_together(tmp_path):
    paths = [SAMPLES / "recording-v1.ftr", RELEASED]
    assert [message.get("baseline") for message in reduce(StoredStrokes(paths, None))][:2] == [None, ["A", "B"]]
    assert "another [array]" in invoke("export", *paths, tmp_path / "a.csv", status=2).stderr


def test_progress_rises_steadily_over_all_the_files(tmp_path):
    series, done = Series(cut(tmp_path, a=slice(40), b=slice(40, 80), c=slice(80, None))), []
    series.on_progress = done.append
    export(series, tmp_path / "a.fits")
    assert np.floor(6 * np.array(done)).tolist() == list(range(6))  # two passes over three files


def test_reduce_takes_a_folder_of_frames_as_it_takes_their_cube(tmp_path):
    invoke("export", SAMPLES / "recording-v1.ftr", tmp_path / "cube.fits")
    np.save(tmp_path / "cube.npy", cube := fits.getdata(tmp_path / "cube.fits")[:5])
    (tmp_path / "frames").mkdir()
    for n, frame in enumerate(cube.reshape(-1, cube.shape[-1])):
        fits.writeto(tmp_path / "frames" / f"frame{n}.fits", frame)
    settings = Series(SAMPLES / "recording-v1.ftr").settings
    ours, theirs = (list(reduce(StoredStrokes(tmp_path / name, settings))) for name in ("frames", "cube.npy"))
    assert ours == theirs
    assert ours[0]["strokes"] == 5


def test_the_trackers_of_past_pointings_do_not_stay_in_memory(tmp_path):
    def alive():
        return sum(type(thing) is Tracker for thing in gc.get_objects())

    recorder = Recorder(tmp_path)
    for name in "abcd":
        recorder.change(star(name)).expose(5)
    gc.collect()
    before = alive()
    assert max(alive() for _ in reduce(StoredStrokes(recorder.save("a.ftr"), None))) == before + 1

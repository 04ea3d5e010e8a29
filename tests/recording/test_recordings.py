import contextlib
import csv
import json
import resource
import shutil
import signal
import threading

import msgpack
import numba
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from forks import Fork
from recorded import read as entries
from sim_camera.processes import to_toml
from support import GUIDE, PATIENCE_S, SAMPLES, ForkingStage, Rig, eventually, frame, invoke
from tracker.config.settings import from_dict
from tracker.errors import InputError
from tracker.recording import recorder
from tracker.recording.export import export
from tracker.recording.file import RecordingFile
from tracker.recording.reader import Recording
from tracker.recording.reduction import reduce
from tracker.recording.replay import replay
from tracker.recording.series import Series
from tracker.recording.stored import StoredStrokes

RELEASED = SAMPLES / "recording-v1.ftr"


def first_average(path, recording):
    average = next(reduce(StoredStrokes(path, Recording(recording).settings)))
    return average["opd_nm"], average["delay_nm"]


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    """A recording begun in mid-run, with no metrology, through darkness, a stall, commands and new optics."""
    folder = tmp_path_factory.mktemp("eventful")
    shutil.copy(SAMPLES / "throughput.csv", folder)
    config = {
        "instrument": {"throughput": [str(folder / "throughput.csv")]},
        "access": {"folders": ["."]},
        "average": {"strokes": 100},
        "detector": {"bias_adu": 50},
        "simulator": {"metrology": False, "dropouts": [[0.9, 0.1]], "dtype": "<u2"},
    }
    with Rig(config) as rig:
        rig.run(600)
        assert "night-1" in rig.commands.start_recording("night-1")["recording"]
        answers = rig.run(500, rows=3)
        with rig.frozen():
            last = [rig.send() for _ in range(20)][-1]
        while answers[-1]["stroke"] != last:
            answers.append(rig.receive())
        (rig.folder / "new.toml").write_text(
            to_toml({"instrument": {"channels": 4}, "detector": {"bias_adu": 50}, "average": {"strokes": 100}})
        )
        for command in (
            lambda: rig.commands.offset(50),
            lambda: rig.commands.set_control(gain=0.3),
            rig.commands.open_loop,
            lambda: rig.commands.search(4000),
            lambda: rig.commands.load_config("new.toml"),
        ):
            command()
            answers += rig.run(100)
        rig.commands.stop_recording()
        shutil.copy(*rig.recordings(), folder / "run.ftr")
    (folder / "throughput.csv").unlink()
    return folder / "run.ftr", answers


def test_replay_reproduces_every_setpoint(eventful):
    path, answers = eventful
    verdict = json.loads(invoke("replay", path, "--json").stdout)
    assert (verdict["strokes"], verdict["identical"], verdict["different"], verdict["unchecked"]) == (
        1020,
        len(answers),
        0,
        0,
    )
    assert [msgpack.unpackb(entry["correction"]) for entry in entries(path) if entry.get("correction")] == answers


def test_replay_notices_a_setpoint_that_differs(eventful, tmp_path):
    altered = entries(eventful[0])
    stroke = altered[100]
    stroke["correction"] = msgpack.packb(msgpack.unpackb(stroke["correction"]) | {"setpoint_nm": 1.0})
    (tmp_path / "altered.ftr").write_bytes(b"".join(map(msgpack.packb, altered)))
    assert "1 different" in invoke("replay", tmp_path / "altered.ftr", status=1).stdout


@pytest.mark.parametrize("library", [np, numba])
def test_replay_with_other_libraries_is_unchecked_and_not_different(eventful, tmp_path, library):
    altered, name = entries(eventful[0]), library.__name__
    altered[100]["correction"] = msgpack.packb(msgpack.unpackb(altered[100]["correction"]) | {"setpoint_nm": 1.0})
    for checkpoint in (entry for entry in altered if entry["type"] == "checkpoint"):
        assert checkpoint["libraries"][name] == library.__version__
        checkpoint["libraries"][name] = "0.1"
    (tmp_path / "old.ftr").write_bytes(b"".join(map(msgpack.packb, altered)))
    done = invoke("replay", tmp_path / "old.ftr")
    assert f"0 setpoints identical, 0 different, {len(eventful[1])} unchecked" in done.stdout
    assert f"recorded with {name} '0.1'" in done.stderr


def test_replay_with_another_configuration_shows_what_it_would_estimate(eventful, tmp_path):
    (tmp_path / "other.toml").write_text(
        to_toml(
            {
                "instrument": {"channels": 4, "dispersion": [0.3, 0, 0]},
                "detector": {"bias_adu": 50},
                "average": {"strokes": 100},
            }
        )
    )
    own, other = (
        json.loads(invoke(*words, "--json").stdout.splitlines()[1])
        for words in (["reduce", eventful[0]], ["replay", eventful[0], "--config", tmp_path / "other.toml"])
    )
    assert own["first_stroke"] == other["first_stroke"] == 700
    assert own["delay_nm"] - other["delay_nm"] == pytest.approx(0.3 * 610 / (2 * np.pi), abs=3)
    assert own["delay_nm"] - own["opd_nm"] == pytest.approx(
        np.mean([answer["setpoint_nm"] for answer in eventful[1][98:198]])
    )


def test_export_to_csv_and_fits_and_reduce_from_fits(eventful, tmp_path):
    path, answers = eventful
    invoke("export", path, tmp_path / "run.csv")
    invoke("export", path, tmp_path / "run.fits")
    assert "never overwritten" in invoke("export", path, tmp_path / "run.csv", status=2).stderr
    with open(tmp_path / "run.csv") as file:
        assert [float(row["setpoint_nm"]) for row in csv.DictReader(file) if row["setpoint_nm"]] == [
            a["setpoint_nm"] for a in answers
        ]
    with fits.open(tmp_path / "run.fits") as hdus:
        hdus.verify("exception")
        assert (hdus[0].header["BUNIT"], hdus["STROKES"].columns["opd_nm"].unit, hdus[0].data.dtype) == (
            "adu",
            "nm",
            np.uint16,
        )
        np.testing.assert_array_equal(hdus[0].data, [stroke.counts.copy() for stroke in StoredStrokes(path, None)])
        assert json.loads(hdus["CONFIG"].data.tobytes())["detector"]["bias_adu"] == 50
        assert np.isnan(hdus["STROKES"].data["delay_line_nm"]).all()
    assert first_average(tmp_path / "run.fits", path) == pytest.approx(first_average(path, path), abs=1e-6)


def test_a_recording_with_metrology_reduces_as_its_fits_exports_do(tmp_path):
    invoke("export", RELEASED, tmp_path / "run.fits")
    for path in (tmp_path / "run.fits", SAMPLES / "export-v1.fits"):
        assert first_average(path, RELEASED) == pytest.approx(first_average(RELEASED, RELEASED), abs=1e-6)


def test_play_sends_a_recordings_frames():
    with ForkingStage(GUIDE, {"control": {"closed": False}, "recording": {"on_start": True}}) as stage:
        tracker = stage.start_tracker()
        assert stage.start("sim_camera", "play", RELEASED).wait(PATIENCE_S) == 0
        (again,) = (stage.folder / "recordings").iterdir()
        eventually(lambda: sum(entry["type"] == "stroke" for entry in Recording(again)) == 120)
        tracker.terminate()
        for old, new in zip(StoredStrokes(RELEASED, None), StoredStrokes(again, None), strict=True):
            assert (old.number, old.delay_line_nm, old.counts.tolist()) == (
                new.number,
                new.delay_line_nm,
                new.counts.tolist(),
            )


def test_files_rotate_and_replay_alone_or_together():
    with Rig({"recording": {"on_start": True, "rotate_mb": 0.1}}) as rig:
        rig.run(2500)
        rig.commands.stop_recording()
        counts = [replay(Recording(path)).identical for path in rig.recordings()]
        together = invoke("replay", rig.folder / "recordings")
        averages = list(reduce(StoredStrokes(rig.recordings(), None)))
    assert [average["first_stroke"] for average in averages] == [0, 1000, 2000]
    assert [average["strokes"] for average in averages[1:]] == [1000, 500]
    assert (together.stdout, together.stderr) == ("2500 strokes: 2500 setpoints identical, 0 different\n", "")
    assert len(counts) == 3
    assert sum(counts) == 2500


def test_the_strokes_before_a_loss_of_lock_are_saved():
    with Rig({"recording": {"lock_loss_s": 1}, "simulator": {"dropouts": [[3.5, 1]]}}) as rig:
        rig.run(3600)
        (path,) = eventually(lambda: "saved the strokes" in rig.log and rig.recordings("lock-loss*"))
        numbers = [stroke.number for stroke in StoredStrokes(path, None)]
        assert 1000 < numbers[0] <= 2500
        assert numbers[-1] >= 3500
        assert replay(Recording(path)).identical == len(numbers)


def test_a_full_disk_costs_only_the_recording_and_is_marked_in_it():
    with Rig({"recording": {"on_start": True}}) as rig:
        unlimited = resource.prlimit(rig.helper_pid, resource.RLIMIT_FSIZE)
        resource.prlimit(rig.helper_pid, resource.RLIMIT_FSIZE, (400_000, unlimited[1]))
        assert rig.run(1500)[-1]["state"] == "tracking"
        status = eventually(lambda: (s := rig.status())["strokes_recorded"] + s["strokes_not_recorded"] == 1500 and s)
        recording = Recording(*rig.recordings())
        assert replay(recording).strokes == status["strokes_recorded"]
        assert recording.missing == status["strokes_not_recorded"] > 500
        assert "the recording is losing strokes (File too large)" in status["problem"]
        assert (status["healthy"], rig.health()[0]) == (False, 503)
        resource.prlimit(rig.helper_pid, resource.RLIMIT_FSIZE, unlimited)
        rig.run(2500)  # the file goes on at a checkpoint, and these come once a second
        rig.commands.stop_recording()
        verdict = replay(recording)
        assert verdict.strokes + recording.missing == 4000
        assert verdict.identical > status["strokes_recorded"] + 300
        assert (verdict.different, recording.complete) == (0, True)


def test_a_slow_disk_is_never_waited_for_and_its_gap_is_marked(tmp_path, monkeypatch):
    disk, put = threading.Event(), RecordingFile._put
    monkeypatch.setattr(RecordingFile, "_put", lambda self, data: disk.wait() and put(self, data))
    monkeypatch.setattr(recorder, "QUEUE_BYTES", 50_000)
    report = {"strokes_recorded": 0, "strokes_not_recorded": 0}
    writer = recorder.Recorder(from_dict(GUIDE, folder=tmp_path), report)
    writer.start()
    writer.add([{"type": "start", "name": None}, entries(RELEASED)[1] | {"memory": {}}], False)
    for number in range(5000):
        writer.add([{"type": "stroke", "frames": [frame(number)], "correction": None}], False)
    assert len(writer._queue) < 200
    disk.set()
    writer.stop()
    recording = Recording(*(tmp_path / "recordings").iterdir())
    assert sum(entry["type"] == "stroke" for entry in recording) == report["strokes_recorded"]
    assert recording.missing == report["strokes_not_recorded"] == 5000 - report["strokes_recorded"] > 4000


def test_a_name_is_never_used_twice(tmp_path):
    files = [RecordingFile(tmp_path, "same", {"number": number}) for number in range(3)]
    assert [entries(file.path) for file in files] == [[{"number": number}] for number in range(3)]


def test_the_released_format_still_opens_whole(tmp_path):
    (average,) = reduce(StoredStrokes(RELEASED, None))
    assert average["strokes"] == export(Series(RELEASED), tmp_path / "out.csv") == 120
    assert average["delay_nm"] == pytest.approx(250, abs=1)
    assert replay(Recording(RELEASED)).strokes == 120


def test_a_file_cut_anywhere_opens_as_far_as_it_goes(tmp_path):
    data, counts = RELEASED.read_bytes(), []
    for cut in range(len(data) - 20_000, len(data), 997):
        (tmp_path / "cut.ftr").write_bytes(data[:cut])
        stored = StoredStrokes(tmp_path / "cut.ftr", None)
        counts.append(sum(1 for _ in stored))
        assert "was not closed" in stored.notes()[0]
    assert counts == sorted(set(counts))
    assert counts[-1] >= 116


@given(
    st.lists(
        st.tuples(st.integers(0, 3000) | st.integers(-40_000, -1), st.binary(min_size=1, max_size=4)),
        min_size=1,
        max_size=3,
    )
)
@settings(max_examples=50)
def test_a_damaged_file_gives_its_strokes_or_a_clear_error(tmp_path_factory, damage):
    data, folder = bytearray(RELEASED.read_bytes()), tmp_path_factory.mktemp("damaged")
    for place, junk in damage:
        data[place % len(data) : place % len(data) + len(junk)] = junk
    (folder / "in.ftr").write_bytes(data)
    with contextlib.suppress(InputError):
        assert export(Series(folder / "in.ftr"), folder / "out.csv") <= 120
    with contextlib.suppress(InputError):
        assert replay(Recording(folder / "in.ftr")).strokes <= 120
    with contextlib.suppress(InputError):
        assert sum(average["strokes"] for average in reduce(StoredStrokes(folder / "in.ftr", None))) <= 120


@pytest.mark.parametrize(("how", "left"), [(signal.SIGKILL, [".part"]), (signal.SIGTERM, [])])
def test_an_export_that_is_killed_leaves_nothing_under_its_name(tmp_path, how, left):
    header, *rest = entries(RELEASED)
    (tmp_path / "long.ftr").write_bytes(msgpack.packb(header) + b"".join(map(msgpack.packb, rest[1:])) * 500)
    (folder := tmp_path / "out").mkdir()
    process = Fork("tracker", ["export", tmp_path / "long.ftr", folder / "a.csv"], *[tmp_path / "log"] * 2)
    eventually(lambda: any(path.stat().st_size for path in folder.iterdir()))
    process.send_signal(how)
    assert process.wait(PATIENCE_S) != 0
    assert [path.suffix for path in folder.iterdir()] == left

"""The daemon, its recording, an export and `tracker.data` must tell of the same night."""

import contextlib
import csv
import gzip
import json
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from nights import Night, furthest_sigmas, labels
from recorded import read, write
from sim_camera.bench.arrays import BINARY
from sim_camera.bench.lockstep import Bench
from sim_camera.bench.stars import observatory
from sim_camera.scene import DRIFT, SKY
from support import SAMPLES, Rig, frame, invoke, next_of
from tracker.config.schema import Instrument
from tracker.data import Recordings
from tracker.errors import InputError
from tracker.protocol.strokes import Stroke
from tracker.recording.reduction import reduce
from tracker.recording.stored import StoredStrokes

SHORT = {"average": {"strokes": 250}}
CHOPPED = {"dropouts": [[0.7 * n, 0.1] for n in range(1, 9)]}
WITH_CUES = SAMPLES / "recording-v2-cues.ftr"


@pytest.fixture(scope="module")
def sixteen():
    return Bench({"instrument": {"channels": 16}}, SHORT)


def reduced(path, given=None):
    return list(reduce(StoredStrokes(path, given)))


def joined(pieces):
    return np.concatenate(list(pieces))


@pytest.mark.parametrize(
    ("snr", "unrecorded", "scene"),
    [
        (30, 0, CHOPPED),
        (100, 0, CHOPPED | {"metrology": False, "start_nm": 9000}),
        (1, 0, {"modes": DRIFT}),
        (10, 0, {"modes": SKY, "speckle": 0.5}),
        (10, 0, {"faults": [{"kind": "counter_glitch", "start_s": 2.1}]}),
        (10, 2610, {"faults": [{"kind": "laser_leak", "start_s": 2.1}]}),
    ],
)
def test_a_recording_gives_the_loops_own_windows(sixteen, tmp_path, snr, unrecorded, scene):
    night = Night(sixteen, flux_e=sixteen.flux(snr), **scene).run(unrecorded).record().run(4000)
    stored = reduced(night.save(tmp_path))
    assert labels(stored) == labels(night.live)
    assert furthest_sigmas(night.live, stored) < 0.2
    assert sum(not average["flags"] for average in stored) >= 4


def test_an_array_on_a_binary_keeps_the_crests_that_the_loop_chose(tmp_path):
    bench = observatory("K", 4)
    night = Night(bench, flux_e=bench.flux(20), star=BINARY, dropouts=[[3.1, 0.1]]).run(2000).record().run(2000)
    stored = reduced(night.save(tmp_path))
    assert labels(stored) == labels(night.live)
    assert furthest_sigmas(night.live, stored) < 0.2


def test_every_route_from_a_real_daemon_gives_its_windows_and_flags(tmp_path):
    faults = [{"kind": "metrology_jump", "start_s": 1.9}]
    with Rig(SHORT, {"simulator": CHOPPED | {"faults": faults}}) as rig:
        telemetry = rig.subscribe("telemetry")
        next_of(telemetry, "status")
        rig.run(410)
        rig.commands.start_recording()
        rig.run(1000, rows=3)
        rig.commands.target("=Vega", 279.2, 38.8)
        rig.run(1000)
        rig.commands.stop_recording()
        live = [next_of(telemetry, "average") for _ in range(10)][2:]
        path = write(tmp_path / "night.ftr", read(*rig.recordings()))
        for name in ("a.fits", "a.csv"):
            invoke("export", path, tmp_path / name)
        (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
        routes = [[path], [tmp_path / "a.fits.gz"], [tmp_path / "a.fits", "--config", rig.config]]
        stored, *others = (list(map(json.loads, invoke("reduce", *r, "--json").stdout.splitlines())) for r in routes)
    assert others == [stored, stored]
    assert "metrology_offset" in live[-1]["flags"]
    assert furthest_sigmas(live, stored) < 0.2
    # The star was named in a lock, between two breaks, which the daemon could not yet know.
    assert [average["target"] for average in live] == [None] * 4 + ["=Vega"] * 4
    assert [[flag for flag in each["flags"] if flag != "between_stars"] for each in stored] == [
        a["flags"] for a in live
    ]
    assert [(a["first_stroke"], a["strokes"]) for a in stored] == [(a["first_stroke"], a["strokes"]) for a in live]

    windows = [(average["first_stroke"], average["strokes"], " ".join(average["flags"])) for average in stored]
    for table in (joined(Recordings(tmp_path / "a.fits").averages()), fits.getdata(tmp_path / "a.fits", "AVERAGES")):
        assert list(zip(table["first_stroke"], table["strokes"], table["flags"], strict=True)) == windows
        np.testing.assert_array_equal(table["delay_nm"], [average["delay_nm"] for average in stored])
    with open(tmp_path / "a.csv") as file:
        used = [(int(row["window"]), row["flags"]) for row in csv.DictReader(file) if row["used"] == "1"]
    assert used == [(first, flags) for first, strokes, flags in windows for _ in range(strokes)]


@pytest.fixture(scope="module")
def jumped(sixteen, tmp_path_factory):
    faults = [{"kind": "metrology_jump", "start_s": 2.4}]
    night = Night(sixteen, flux_e=sixteen.flux(30), faults=faults, **CHOPPED).run(1000).record().run(2000)
    return night.save(tmp_path_factory.mktemp("jumped")), night.live


def test_windows_of_another_length_have_the_same_strokes_and_all_the_flags_that_they_touch(jumped):
    path, live = jumped
    long, short = (joined(Recordings(path).averages(strokes=length)) for length in (1000, 50))
    strokes, delays_nm = (np.array([average[key] for average in live]).reshape(2, 4) for key in ("strokes", "delay_nm"))
    assert (long["first_stroke"].tolist(), long["strokes"].tolist()) == ([1000, 2000], strokes.sum(axis=1).tolist())
    mean_nm = np.average(delays_nm[0], weights=strokes[0])
    assert long["delay_nm"][0] == pytest.approx(mean_nm, abs=2 * long["opd_sigma_nm"][0])
    assert ["metrology_offset" in flags for flags in long["flags"]] == [False, True]
    assert short["first_stroke"].tolist() == list(range(1000, 3000, 50))
    assert ["metrology_offset" in flags for flags in short["flags"]] == [False] * 25 + [True] * 15
    for length in (0, 2.5, "long"):
        with pytest.raises(ValueError, match="strokes must be a whole number"):
            Recordings(path).averages(strokes=length)


def test_other_optics_measure_afresh_in_the_daemons_windows(sixteen, jumped):
    path, live = jumped
    config = sixteen.settings.config.model_copy(update={"instrument": Instrument(channels=16, bad_channels=[3])})
    other = reduced(path, replace(sixteen.settings, config=config))
    assert labels(other) == labels(live)
    assert {average["v2"][3] for average in other} == {None}
    assert [a["delay_nm"] for a in other] == pytest.approx([a["delay_nm"] for a in live], abs=0.5)


def test_a_window_whose_end_was_not_recorded_is_not_called_good(jumped, tmp_path):
    entries = read(jumped[0])
    end = [n for n, entry in enumerate(entries) if entry["type"] == "window"][3]
    gap = {"type": "gap", "strokes": 0, "reason": "a full disk"}
    assert "unproven" not in jumped[1][3]["flags"]
    for rest in ([], [gap, *entries[end + 1 :]]):
        stored = reduced(write(tmp_path / "cut.ftr", entries[:end] + rest))
        assert labels(stored[:3] + stored[4:]) == labels(jumped[1][:3] + jumped[1][4 : len(stored)])
        assert "unproven" in stored[3]["flags"]


def test_a_pause_ends_the_loops_window_as_it_ends_a_recordings(bench):
    tracker, counts = bench(4).tracker(), bench(4).light.mean(0.0, 100.0, 0.9)
    for number, t_s in enumerate([1.8e9, 0, 1.8e9 + 9, 1.8e9 + 20, 1.8e9 + 21, 1.8e9]):
        tracker.step(Stroke(number, counts, t_ns=int(1e9 * t_s)))
    tracker.flush()
    assert [window.first_stroke for window in tracker.windows] == [0, 3, 5]


def test_a_camera_whose_clock_steps_back_loses_no_stroke_and_keeps_its_order():
    midnight, stamps_ms = np.datetime64("2026-01-15", "ns"), np.r_[:1500, -100_000:-98_500] + 200_000
    with Rig({"recording": {"on_start": True, "rotate_mb": 0.1}}) as rig:
        for t_ns in (midnight + stamps_ms.astype("m8[ms]")).astype(np.int64).tolist():
            rig.camera.send(frame(rig.testbed.stroke, rig.testbed.expose().counts, t_ns=t_ns))
            rig.receive()
        rig.commands.stop_recording()
        paths = rig.recordings()
        assert len(paths) >= 2
        write(paths[-1], read(paths[-1])[:-1])  # as if it had not been closed
        night = Recordings(paths[::-1])
        assert joined(night.strokes())["stroke"].tolist() == list(range(3000))
        assert joined(night.averages())["first_stroke"].tolist() == [0, 1000, 1500, 2500]
        for first_ms, end_ms in ((100_100, 200_100), (100_000, 100_200), (101_400, 102_000), (201_000, 202_000)):
            found = joined(night.strokes(*(midnight + np.timedelta64(ms, "ms") for ms in (first_ms, end_ms))))
            assert found["stroke"].tolist() == np.flatnonzero((first_ms <= stamps_ms) & (stamps_ms < end_ms)).tolist()


def test_the_samples_with_cues_open_whole():
    recorded, exported = (reduced(path) for path in (WITH_CUES, SAMPLES / "export-v2-journal.fits"))
    assert recorded == exported
    table = fits.getdata(SAMPLES / "export-v2-journal.fits", "AVERAGES")
    averages = [message for message in recorded if message["type"] == "average"]
    assert [(a["strokes"], " ".join(a["flags"])) for a in averages] == [(row["strokes"], row["flags"]) for row in table]
    assert [average["delay_nm"] for average in averages] == pytest.approx(table["delay_nm"].tolist(), abs=0.1)
    assert "lacks the daemon's flags" in StoredStrokes(SAMPLES / "export-v1.fits", None).notes()[0]


def test_an_export_whose_counts_were_cut_is_refused(tmp_path):
    with fits.open(SAMPLES / "export-v2-journal.fits") as hdus:
        hdus[0].data = hdus[0].data[10:]
        hdus.writeto(tmp_path / "cut.fits")
    assert "other strokes than its JOURNAL" in invoke("reduce", tmp_path / "cut.fits", status=2).stderr


ODD = st.floats() | st.integers(-(2**63), 2**63) | st.binary(max_size=80) | st.lists(st.text(max_size=3), max_size=3)


@given(
    st.sampled_from(["star", "window"]), st.integers(0, 9), ODD, st.integers(0, 215), st.binary(min_size=1, max_size=8)
)
@settings(max_examples=60)
def test_damaged_cues_and_notes_give_windows_or_a_clear_error(tmp_path_factory, kind, key, value, place, junk):
    entries, path = read(WITH_CUES), tmp_path_factory.mktemp("damaged") / "a.ftr"
    note, stroke = (next(entry for entry in entries if entry["type"] == own) for own in (kind, "stroke"))
    if key < len(note):
        note[list(note)[key]] = value
    else:
        stroke["cues"] = (stroke["cues"][:place] + junk + stroke["cues"][place + len(junk) :])[: len(stroke["cues"])]
    path.write_bytes(b"".join(map(msgpack.packb, entries)))
    with contextlib.suppress(InputError):
        assert sum(message["strokes"] for message in reduced(path) if message.get("baseline") == ["A", "B"]) <= 60

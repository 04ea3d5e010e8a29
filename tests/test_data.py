"""The public reader, against the same files read with msgpack alone."""

import json
import re
from datetime import datetime, timedelta, timezone

import msgpack
import numpy as np
import pytest

from recorded import MIDNIGHT_NS, Recorder, read, star
from support import ROOT, SAMPLES, invoke
from tracker.data import Recordings
from tracker.recording import rows


def joined(pieces):
    return np.concatenate(list(pieces))


@pytest.mark.parametrize("version", [1, 2])
def test_released_recordings_open_whole(version):
    night = Recordings(str(path := SAMPLES / f"recording-v{version}.ftr"))
    entries = [entry for entry in read(path) if entry["type"] == "stroke"]
    frames, answers = (
        [msgpack.unpackb(e[key][0] if key == "frames" else e[key]) for e in entries] for key in ("frames", "correction")
    )
    strokes, corrections, counts = map(joined, (night.strokes(), night.corrections(), night.counts()))
    for table in (strokes, corrections, counts):
        assert table["stroke"].tolist() == [frame["stroke"] for frame in frames]
        assert table["time"].astype(np.int64).tolist() == [frame["t_ns"] for frame in frames]
    np.testing.assert_array_equal(strokes["delay_line_nm"].squeeze(), [frame["delay_line_nm"] for frame in frames])
    sent = [np.frombuffer(frame["counts"], frame["dtype"]).reshape(frame["shape"]) for frame in frames]
    np.testing.assert_array_equal(counts["counts_adu"], sent)
    for name, plural in (("setpoint_nm", "setpoints_nm"), ("opd_nm", "opds_nm"), ("snr", "snrs")):
        values = np.array([answer.get(name, answer.get(plural)) for answer in answers], float)
        np.testing.assert_array_equal(corrections[name].squeeze(), values)
    assert set(corrections["state"][-1]) == {"tracking"}

    messages = list(map(json.loads, invoke("reduce", path, "--json").stdout.splitlines()))
    averages, closures = ([m for m in messages if m["type"] == kind] for kind in ("average", "closure"))
    table = joined(night.averages())
    for name in ("first_stroke", "delay_nm", "v2", "phase_sigma_rad"):
        np.testing.assert_array_equal(table[name], np.array([average[name] for average in averages], float))
    assert [flags.split() for flags in table["flags"]] == [average["flags"] for average in averages]
    assert table["baseline"].tolist() == [average.get("baseline", ["", ""]) for average in averages]
    assert np.isnan(table["beam_flux_e"]).all()
    assert [row["phase_rad"].tolist() for piece in night.closures() for row in piece] == [
        c["phase_rad"][0] for c in closures
    ]


@pytest.fixture
def night(tmp_path):
    recorder = Recorder(tmp_path, star("α Cen")).expose(40).change(star("B")).expose(20, 0.4)
    recorder.save("b.ftr")
    recorder.wait(3600).change(star("α Cen"), {"instrument": {"passbands_nm": [[1500, 1500]]}}).expose(20).save("a.ftr")
    return Recordings(tmp_path.glob("*.ftr"))


def test_rows_are_chosen_by_star_and_other_optics_begin_another_piece(night):
    first, second = night.averages(target="α Cen")
    assert (first["first_stroke"].tolist(), second["first_stroke"].tolist()) == ([0, 20], [60])
    np.testing.assert_allclose([*first["wavelength_nm"][0], *second["wavelength_nm"][0]], [2000, 2200, 2400, 1500])
    np.testing.assert_allclose(joined(night.averages(target="B"))["v2"], 0.16, rtol=0.02)
    assert night.warnings[0].startswith("gap of 3600.001 s")
    assert list(night.corrections()) == list(night.closures()) == []
    with pytest.raises(ValueError, match=r"its stars are \['B', 'α Cen'\]"):
        list(night.strokes(target="b"))


def test_rows_are_chosen_by_time_however_it_is_given(night):
    chile = timezone(timedelta(hours=-3))
    for start in (
        "2026-01-15T00:00:00.030",
        datetime(2026, 1, 14, 21, 0, 0, 30_000, chile),
        np.datetime64(MIDNIGHT_NS + 3 * 10**7, "ns"),
    ):
        assert joined(night.strokes(start, "2026-01-15T01:00:00.062Z"))["stroke"].tolist() == list(range(30, 62))
    assert joined(night.strokes("2026-01-15T00:30", np.datetime64("9999")))["stroke"].tolist() == list(range(60, 80))
    assert night.warnings == []  # the first file was not read
    for time in ("tonight", 5, np.datetime64("NaT")):
        with pytest.raises(ValueError, match="time"):
            night.counts(end=time)


def test_pieces_are_bounded_and_two_readings_can_go_side_by_side(night, monkeypatch):
    monkeypatch.setattr(rows, "_PIECE_BYTES", 1000)
    pieces = list(night.counts(end="2026-01-15T00:30"))
    assert max(piece.nbytes for piece in pieces) < 1200
    assert joined(pieces)["stroke"].tolist() == list(range(60))
    assert all(
        (one["stroke"] == other["stroke"]).all() for one, other in zip(night.strokes(), night.strokes(), strict=True)
    )


def test_the_manual_names_every_field_and_its_example_runs(tmp_path, monkeypatch, capsys):
    page, night = (ROOT / "docs/reference/python.md").read_text(), Recordings(SAMPLES / "recording-v2.ftr")
    for method in ("strokes", "corrections", "counts", "averages", "closures"):
        (row,) = (line for line in page.splitlines() if line.startswith(f"| `{method}` |"))
        assert ["time", *re.findall(r"`(\w+)`", row)[1:]] == list(next(getattr(night, method)()).dtype.names)
    (tmp_path / "recordings").mkdir()
    Recorder(tmp_path / "recordings", star("HD 1")).wait(3 * 3600).expose(20, 0.5).save("a.ftr")
    monkeypatch.chdir(tmp_path)
    exec((ROOT / "docs/how-to/record.md").read_text().split("```python")[1].split("```")[0], {})
    assert re.search(r"03:00:00.009.*\[0.2[45].*\n15\d{4}", capsys.readouterr().out)

"""The export of several stars and instruments, from recordings of a fringe in closed form."""

import numpy as np
import pytest
from astropy.io import fits

from recorded import MIDNIGHT_NS, ONE, SITE, Recorder, star
from sim_camera.bench.science import verify
from sim_camera.processes import merged, to_toml
from sim_camera.star import projected_m
from support import SAMPLES, invoke
from tracker.config.settings import from_dict

THREE = {
    "array": {"telescopes": list("ABC")},
    "site": SITE | {"stations_m": {"A": [0, 0, 0], "B": [60, 40, 0], "C": [-20, 70, 0]}},
}
WAVES_M = np.array([2.0e-6, 2.2e-6, 2.4e-6])


def export(folder, *options, status=0):
    """Its tables, and its warnings other than of gaps."""
    (path := folder / "out.oifits").unlink(missing_ok=True)
    said = [
        line
        for line in invoke("export", folder, path, *options, status=status).stderr.splitlines()
        if "gap of" not in line
    ]
    if status:
        assert not path.exists()
        return said[-1]
    pytest.importorskip("pyoifits")
    verify(path)
    with fits.open(path, memmap=False, checksum=True) as hdus:
        return {(hdu.name, hdu.ver): hdu.data for hdu in hdus[1:]} | {"header": hdus[0].header}, said


def rows_of(tables, name, table="OI_VIS2", version=1):
    stars, rows = tables["OI_TARGET", 1], tables[table, version]
    (number,) = stars["TARGET_ID"][stars["TARGET"] == name]
    return rows[rows["TARGET_ID"] == number]


def config_file(folder, sections):
    (folder / "given.toml").write_text(to_toml(sections), "utf-8")
    return "--config", folder / "given.toml"


def test_each_row_has_its_own_star_and_its_own_u_and_v(tmp_path):
    stars = [star("Süd"), star("Sud", ra_deg=30, dec_deg=-40), star("Süd")]
    recorder = Recorder(tmp_path, stars[0]).expose(30)
    recorder.change(stars[1]).expose(30, 0.4).change(stars[2]).expose(20).save("a.ftr")
    for options in ((), config_file(tmp_path, merged(ONE, stars[0]))):  # the daemon's own file names the first star
        tables, said = export(tmp_path, *options)
        rows = tables["OI_VIS2", 1]
        assert (list(tables["OI_TARGET", 1]["TARGET"]), tables["header"]["OBJECT"], said) == (
            ["Sud", "Sud (2)"],
            "MULTI",
            [],
        )
        assert rows["TARGET_ID"].tolist() == [1, 1, 2, 2, 1]
        np.testing.assert_allclose(rows["VIS2DATA"].mean(axis=1), [0.64, 0.64, 0.16, 0.16, 0.64], rtol=0.01)
        truth = [projected_m(from_dict(merged(ONE, stars[n - 1])), MIDNIGHT_NS / 1e9)[0] for n in rows["TARGET_ID"]]
        np.testing.assert_allclose(np.transpose([rows["UCOORD"], rows["VCOORD"]]), truth, atol=0.02)


@pytest.mark.parametrize(("name", "width"), [("Vega", "16A"), ("2MASS J18365633+3847012", "23A")])
def test_text_columns_have_the_standards_width_unless_a_name_needs_more(tmp_path, name, width):
    Recorder(tmp_path, star(name)).expose(20).save("a.ftr")
    stars = export(tmp_path)[0]["OI_TARGET", 1]
    assert (stars["TARGET"][0], stars.columns["TARGET"].format, stars.columns["SPECTYP"].format) == (name, width, "16A")


def test_the_outside_check_still_finds_other_faults(tmp_path):
    Recorder(tmp_path, star("Vega")).expose(20).save("a.ftr")
    export(tmp_path)
    (tmp_path / "out.oifits").write_bytes((tmp_path / "out.oifits").read_bytes().replace(b"'m       '", b"'kg      '"))
    with pytest.raises(ValueError, match="unit must be m"):
        verify(tmp_path / "out.oifits")


def test_a_star_that_was_not_named_is_left_out_or_given_and_a_lone_one_is_renamed_aloud(tmp_path):
    Recorder(tmp_path).expose(40).change(star("Named")).expose(20).save("a.ftr")
    tables, (note,) = export(tmp_path)
    assert (len(tables["OI_VIS2", 1]), "left out 2 windows whose star has no name" in note) == (1, True)
    tables, said = export(tmp_path, *config_file(tmp_path, star("Given")))
    assert ([len(rows_of(tables, name)) for name in ("Given", "Named")], said) == ([2, 1], [])
    Recorder(tmp_path, star("Nmaed")).expose(20).save("a.ftr")
    tables, (note,) = export(tmp_path, *config_file(tmp_path, star("Named")))
    assert (tables["header"]["OBJECT"], "takes the place of the recorded 'Nmaed'" in note) == ("Named", True)
    (recorder := Recorder(tmp_path, star("Commanded")).expose(20)).entries[0]["pointing"] = 1
    recorder.save("a.ftr")
    assert export(tmp_path, *config_file(tmp_path, star("Named")))[0]["header"]["OBJECT"] == "Commanded"


def test_other_optics_are_another_instrument_with_calibrators_of_its_own(tmp_path):
    narrow = {"instrument": {"passbands_nm": [[1600, 1600], [1500, 1500]]}}
    recorder = Recorder(tmp_path, star("Cal", 0)).expose(20).change(star("Sci"), narrow).expose(20, [0.3, 0.5])
    recorder.change(ONE, {"detector": {"read_noise_e": 1.01}}).expose(20, 0.4).change(star("Cal", 0)).expose(20).save(
        "a.ftr"
    )
    tables, _ = export(tmp_path)
    np.testing.assert_allclose(tables["OI_WAVELENGTH", 2]["EFF_WAVE"], [1.5e-6, 1.6e-6], rtol=1e-6)
    np.testing.assert_allclose(tables["OI_VIS2", 2]["VIS2DATA"], [[0.25, 0.09]], rtol=0.02)
    assert (len(tables["OI_VIS2", 1]), ("OI_VIS2", 3) in tables, ("OI_ARRAY", 2) in tables) == (3, False, False)
    tables, (note,) = export(tmp_path, "--calibrated")
    np.testing.assert_allclose(rows_of(tables, "Sci")["VIS2DATA"], 0.25, rtol=0.02)
    assert tables["OI_VIS2", 2]["FLAG"].all()
    assert "has no calibrator with the same optics" in note


def disc(diameter_mas, uv_m):
    """By its series."""
    x = np.pi**2 / 648e6 * diameter_mas * np.hypot(*uv_m.T)[:, None] / WAVES_M
    return 1 - x**2 / 8 + x**4 / 192 - x**6 / 9216


def night(folder, visits):
    """The contrast falls steadily, and the instrument has phases of its own."""
    recorder, own_phases = Recorder(folder, THREE), np.array([[0.3, 0.1, 0.2], [0, 0, 0], [0.1, 0.1, 0.3]])
    for n, target in enumerate(visits):
        uv_m = projected_m(from_dict(merged(ONE, THREE, target)), recorder.t_ns / 1e9)
        seen = (
            disc(target["target"]["diameter_mas"], uv_m)
            if "diameter_mas" in target["target"]
            else [[0.5j], [0.6], [0.7]]
        )
        recorder.change(target).expose(60, (0.9 - 0.002 * n) * np.exp(1j * own_phases) * seen).save(f"{n}.ftr")
        recorder.wait(1200)


def test_calibrators_take_out_a_drifting_contrast_and_the_instruments_phases(tmp_path):
    night(
        tmp_path,
        [star("Small", 0.5), star("$\\bad$"), star("Large", 2, ra_deg=90), star("$\\bad$"), star("Small", 0.5)],
    )
    for options, count in (((), 18), (("--average", "--plot", tmp_path / "transfer.png"), 6)):
        tables, said = export(tmp_path, "--calibrated", *options)
        v2, t3, vis = (rows_of(tables, "$\\bad$", table) for table in ("OI_VIS2", "OI_T3", "OI_VIS"))
        pulls = (v2["VIS2DATA"] - np.resize([0.25, 0.36, 0.49], count)[:, None]) / v2["VIS2ERR"]
        assert (said, v2["FLAG"].any(), list(tables["OI_TARGET", 1]["CATEGORY"])) == ([], False, ["CAL", "SCI", "CAL"])
        assert np.abs(pulls).max() < 4
        assert v2["VIS2ERR"].max() < 0.003
        np.testing.assert_allclose(t3["T3PHI"], 90, atol=0.5)
        np.testing.assert_allclose(vis["VISPHI"], 0, atol=0.5)
        np.testing.assert_allclose(vis["VISAMP"] ** 2, v2["VIS2DATA"])
    np.testing.assert_allclose(v2["INT_TIME"], 0.06)
    assert (tmp_path / "transfer.png").read_bytes().startswith(b"\x89PNG")
    unsure = rows_of(export(tmp_path, "--calibrated", "--average", "--calibrator", "Large=2+-0.2")[0], "$\\bad$")
    assert (unsure["VIS2ERR"] > 3 * v2["VIS2ERR"]).all()
    assert len(export(tmp_path, "--average", "--longest-s", 0.03)[0]["OI_T3", 1]) == 10


def test_it_says_which_side_has_no_calibrator_and_refuses_with_none(tmp_path):
    night(tmp_path, [star("Early"), star("Cal", 1), star("Late")])
    alone, early, late = export(tmp_path, "--calibrated")[1]
    assert "the only point" in alone
    assert "'Early' at 2026-01-15T00:00:00 has no calibrator before it, so" in early
    assert "'Late' at 2026-01-15T00:40:00 has no calibrator after it, so" in late
    for option, words in (
        ("Cal=none", "has no calibrator among its stars"),
        ("Cal=40", "too well resolved"),
        ("cal=1", "the recordings' stars are ['Early', 'Cal', 'Late']"),
        ("Cal=1,5", "must be NAME=MAS"),
    ):
        assert words in export(tmp_path, "--calibrated", "--calibrator", option, status=2)
    assert "need an .oifits" in invoke("export", tmp_path, tmp_path / "a.csv", "--calibrated", status=2).stderr


@pytest.mark.parametrize("t_ns", [0, 86_400 * 10**9, MIDNIGHT_NS // 1000])
@pytest.mark.parametrize("sound_strokes", [0, 30])
def test_a_time_that_is_no_date_is_refused(tmp_path, t_ns, sound_strokes):
    recorder = Recorder(tmp_path, star("A")).expose(sound_strokes)
    recorder.t_ns = t_ns
    recorder.expose(40).save("a.ftr")
    assert "counts from boot" in export(tmp_path, status=2)


def test_a_star_below_the_horizon_and_a_clock_in_local_time_are_warned_of(tmp_path):
    recorder = Recorder(tmp_path, star("Up", ra_deg=45, dec_deg=60)).expose(20)  # 5° high, on the meridian
    recorder.change(star("Down", ra_deg=45, dec_deg=70)).expose(40).entries[0]["created"] = "2026-01-15T03:00:00+00:00"
    recorder.save("a.ftr")
    clock, horizon = export(tmp_path)[1]
    assert "is not UTC" in clock
    assert "'Down' is below the horizon at 2 of its times" in horizon


def test_a_released_recording_is_exported_once_its_site_is_given(tmp_path):
    (tmp_path / "a.ftr").write_bytes((SAMPLES / "recording-v1.ftr").read_bytes())
    assert "site.latitude_deg, site.longitude_deg, site.diameter_m, target.name" in export(tmp_path, status=2)
    assert "lacks target.name, target.ra_deg" in export(
        tmp_path, *config_file(tmp_path, {"site": ONE["site"]}), status=2
    )
    tables, _ = export(tmp_path, *config_file(tmp_path, {"site": ONE["site"]} | star("A")))
    np.testing.assert_allclose(tables["OI_VIS2", 1]["VIS2DATA"], 0.81, rtol=0.03)

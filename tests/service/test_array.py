"""A binary star through a real daemon, a recording and OIFITS."""

import csv
import shutil
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from astropy.io import fits

from sim_camera.processes import to_toml
from sim_camera.scene import DRIFT, shipped_path
from sim_camera.star import projected_m
from support import PATIENCE_S, SAMPLES, Rig, eventually, invoke, next_of
from tracker.client import Corrections, Silence
from tracker.config.settings import from_dict, load, read_toml
from tracker.errors import InputError
from tracker.optics.model import build_models
from tracker.recording.export import export
from tracker.recording.oifits import write_oifits
from tracker.recording.reader import Recording
from tracker.recording.reduction import reduce
from tracker.recording.replay import replay
from tracker.recording.sky import Sky, mjd
from tracker.recording.stored import StoredStrokes
from tracker.service.state_file import read_state

ARRAY = read_toml(shipped_path("array"))
NOON_S = 1_800_014_400
STAR = ARRAY["simulator"]["star"]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("array")
    own = {"average": {"strokes": 250}, "control": {"state_file": "state.json"}, "simulator": {"modes": DRIFT}}
    clock = SimpleNamespace(time=lambda: NOON_S, time_ns=lambda: int(1e9 * NOON_S))  # it sets the baselines
    with (
        mock.patch("sim_camera.star.time", clock),
        mock.patch("sim_camera.publisher.time", clock),
        Rig(ARRAY, own) as rig,
        Corrections(rig.endpoints["corrections"], telescope="C") as line,
        Corrections(rig.endpoints["corrections"]) as single,
    ):
        telemetry = rig.subscribe("telemetry")
        rig.commands.start_recording()
        seen = {"answer": rig.run(2500)[-1], "closure": next_of(telemetry, "closure"), "status": rig.status()}
        seen["own"] = eventually(lambda: (own := line.newest(PATIENCE_S)).stroke == 2499 and own)
        with pytest.raises(Silence, match="set telescope"):
            single.newest(0.01)
        rig.commands.stop_recording()
        eventually(lambda: read_state(rig.folder / "state.json", list("ABCD")) == seen["answer"]["setpoints_nm"])
        with rig.streaming():  # the SNR is nil while the camera is silent
            seen["metrics"] = (
                rig.metric("fringe_telescope_tracking", telescope="D"),
                eventually(lambda: rig.metric("fringe_pair_snr", pair="A-B")),
            )
        invoke("ctl", "open", "--telescope", "B", "--config", rig.config)
        seen["states"] = rig.run(1)[0]["states"]
        shutil.copy(*rig.recordings(), folder / "run.ftr")
    return folder / "run.ftr", seen


def test_the_daemon_serves_each_telescope_and_the_recording_replays(night):
    path, seen = night
    answer, own = seen["answer"], seen["own"]
    assert answer["state"] == "tracking"
    assert "setpoint_nm" not in answer
    assert (own.setpoint_nm, list(own.forecast_nm)) == (answer["setpoints_nm"][2], answer["forecasts_nm"][2])
    assert seen["status"]["warnings"] == []
    assert np.shape(seen["closure"]["phase_rad"]) == (4, 6)
    assert seen["metrics"][0] == 1
    assert seen["metrics"][1] > 5
    assert seen["states"] == ["tracking", "open", "tracking", "tracking"]
    verdict = replay(Recording(path))
    assert (verdict.identical, verdict.different) == (2500, 0)


def test_pyoifits_verifies_the_export_and_pmoired_finds_the_companion(night, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    pyoifits, pmoired = map(pytest.importorskip, ("pyoifits", "pmoired"))
    path = tmp_path / "star.oifits"
    assert "10 windows" in invoke("export", night[0], path).stdout
    with pyoifits.open(path) as opened:
        opened.verify("exception")
    flags = fits.getdata(path, "OI_VIS2")["FLAG"]
    assert flags[:6].all()  # the search
    assert not flags[-6:].any()

    def fitted(sign):
        data = pmoired.OI(str(path), verbose=False)
        data.setupFit({"obs": ["T3PHI", "V2"]})
        east, north = sign * np.array(STAR["companion_mas"]) + 0.2
        guess = {"a,ud": 0.0, "a,f": 1.0, "b,ud": 0.0, "b,f": 0.1, "b,x": east, "b,y": north, "halo,f": 0.1}
        data.doFit(guess, fitOnly=["b,f", "b,x", "b,y", "halo,f"], prior=[("b,f", "<", 1), ("b,f", ">", 0)], verbose=0)
        return data.bestfit

    right, mirrored = fitted(1), fitted(-1)
    for key, truth in zip(("b,f", "b,x", "b,y"), (STAR["companion"], *STAR["companion_mas"]), strict=True):
        assert right["best"][key] == pytest.approx(truth, abs=4 * right["uncer"][key])
    assert right["chi2"] < 1.5
    assert mirrored["chi2"] > 3 * right["chi2"]


def test_the_export_and_the_simulator_project_the_baselines_alike():
    settings, now_s = load(shipped_path("array")), 1.8e9
    sky = Sky(settings.config, "")
    ours = [sky.uv_m(mjd(int(now_s * 1e9)), *pair) for pair in settings.config.pairs]
    np.testing.assert_allclose(ours, projected_m(settings, now_s), atol=0.02)


def test_one_baseline_is_exported_once_its_site_is_given(tmp_path):
    released, path = SAMPLES / "recording-v1.ftr", tmp_path / "one.oifits"
    with pytest.raises(InputError, match=r"site.latitude_deg.*target.ra_deg.*two stations"):
        write_oifits(released, path, None)
    site = ARRAY["site"] | {"name": "Süd", "stations_m": {"N": [0, 0, 0], "S": [0, -30, 0]}}
    (tmp_path / "site.toml").write_text(to_toml({"site": site, "target": ARRAY["target"]}), "utf-8")
    write_oifits(released, path, load(tmp_path / "site.toml").config)
    with pytest.importorskip("pyoifits").open(path) as opened:
        opened.verify("exception")
    averages = list(reduce(StoredStrokes(released, None)))
    assert fits.getdata(path, "OI_VIS2")["VIS2DATA"][-1].tolist() == averages[-1]["v2"]


def test_the_samples_of_the_array_formats_open(tmp_path):
    assert read_state(SAMPLES / "state-v2.json", ["C", "A", "B"]) == [-250.0, 1500.5, 0.0]
    three = {
        "array": {"telescopes": ["A", "B", "C"]},
        "instrument": {"channels": 4},
        "detector": {"dark": "dark-v2.npz"},
    }
    for model in build_models(from_dict(three, folder=SAMPLES)):
        np.testing.assert_allclose([model.camera.bias_adu / 100, model.camera.read_variance / 9], 1, rtol=0.08)
    recording = SAMPLES / "recording-v2.ftr"
    assert export(Recording(recording), tmp_path / "a.csv") == export(Recording(recording), tmp_path / "a.fits") == 120
    with open(tmp_path / "a.csv") as file:
        assert list(csv.DictReader(file))[-1]["state_B"] == "tracking"
    settings = Recording(recording).settings
    ours, theirs = (list(reduce(StoredStrokes(path, settings))) for path in (recording, tmp_path / "a.fits"))
    assert [message["type"] for message in ours[-4:]] == ["average"] * 3 + ["closure"]
    assert ours[-2]["delay_nm"] == theirs[-2]["delay_nm"] == pytest.approx(-700, abs=2)

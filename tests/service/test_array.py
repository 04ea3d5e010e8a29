"""A binary star through a real daemon and a recording."""

import csv
import shutil
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from astropy.io import fits

from sim_camera.scene import DRIFT, shipped_path
from support import PATIENCE_S, SAMPLES, Rig, eventually, invoke, next_of
from tracker.client import Corrections, Silence
from tracker.config.settings import from_dict, read_toml
from tracker.optics.model import build_models
from tracker.recording.export import export
from tracker.recording.reader import Recording
from tracker.recording.reduction import reduce
from tracker.recording.replay import replay
from tracker.recording.series import Series
from tracker.recording.stored import StoredStrokes
from tracker.service.state_file import read_state

ARRAY = read_toml(shipped_path("array"))
NOON_S = 1_800_014_400


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("array")
    own = {"average": {"strokes": 250}, "control": {"state_file": "state.json"}, "simulator": {"modes": DRIFT}}
    clock = SimpleNamespace(time=lambda: NOON_S, time_ns=lambda: int(1e9 * NOON_S))  # it sets the baselines
    with (
        mock.patch("sim_camera.testbed.time", clock),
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
        resting_nm = [forecast_nm[-1] for forecast_nm in seen["answer"]["forecasts_nm"]]
        eventually(lambda: [*read_state(rig.folder / "state.json", []).setpoints_nm.values()] == resting_nm)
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


def test_the_search_is_flagged_in_the_export(night, tmp_path):
    assert "10 windows" in invoke("export", night[0], tmp_path / "star.oifits").stdout
    flags = fits.getdata(tmp_path / "star.oifits", "OI_VIS2")["FLAG"]
    assert flags[:6].all()
    assert not flags[-6:].any()


def test_the_samples_of_the_array_formats_open(tmp_path):
    assert read_state(SAMPLES / "state-v2.json", []).setpoints_nm == {"A": 1500.5, "B": 0.0, "C": -250.0}
    three = {
        "array": {"telescopes": ["A", "B", "C"]},
        "instrument": {"channels": 4},
        "detector": {"dark": "dark-v2.npz"},
    }
    for model in build_models(from_dict(three, folder=SAMPLES)):
        np.testing.assert_allclose([model.camera.bias_adu / 100, model.camera.read_variance / 9], 1, rtol=0.08)
    recording = SAMPLES / "recording-v2.ftr"
    assert export(Series(recording), tmp_path / "a.csv") == export(Series(recording), tmp_path / "a.fits") == 120
    with open(tmp_path / "a.csv") as file:
        assert list(csv.DictReader(file))[-1]["state_B"] == "tracking"
    settings = Recording(recording).settings
    ours, theirs = (list(reduce(StoredStrokes(path, settings))) for path in (recording, tmp_path / "a.fits"))
    assert [message["type"] for message in ours[-4:]] == ["average"] * 3 + ["closure"]
    assert ours[-2]["delay_nm"] == theirs[-2]["delay_nm"] == pytest.approx(-700, abs=2)

import json
import os
import shutil
import stat

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_camera.processes import to_toml
from support import GUIDE, PATIENCE_S, SAMPLES, ForkingStage, Rig, cli, eventually, frame, invoke
from tracker.client import ClientKeys, Commands, Corrections, Refused, Silence, Telemetry
from tracker.protocol.keys import make_keys
from tracker.service.requests import COMMANDS


@pytest.fixture(scope="module")
def rig():
    """Shared by tests that only send what must be refused."""
    with Rig({"access": {"folders": ["allowed"]}, "simulator": {"start_nm": 700, "modes": []}}) as rig:
        (rig.folder / "allowed").mkdir()
        (rig.folder / "allowed/link.toml").symlink_to(rig.config)
        shutil.copy(SAMPLES / "scan-v1.npz", rig.folder / "allowed")
        for name, text in {
            "bad": "[modulation]\nbins = 1",
            "blind": "[modulation]\nstroke_nm = 0.1",
            "moved": "[recording]\nfolder = '/tmp'",
            "reaches": "[instrument]\nthroughput = ['../tracker.toml']",
        }.items():
            (rig.folder / f"allowed/{name}.toml").write_text(text)
        rig.run(100)
        yield rig


def test_open_close_search_offset_and_set_through_ctl():
    with Rig({"simulator": {"modes": [], "start_nm": 300}}) as rig:

        def ctl(*words):
            return json.loads(invoke("ctl", *words, "--config", rig.config, "--json", "--timeout", PATIENCE_S).stdout)

        held_nm = rig.run(100)[-1]["setpoint_nm"]
        assert ctl("open")["state"] == "open"
        assert {(answer["state"], answer["setpoint_nm"]) for answer in rig.run(20)} == {("open", held_nm)}
        assert ctl("close")["state"] == "searching"
        assert ctl("offset", "-150")["offset_nm"] == -150
        rig.run(300)
        assert np.mean(rig.truth[-100:]) == pytest.approx(-150, abs=2)
        assert ctl("set", "kind=integrator", "max_step_nm=200")["control"]["max_step_nm"] == 200
        ctl("search", "-6000")
        setpoints = [answer["setpoint_nm"] for answer in rig.run(600)]
        assert -6000 in setpoints
        assert np.abs(np.diff(setpoints)).max() == pytest.approx(200)
        assert "tracking" in cli("ctl", "status", "--config", rig.config).stdout
        assert all(f"command {name}" in rig.log for name in ("open", "close", "offset offset_nm=-150", "set", "search"))


def test_a_new_configuration_and_calibration_take_effect_with_no_loss_of_lock():
    with Rig(
        {"access": {"folders": ["."]}, "simulator": {"modes": []}, "instrument": {"dispersion": [0.0, 0, 0]}}
    ) as rig:
        rig.run(100)
        (rig.folder / "new.toml").write_text(to_toml({"instrument": {"channels": 4, "dispersion": [0.5, 0, 0]}}))
        rig.commands.load_config("new.toml")
        assert {answer["state"] for answer in rig.run(200)} == {"tracking"}
        assert np.mean(rig.truth[-100:]) == pytest.approx(0.5 * 610 / (2 * np.pi), abs=6)
        cli("scan", rig.folder / "scan.npy", "--config", rig.config, "--samples", 1000, command="fringe-sim")
        invoke(
            "calibrate",
            "scan",
            rig.folder / "scan.npy",
            "--step-nm",
            50,
            "--config",
            rig.config,
            "--output",
            rig.folder / "scan.npz",
        )
        rig.commands.load_calibration("scan.npz")
        assert {answer["state"] for answer in rig.run(200)} == {"tracking"}
        assert abs(np.mean(rig.truth[-100:])) < 15


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("launch", {}, "command must be one of"),
        ("offset", {}, "offset_nm is required"),
        ("offset", {"offset_nm": float("nan")}, "offset_nm must be a number"),
        ("offset", {"offset_nm": 1e5}, "must be within"),
        ("search", {"from_nm": 1e6}, "within control.limit_nm"),
        ("set", {"control": {"gain": 0.2, "delay_strokes": 0}}, "control.delay_strokes must be an integer ≥ 1"),
        ("set", {"control": {"gain": 0.2, "limit_nm": 100}}, "must cover the present setpoint"),
        ("set", {"control": {"state_file": "/tmp/x"}}, "can be set are"),
        ("load", {"config": "tracker.toml"}, "not under access.folders"),
        ("load", {"config": "allowed/../tracker.toml"}, "not under access.folders"),
        ("load", {"config": "allowed/link.toml"}, "not under access.folders"),
        ("load", {"config": "allowed/reaches.toml"}, "not under access.folders"),
        ("load", {"config": "allowed/moved.toml"}, "needs a restart"),
        ("load", {"config": "allowed/bad.toml"}, "modulation.bins"),
        ("load", {"config": "allowed/blind.toml"}, "cannot measure phase"),
        ("load", {"calibration": "allowed/scan-v1.npz"}, "has 2 channels"),
        ("record", {"action": "start", "name": "../out"}, "a recording's name"),
        ("target", {"name": "Vega", "ra_deg": 279.2}, "dec_deg is required"),
        ("target", {"name": "Vega", "ra_deg": 279.2, "dec_deg": 138.8}, "target.dec_deg"),
        ("target", {"name": "Vega", "ra_deg": 279.2, "dec_deg": 38.8, "diameter_mas": -1}, "target.diameter_mas"),
        ("record", {"action": "stop"}, "no recording is running"),
        ("status", {"padding": bytes(100_000)}, "at most 65536 bytes"),
    ],
)
def test_a_refused_command_says_why_and_alters_nothing(rig, name, arguments, message):
    before = rig.status()
    with pytest.raises(Refused, match=message):
        rig.commands.request(name, **arguments)
    assert rig.run(3)[-1]["state"] == "tracking"
    after = rig.status()
    assert all(after[key] == before[key] for key in ("control", "offset_nm", "recording", "target"))


JUNK = (
    st.none()
    | st.booleans()
    | st.text(max_size=9)
    | st.binary(max_size=5)
    | st.lists(st.integers(-9, 9), max_size=2)
    | st.dictionaries(st.text(max_size=4), st.floats(), max_size=1)
)
REQUESTS = st.fixed_dictionaries(
    {"command": st.sampled_from(sorted(set(COMMANDS) - {"open", "close", "search"})) | JUNK},
    optional=dict.fromkeys(("offset_nm", "control", "config", "calibration", "action", "name"), JUNK),
)


@given(st.lists(st.binary(max_size=40) | REQUESTS.map(msgpack.packb), min_size=1, max_size=2))
@settings(max_examples=400)
def test_any_request_gets_a_reply(rig, parts):
    with rig.context.socket(zmq.REQ) as requester:
        requester.rcvtimeo = 1000 * PATIENCE_S
        requester.connect(rig.endpoints["commands"])
        requester.send_multipart(parts)
        reply = msgpack.unpackb(requester.recv())
    assert reply["state"] == "tracking" if reply["ok"] else "internal" not in reply["error"]


def test_ctl_says_when_no_daemon_answers():
    with ForkingStage() as stage:
        assert "no daemon answered" in cli("ctl", "status", "--config", stage.config, "--timeout", 0.2, status=1).stderr


def test_curve_admits_listed_keys_and_turns_others_away(tmp_path):
    cli("keygen", tmp_path / "listed/operator")
    assert stat.S_IMODE((tmp_path / "listed/operator.key_secret").stat().st_mode) == 0o600
    for name in ("listed/tracker", "listed/camera", "stranger"):
        make_keys(tmp_path / name)
    listed = tmp_path / "listed"
    access = {
        "secret_key": f"{listed}/tracker.key_secret",
        "clients": str(listed),
        "camera_key": f"{listed}/camera.key",
    }
    camera = {
        "secret_key": f"{listed}/camera.key_secret",
        "clients": str(listed),
        "tracker_key": f"{listed}/tracker.key",
        "start_nm": 3000,
    }
    operator, stranger = (
        ClientKeys.load(tmp_path / f"{name}.key_secret", listed / "tracker.key")
        for name in ("listed/operator", "stranger")
    )
    with ForkingStage(GUIDE, {"access": access, "simulator": camera}) as stage:
        stage.start("tracker", "run")
        stage.start("sim_camera", "run", "--seconds", 100)
        ends = stage.endpoints
        with (
            Commands(ends["commands"], keys=operator) as commands,
            Corrections(ends["corrections"], keys=operator) as corrections,
        ):
            assert eventually(lambda: corrections.newest().state == "tracking")
            for keys in (stranger, None):
                with (
                    Commands(ends["commands"], keys=keys, timeout_s=0.4) as a,
                    Corrections(ends["corrections"], keys=keys) as b,
                    Telemetry(ends["telemetry"], keys=keys) as c,
                ):
                    for attempt in (a.open_loop, b.newest, lambda c=c: c.receive(0.3)):
                        with pytest.raises(Silence):
                            attempt()
            assert commands.status()["state"] != "open"
        with Telemetry(ends["telemetry"], keys=operator) as telemetry:
            assert telemetry.receive(PATIENCE_S)["v"] == 1
        assert "open" in cli("ctl", "open", "--config", stage.config).stdout


def test_a_pixel_map_that_comes_late_needs_no_new_kernel():
    """A fresh process, since a fork has every kernel already. `Rig` fails if the loop waits for one."""
    with Rig({"access": {"folders": ["."]}, "control": {"closed": False}}, env=os.environ) as rig:
        rig.run(10)
        np.save(rig.folder / "map.npy", np.tile(np.arange(4), (2, 1)))
        mapped = {"instrument": {"channels": 4}, "detector": {"pixel_map": "map.npy"}}
        (rig.folder / "new.toml").write_text(to_toml(mapped))
        rig.commands.load_config("new.toml")
        for stroke in range(10, 20):
            rig.camera.send(frame(stroke, np.full((8, 2, 4), 70, "<u2")))
            assert rig.receive()["stroke"] == stroke
        eventually(lambda: rig.commands.status()["stroke"] == 19)

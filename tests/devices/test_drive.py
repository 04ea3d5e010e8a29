"""`fringe-tracker drive` as a process, against controllers that remember what they were sent."""

import time
from contextlib import closing, contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from sim_camera.bench.lockstep import rms
from sim_camera.publisher import pack_frame
from sim_camera.scene import DRIFT
from stand_ins import Ioc, TextController
from support import PATIENCE_S, ForkingStage, Rig, cli, eventually
from tracker.data import Recordings
from tracker.protocol import wire

# A stage in µm, behind a mirror, whose position falls as the setpoint rises.
LINE = {"unit_nm": 1000, "sign": -1, "zero": 40.0, "range": [-20, 100], "max_step_nm": 1000}
STROKE_HZ = 200


def path_nm(position):
    return -2000 * (position - 40.0)


@pytest.fixture
def epics(monkeypatch):
    pytest.importorskip("caproto")
    for name, value in Ioc.environment().items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize(("kind", "streams"), [("epics", ()), ("text", ("setpoints", "metrology"))])
def test_the_loop_closes_through_the_controller(request, tmp_path, kind, streams):
    """The light is that of where the controller stands. The camera waits for each move, so none is late."""
    request.getfixturevalue("epics") if kind == "epics" else pytest.importorskip("serial")
    controller = (Ioc if kind == "epics" else TextController)(start=39.0)
    config = {
        "modulation": {"stroke_hz": STROKE_HZ},
        "control": {"delay_strokes": 1},
        "simulator": {"flux_e": 400, "modes": DRIFT, "start_nm": 4000.0, "within_stroke": False},
        "recording": {"on_start": True},
        "drive": LINE | controller.keys,
        "endpoints": {} if streams else {"metrology": f"ipc://{tmp_path}/metrology"},
    }
    with closing(controller), Rig(config, streams=streams) as rig:
        drive, sent, exposures = rig.start("tracker", "drive"), controller.sent["X"], []
        eventually(lambda: rig.check(drive) or "a setpoint of 2000 nm" in rig.output(drive))
        time.sleep(0.3)  # for the daemon and the drive to find each other
        for _ in range(150):
            rig.testbed.delay_lines[0].command(rig.testbed.stroke - 1, path_nm(sent[-1]))
            exposures.append(exposure := rig.testbed.expose())
            moves = len(sent)
            rig.camera.send(pack_frame(exposure.stroke, 0, exposure.counts, None))
            answer, deadline_s = msgpack.unpackb(rig.corrections.recv()), time.monotonic() + 1.0
            while len(sent) == moves and time.monotonic() < deadline_s:
                time.sleep(2e-4)
            time.sleep(0.8 / STROKE_HZ)
        assert answer["state"] == "tracking"
        assert rms([exposure.opd_nm for exposure in exposures[-20:]]) < 100
        assert np.abs(np.diff(path_nm(np.array(sent)))).max() <= 1000.01
        drive.terminate()
        assert (drive.wait(PATIENCE_S), path_nm(sent[-1])) == (0, pytest.approx(answer["setpoint_nm"], abs=0.01))
        assert "moves a second" in rig.output(drive)
        rig.commands.stop_recording()
        read_nm = np.concatenate(list(Recordings(rig.recordings()).strokes()))["delay_line_nm"][:, 0]
    came = ~np.isnan(read_nm)
    assert came.any()
    assert np.median(np.abs(read_nm - [exposure.delay_line_nm for exposure in exposures])[came]) < 0.01


@contextmanager
def driven(keys, **sections):
    """A drive, and a function that sends it a correction."""
    config = {"drive": LINE | keys, "modulation": {"stroke_hz": STROKE_HZ}, **sections}
    with ForkingStage(config, transport="ipc") as stage, zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind(stage.endpoints["corrections"])
        drive = stage.start("tracker", "drive")
        eventually(lambda: stage.check(drive) or "stands at" in stage.output(drive))
        assert socket.poll(1000 * PATIENCE_S)

        def send(setpoint_nm, **more):
            socket.send(wire.pack(wire.correction(0, time.time_ns(), ("tracking", setpoint_nm, 0.0, 1.0, 1.0)) | more))

        yield send, lambda: stage.output(drive)
        drive.terminate()
        assert drive.wait(PATIENCE_S) == 0


def test_it_never_jumps_at_the_start_on_silence_after_an_outage_or_at_the_end():
    pytest.importorskip("serial")
    with closing(TextController(start=90.0, tcp=True)) as controller:
        with driven(controller.keys) as (send, log):
            for wild in (float("nan"), None, "far"):
                send(wild)
            eventually(lambda: "no valid setpoints" in log())
            assert (controller.sent["X"], controller.heard[0]) == ([90.0], "SVO 1\n")
            send(0.0)
            eventually(lambda: controller.sent["X"] == [90.0, 89.5])
            send(path_nm(89.4), forecast_nm=[path_nm(89.3), path_nm(89.2)])
            eventually(lambda: controller.sent["X"][-1] == 89.2)
            controller.restart("X", 0.0)
            eventually(lambda: "stands at 0," in log())
            send(path_nm(89.2))
            eventually(lambda: len(controller.sent["X"]) > 1)
        assert controller.sent["X"] == [0.0, 0.5]


def test_a_slow_controller_with_two_lines_gets_only_the_newest_setpoints():
    pytest.importorskip("serial")
    lines = {"telescopes": {"A": {}, "C": {"axis": "Y", "sign": 1}}}
    with (
        closing(TextController(start=40.0, slow_s=0.05)) as controller,
        driven(controller.keys | lines, array={"telescopes": list("ABC")}) as (send, _),
    ):
        for step in range(1, 101):
            send(0.0, telescopes=list("ABC"), setpoints_nm=[8.0 * step, 0.0, 2.0 * step], states=["tracking"] * 3)
            time.sleep(0.001)
        eventually(lambda: (controller.sent["X"][-1], controller.sent["Y"][-1]) == (39.6, 40.1))
        assert len(controller.sent["X"]) < 50


def test_micro_managers_demo_stage_is_moved_and_read_back(micromanager, tmp_path):
    endpoints = {"metrology": f"ipc://{tmp_path}/metrology"}
    with (
        driven(micromanager | {"zero": 0.0}, endpoints=endpoints) as (send, _),
        zmq.Context() as context,
        context.socket(zmq.SUB) as readings,
    ):
        readings.rcvtimeo = 1000 * PATIENCE_S
        readings.subscribe(b"")
        readings.connect(endpoints["metrology"])
        first = msgpack.unpackb(readings.recv())
        assert (first["v"], first["delay_line_nm"], abs(first["t_ns"] - time.time_ns()) < 6e10) == (1, 0.0, True)
        send(-321.0)
        assert next(nm for _ in range(10**5) if (nm := msgpack.unpackb(readings.recv())["delay_line_nm"])) == -321.0


def test_a_missing_or_mute_device_is_named(epics):
    pytest.importorskip("serial")
    with closing(TextController(start=0.0)) as controller:
        for keys, message in (
            (controller.keys | {"port": "/dev/no-such-port"}, "could not open port /dev/no-such-port"),
            (controller.keys | {"reply": "at {position}", "timeout_s": 0.3}, "no answer like 'at {position}' came"),
            ({key: value for key, value in controller.keys.items() if key != "query"}, "set drive.start"),
            ({"kind": "epics", "setpoint_pv": "DL:none", "timeout_s": 0.1}, "DL:none"),
        ):
            with ForkingStage({"drive": LINE | keys}) as stage:
                assert message in cli("drive", "-c", stage.config, status=2).stderr
        assert not any(line.startswith("MOV") for line in controller.heard)

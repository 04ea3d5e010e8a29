"""`fringe-tracker drive` as a process, against controllers that remember what they were sent."""

import time
from contextlib import ExitStack

import msgpack
import numpy as np
import pytest

from driving import LINE, STROKE_HZ, driven, path_nm, serving
from sim_camera.bench.lockstep import rms
from sim_camera.devices import ioc
from sim_camera.publisher import pack_frame
from sim_camera.scene import DRIFT
from support import PATIENCE_S, ForkingStage, Rig, cli, eventually
from tracker.data import Recordings


@pytest.mark.parametrize(("kind", "streams"), [("epics", ()), ("text", ("setpoints", "metrology"))])
def test_the_loop_closes_through_the_controller(request, tmp_path, kind, streams):
    """The light is that of where the controller stands. The camera waits for each move, so none is late."""
    with ExitStack() as stack:
        if kind == "epics":
            records, keys = request.getfixturevalue("start_ioc")(39.0), ioc.KEYS
            moves, position = lambda: records["X:STAGE.E"], lambda: records["X:STAGE"]
        else:
            controller, keys = stack.enter_context(serving(39.0, baud=921_600))
            keys |= {"baud": 921_600}
            moves, position = lambda: len(controller.moves), lambda: controller.positions["X"]
        config = {
            "modulation": {"stroke_hz": STROKE_HZ},
            "control": {"delay_strokes": 1},
            "simulator": {"flux_e": 400, "modes": DRIFT, "start_nm": 4000.0, "within_stroke": False},
            "recording": {"on_start": True},
            "drive": LINE | keys,
            "endpoints": {} if streams else {"metrology": f"ipc://{tmp_path}/metrology"},
        }
        rig = stack.enter_context(Rig(config, streams=streams))
        drive, positions, exposures = rig.start("tracker", "drive"), [], []
        eventually(lambda: rig.check(drive) or "a setpoint of 2000 nm" in rig.output(drive))
        time.sleep(0.3)  # for the daemon and the drive to find each other
        began_ns = time.time_ns()
        for _ in range(150):
            positions.append(position())
            rig.testbed.delay_lines[0].command(rig.testbed.stroke - 1, path_nm(positions[-1]))
            exposures.append(exposure := rig.testbed.expose())
            before = moves()
            ended_ns = began_ns + round(0.8e9 / STROKE_HZ)
            rig.camera.send(pack_frame(exposure.stroke, 0, exposure.counts, None, t_ns=ended_ns))
            answer, deadline_s = msgpack.unpackb(rig.corrections.recv()), time.monotonic() + 1.0
            began_ns = time.time_ns()
            while moves() == before and time.monotonic() < deadline_s:
                time.sleep(2e-4)
            time.sleep(0.8 / STROKE_HZ)
        assert answer["state"] == "tracking"
        assert rms([exposure.opd_nm for exposure in exposures[-20:]]) < 100
        assert np.abs(np.diff(path_nm(np.array(positions)))).max() <= 1000.01
        drive.terminate()
        assert (drive.wait(PATIENCE_S), path_nm(position())) == (0, pytest.approx(answer["setpoint_nm"], abs=0.01))
        assert "moves a second" in rig.output(drive) and "does not follow" not in rig.output(drive)
        rig.commands.stop_recording()
        read_nm = np.concatenate(list(Recordings(rig.recordings()).strokes()))["delay_line_nm"][:, 0]
    came = ~np.isnan(read_nm)
    assert came.any()
    assert np.median(np.abs(read_nm - [exposure.delay_line_nm for exposure in exposures])[came]) < 0.01


def test_it_never_jumps_at_the_start_on_silence_after_an_outage_or_at_the_end():
    with serving(90.0, baud=None) as (controller, keys):
        with driven(keys | {"setup": ["SVO 1"]}) as drive:
            for wild in (float("nan"), None, "far"):
                drive.send(wild)
            eventually(lambda: "no valid setpoints" in drive.log)
            assert (controller.moves, controller.heard[0]) == ([], "SVO 1")
            drive.send(0.0)
            eventually(lambda: [move.position for move in controller.moves] == [89.5])
            drive.send(path_nm(89.4), forecast_nm=[path_nm(89.3), path_nm(89.2)])
            eventually(lambda: controller.positions["X"] == 89.2)
            controller.restart({"X": 0.0})
            eventually(lambda: "stands at 0," in drive.log)
            controller.moves.clear()
            drive.send(path_nm(89.2))
            eventually(lambda: controller.moves)
        assert [move[2:] for move in controller.moves] == [(0.0, 0.5)]


def test_a_slow_controller_with_two_lines_gets_only_the_newest_setpoints():
    lines = {"telescopes": {"A": {}, "C": {"axis": "Y", "sign": 1}}}
    with (
        serving(40.0, move_s=0.05) as (controller, keys),
        driven(keys | lines, array={"telescopes": list("ABC")}) as drive,
    ):
        eventually(lambda: drive.log.count("stands at") == 2)
        for step in range(1, 101):
            drive.send(0.0, telescopes=list("ABC"), setpoints_nm=[8.0 * step, 0.0, 2.0 * step], states=["tracking"] * 3)
            time.sleep(0.001)
        eventually(lambda: controller.positions == {"X": 39.6, "Y": 40.1})
        assert len([move for move in controller.moves if move.axis == "X"]) < 50


def test_micro_managers_demo_stage_is_moved_and_read_back(micromanager):
    with driven(micromanager | {"zero": 0.0}) as drive:
        first = eventually(drive.readings)[0]
        assert (first["v"], first["delay_line_nm"], abs(first["t_ns"] - time.time_ns()) < 6e10) == (1, 0.0, True)
        drive.send(-321.0)
        assert eventually(lambda: {reading["delay_line_nm"] for reading in drive.readings()} - {0.0}) == {-321.0}


def test_a_missing_or_mute_device_is_named(start_ioc):
    start_ioc(50.0)
    with serving(0.0) as (controller, text):
        for keys, message in (
            (text | {"port": "/dev/no-such-port"}, "could not open port /dev/no-such-port"),
            (text | {"reply": "at {position}", "timeout_s": 0.3}, "no answer like 'at {position}' came"),
            (text | {"prompt": ">", "timeout_s": 0.3}, "no prompt '>' came"),
            ({key: value for key, value in text.items() if key != "query"}, "set drive.start"),
            ({"kind": "epics", "setpoint_pv": "DL:none", "timeout_s": 0.1}, "DL:none"),
            ({"kind": "epics", "setpoint_pv": "DL:X:SP"}, "set drive.start"),  # never written, and so 0 and INVALID
        ):
            with ForkingStage({"drive": LINE | keys}) as stage:
                assert message in cli("drive", "-c", stage.config, status=2).stderr
        assert not any(line.startswith("MOV") for line in controller.heard)

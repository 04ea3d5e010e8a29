"""Each row of the fault table in docs/reference/faults.md, against the real process."""

import json
import os
import signal

import numpy as np
import pytest
import zmq

from sim_camera.bench.load import resident_mb
from sim_camera.processes import free_addresses, to_toml
from support import PATIENCE_S, SAMPLES, Rig, cli, eventually, frame, invoke, next_of
from tracker.recording.reader import Recording
from tracker.recording.reduction import reduce
from tracker.recording.replay import replay
from tracker.recording.stored import StoredStrokes
from tracker.service.state_file import read_state

BAD = {
    "malformed": [b"", b"\xc1", b"garbage", b"\x93\x01\x02\x03", frame(stroke=-1), frame(t_ns="now"), b"\x91" * 5000],
    "version": [frame(v=2)],
    "dtype": [frame(dtype="O"), frame(dtype="<c8"), frame(dtype=[1])],
    "shape": [frame(counts=np.zeros((8, 5), "u2")), frame(bin=1), frame(shape=[4, 8]), frame(shape=[2**40, 4])],
    "counts": [frame(10**6, np.full((8, 4), value)) for value in (np.nan, np.inf, 1e30, -1e30)],
    "metrology": [frame(delay_line_nm=value) for value in (float("nan"), 1e15, "far")],
    "multipart": [[frame(10**6), b"more"]],
}


def test_bad_frames_are_counted_and_leave_the_estimates_clean():
    with Rig({"average": {"strokes": 200}}) as rig:
        telemetry = rig.subscribe("telemetry")
        next_of(telemetry, "status")
        rig.run(200)
        for data in [data for frames in BAD.values() for data in frames] * 5 + [bytes(64 * 2**20)]:
            rig.camera.send_multipart(data if isinstance(data, list) else [data])
            assert rig.run(1)[0]["state"] == "tracking"
        rig.run(100)
        status = rig.status()
        assert status["frames_rejected"] == {reason: 5 * len(frames) for reason, frames in BAD.items()} | {
            "oversize": 1,
            "repeated": 0,
        }
        assert (status["strokes_lost"], status["camera_restarts"], status["lock_losses"]) == (0, 0, 0)
        assert rig.metric("fringe_frames_rejected_total", reason="counts") == 20
        assert 1 <= rig.log.count("frame rejected (malformed") < 10
        average = [next_of(telemetry, "average") for _ in range(2)][1]
        assert average["strokes"] == 200
        assert average["opd_nm"] == pytest.approx(np.mean(rig.truth[200:400]), abs=1.5)
        np.testing.assert_allclose(average["v2"], 0.81, atol=0.04)


def test_reconnects_after_a_message_that_makes_zeromq_hang_up():
    with Rig(transport="tcp") as rig:
        rig.run(20)
        rig.camera.send(bytes(130 * 2**20), copy=False)
        rig.await_subscription()
        rig.run(20)
        assert rig.status()["frames_rejected"]["oversize"] == 1


def test_lost_repeated_and_partial_strokes_and_a_restarted_camera():
    with Rig() as rig:
        rig.run(100)
        rig.camera.send(frame(99))
        for _ in range(3):
            rig.testbed.expose()
        rig.camera.send(frame(103, rig.testbed.expose().counts[:5]))
        assert {answer["state"] for answer in rig.run(50)} == {"tracking"}
        rig.camera.close()
        rig.open_camera()
        rig.await_subscription()
        rig.testbed.stroke = 0
        assert rig.run(200)[-1]["state"] == "tracking"
        assert np.abs(rig.truth[-150:]).max() < 200
        status = rig.status()
    assert [status[key] for key in ("strokes_lost", "strokes_partial", "camera_restarts")] == [3, 1, 1]
    assert status["frames_rejected"]["repeated"] == 1


def test_a_silent_camera_gets_no_corrections_and_is_reported():
    with Rig() as rig:
        assert eventually(lambda: rig.run(10) and rig.health()[0] == 200)
        status = eventually(lambda: (status := rig.commands.status())["camera_silent"] and status)
        assert (status["healthy"], status["stroke_rate_hz"]) == (False, 0)
        assert rig.health() == (503, '{"healthy": false, "problem": "the camera is silent"}\n')
        assert rig.metric("fringe_camera_silent") == 1
        assert not rig.corrections.poll(0)


@pytest.mark.parametrize(("transport", "rows"), [("tcp", 8), ("ipc", 1)])
def test_after_a_stall_the_backlog_is_averaged_and_not_played_out(transport, rows):
    with Rig({"average": {"strokes": 300}, "simulator": {"modes": []}}, transport=transport) as rig:
        telemetry = rig.subscribe("telemetry")
        next_of(telemetry, "status")
        rig.run(300)
        with rig.frozen():
            newest = [rig.send(rows) for _ in range(500)][-1]
            eventually(lambda: "stalled" in rig.health()[1])
        answered = [rig.receive()["stroke"]]
        while answered[-1] != newest:
            answered.append(rig.receive()["stroke"])
        assert len(answered) < 25
        assert rig.status()["strokes_late"] == 500 - len(answered)
        assert [next_of(telemetry, "average") for _ in range(2)][1]["strokes"] == 300


@pytest.mark.parametrize("metrology", [True, False])
def test_after_kill_9_it_resumes_with_no_jump(metrology):
    with Rig(
        {
            "simulator": {"start_nm": 9000, "metrology": metrology},
            "control": {} if metrology else {"state_file": "state.json"},
            "recording": {"on_start": True},
        }
    ) as rig:
        before = rig.run(400)[-1]
        rig.status()
        rig.daemon.kill()
        rig.relaunch()
        after = rig.run(100)
        assert before["setpoint_nm"] > 7000
        assert after[0]["setpoint_nm"] == pytest.approx(before["setpoint_nm"], abs=0)
        assert after[-1]["state"] == "tracking"
        assert replay(Recording(rig.recordings()[0])).identical == 400


def test_a_damaged_state_file_stops_the_start_and_a_released_one_loads(tmp_path):
    (tmp_path / "state.json").write_text('{"version": 1, "setpoint_nm": NaN}')
    (tmp_path / "a.toml").write_text("[control]\nstate_file = 'state.json'")
    assert "is not a state file" in cli("run", "--config", tmp_path / "a.toml", status=2).stderr
    assert read_state(SAMPLES / "state-v1.json", [""]).setpoints_nm == {"": 12345.678}


def test_stalled_subscribers_and_a_flood_of_bad_commands():
    with Rig({"average": {"strokes": 50}}) as rig:
        stalled = [rig.subscribe(name, queue=1) for name in ("corrections", "telemetry")]
        flood = rig.context.socket(zmq.DEALER)
        flood.sndhwm, flood.rcvhwm = 0, 1
        flood.connect(rig.endpoints["commands"])
        rig.run(1500)
        before_mb = resident_mb(rig.daemon)
        for _ in range(100):
            for _ in range(50):
                flood.send_multipart([b"", b"\xc1" * 5000])
            assert rig.run(40)[-1]["state"] == "tracking"
        assert eventually(lambda: rig.metric("fringe_commands_total", result="refused") == 5000)
        assert rig.status()["strokes_answered"] == 5500
        assert resident_mb(rig.daemon) - before_mb < 15
        assert rig.log.count("command refused") < 200
        assert all(subscriber.poll(0) for subscriber in stalled)


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_second_daemon_refuses_to_start_and_leaves_the_first_alone(transport):
    with Rig(transport=transport) as rig:
        spare = {name: f"ipc://{rig.folder}/second-{name}" for name in ("corrections", "telemetry", "commands")} | {
            "metrics": free_addresses(1)[0]
        }
        for taken in (rig.endpoints, spare | {"commands": rig.endpoints["commands"]}):
            (rig.folder / "second.toml").write_text(to_toml({"endpoints": rig.endpoints | taken}))
            assert "Is another daemon running?" in cli("run", "--config", rig.folder / "second.toml", status=2).stderr
        rig.corrections.close()
        rig.corrections = rig.subscribe("corrections")
        assert invoke("ctl", "status", "--config", rig.config).stdout
        assert rig.run(300)[-1]["state"] == "tracking"


def test_a_file_at_an_ipc_path_is_not_deleted(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    endpoints = {name: f"ipc://{name}" for name in ("frames", "telemetry", "commands")} | {
        "corrections": "ipc://notes",
        "metrics": free_addresses(1)[0],
    }
    (tmp_path / "a.toml").write_text(to_toml({"endpoints": endpoints}))
    assert "not a socket" in cli("run", "--config", tmp_path / "a.toml", status=2).stderr
    assert (tmp_path / "notes").read_text() == "keep me"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_it_cleanly_with_the_recording_complete(number):
    with Rig({"recording": {"on_start": True}, "control": {"state_file": "state.json"}}) as rig:
        last = rig.run(333)[-1]
        os.killpg(rig.daemon.pid, number)
        assert rig.daemon.wait(PATIENCE_S) == 0
        recording = Recording(*rig.recordings())
        assert replay(recording).identical == 333
        assert recording.complete
        assert json.loads((rig.folder / "state.json").read_text())["setpoint_nm"] == last["setpoint_nm"]


def test_if_the_helper_dies_the_daemon_stops_and_says_so():
    with Rig() as rig:
        os.kill(rig.helper_pid, signal.SIGKILL)
        assert rig.daemon.wait(PATIENCE_S) == 1
        assert "helper process is gone" in rig.log


def test_the_loop_goes_on_while_the_helper_is_stuck():
    with Rig({"recording": {"on_start": True}}) as rig:
        os.kill(rig.helper_pid, signal.SIGSTOP)
        try:
            assert rig.run(3000)[-1]["state"] == "tracking"
        finally:
            os.kill(rig.helper_pid, signal.SIGCONT)
        assert eventually(lambda: rig.status()["strokes_recorded"] == 3000)


def test_a_warning_reaches_the_status_the_log_the_metrics_and_the_recording():
    fault = {"kind": "metrology_jump", "start_s": 0.6}
    with Rig({"simulator": {"faults": [fault]}, "average": {"strokes": 250}, "recording": {"on_start": True}}) as rig:
        rig.run(1000)
        assert rig.status()["warnings"] == ["metrology_jump", "metrology_offset"]
        assert rig.metric("fringe_warning", warning="metrology_jump") == 1
        assert rig.status()["line_error_nm"] == pytest.approx(316.4)
        assert rig.metric("fringe_line_error_meters") == pytest.approx(316.4e-9)
        assert eventually(lambda: "Reset the metrology" in rig.log)
        rig.commands.stop_recording()
        averages = list(reduce(StoredStrokes(*rig.recordings(), None)))
    assert ["metrology_offset" in average["flags"] for average in averages] == [False, False, True, True]
    left_out = 250 - averages[2]["strokes"]  # while the leap was judged
    expected_nm = [0, 0, 316.4 * (150 - left_out) / (250 - left_out), 316.4]
    assert [average["line_error_nm"] for average in averages] == pytest.approx(expected_nm, abs=1e-6)


def test_frames_that_are_all_rejected_are_not_a_silent_camera():
    with Rig() as rig:

        def rejected():
            rig.camera.send(frame(counts=np.zeros((8, 5), "u2")))
            return (status := rig.commands.status())["warnings"] and status

        status = eventually(rejected)
    assert (status["warnings"], status["camera_silent"], status["healthy"]) == (["frames_rejected"], False, False)


@pytest.mark.parametrize("kind", ["counter_wrap", "counter_wrap_to_one", "counter_glitch"])
def test_a_counter_that_wraps_or_is_corrupt_once_is_no_restart(kind):
    with Rig({"simulator": {"faults": [{"kind": kind, "start_s": 0.3}]}}) as rig:
        answers = rig.run(500)
        assert {answer["state"] for answer in answers[200:]} == {"tracking"}
        status = eventually(lambda: (status := rig.commands.status())["stroke"] == answers[-1]["stroke"] and status)
    assert (status["camera_restarts"], status["strokes_lost"]) == (0, 0)

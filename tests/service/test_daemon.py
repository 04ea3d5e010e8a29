"""The daemon, as a real process on real sockets."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zmq

from sim_camera.bench.lockstep import rms
from support import PATIENCE_S, ForkingStage, Rig, eventually, frame, next_of
from tracker.client import Corrections, Silence, Telemetry
from tracker.config.settings import read_toml
from tracker.protocol import wire


@pytest.mark.parametrize(("transport", "rows"), [("tcp", 8), ("ipc", 1), ("ipc", 3)])
def test_closes_the_loop(transport, rows):
    with Rig({"simulator": {"start_nm": -14_000}}, transport=transport) as rig:
        answers = rig.run(1200, rows)
    assert answers[-1].keys() == {"v", "stroke", "t_ns", "state", "setpoint_nm", "opd_nm", "opd_sigma_nm", "snr"}
    assert answers[0]["state"] == "searching"
    assert {answer["state"] for answer in answers[500:]} == {"tracking"}
    assert rms(np.array(rig.truth[1000:])) < 15


def test_a_fresh_daemon_locks_and_loads_only_what_it_needs():
    with Rig(env=os.environ) as rig:
        assert rig.run(300)[-1]["state"] == "tracking"
        assert "scipy/linalg" not in Path(f"/proc/{rig.daemon.pid}/maps").read_text()  # it would slow the start
        assert "llvmlite" not in Path(f"/proc/{rig.helper_pid}/maps").read_text()  # the helper runs no kernels


def test_telemetry_and_metrics():
    name = 'north "1"\n'
    with Rig({"average": {"strokes": 300}, "service": {"name": name}, "simulator": {"delay_strokes": 4}}) as rig:
        telemetry = {kind: rig.subscribe("telemetry") for kind in ("state", "average", "samples", "group_delay")}
        for subscriber in telemetry.values():
            assert next_of(subscriber, "status")["camera_silent"]
        answers = rig.run(1000)
        assert [next_of(telemetry["state"], "state")["reason"] for _ in range(3)] == [
            "light_back",
            "fringe_found",
            "fringe_proven",
        ]
        assert [next_of(telemetry["average"], "average")["first_stroke"] for _ in range(3)] == [0, 300, 600]
        samples = next_of(telemetry["samples"], "samples")
        assert samples["setpoint_nm"] == [answer["setpoint_nm"] for answer in answers[: len(samples["stroke"])]]
        power = next_of(telemetry["group_delay"], "group_delay")["power"]
        assert abs(np.argmax(power) - len(power) // 2) <= 1
        rig.status()
        assert rig.metric("fringe_state", state="tracking", baseline=name) == 1
        assert rig.metric("fringe_strokes_answered_total") == rig.metric("fringe_latency_seconds_count") == 1000
        assert rig.metric("fringe_setpoint_meters") == pytest.approx(answers[-1]["setpoint_nm"] * 1e-9)
        assert rig.metric("fringe_visibility_squared") == pytest.approx(0.81, abs=0.02)
        assert rig.metric("fringe_channel_flux_electrons", channel="3") == pytest.approx(100, rel=0.02)
        assert rig.metric("fringe_measured_delay_strokes") == pytest.approx(4, abs=0.1)
        assert eventually(lambda: "and control.delay_strokes is 2" in rig.log)


def test_play_into_an_open_loop_gives_the_measured_phases(shared):
    folder = shared / "data/michelson"
    with (
        ForkingStage(read_toml(folder / "two-lasers.toml"), {"control": {"closed": False}}) as stage,
        Telemetry(stage.endpoints["telemetry"]) as telemetry,
    ):
        stage.start_tracker()
        telemetry.receive(PATIENCE_S)
        np.save(stage.folder / "cut.npy", np.load(folder / "two-lasers.npy")[:150])
        stage.start("sim_camera", "play", stage.folder / "cut.npy", "--frames", "bin")
        averages = []
        while len(averages) < 100:
            message = telemetry.receive(PATIENCE_S)
            assert message.get("uptime_s", 0) < 2 * PATIENCE_S
            if message["type"] == "average":
                averages.append(message["phase_rad"])
    assert rms(np.angle(np.exp(1j * (averages - np.load(folder / "two-lasers-phase.npy")[:100])))) < 0.06


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_is_told_of_readiness_and_fed_by_the_loop_itself(tmp_path, abstract):
    name = f"@fringe-test-{os.getpid()}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0"))
        systemd.settimeout(PATIENCE_S)
        with Rig(env=os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "400000"}) as rig:
            assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            with rig.frozen():
                systemd.setblocking(False)
                with pytest.raises(BlockingIOError):
                    for _ in range(1000):
                        systemd.recv(100)
                eventually(lambda: "stalled" in rig.health()[1])
                with pytest.raises(BlockingIOError):
                    systemd.recv(100)
            systemd.settimeout(PATIENCE_S)
            rig.daemon.terminate()
            assert eventually(lambda: systemd.recv(100) == b"STOPPING=1")


def test_a_real_time_setting_that_is_not_permitted_only_warns():
    with Rig({"realtime": {"cpus": [4095], "busy_poll": True, "lock_memory": True}}) as rig:
        assert rig.run(300)[-1]["state"] == "tracking"
        assert "realtime.cpus was not applied" in rig.log


def test_affinity_reaches_every_thread_of_the_loop():
    cpu = max(os.sched_getaffinity(0))
    with Rig({"realtime": {"cpus": [cpu]}}) as rig:
        assert [os.sched_getaffinity(int(thread)) for thread in os.listdir(f"/proc/{rig.daemon.pid}/task")] == [
            {cpu}
        ] * 3


def test_the_client_gives_the_newest_correction_and_reports_silence():
    with ForkingStage() as stage, zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.bind(stage.endpoints["corrections"])
        with Corrections(stage.endpoints["corrections"]) as client:
            assert publisher.poll(1000 * PATIENCE_S)
            for stroke in range(500):
                publisher.send(wire.pack(wire.correction(stroke, 0, ("open", float(stroke), np.nan, np.nan, 0.0))))
            publisher.send(wire.pack(wire.correction(500, 0, ("open", np.nan, np.nan, np.nan, 0.0))))
            publisher.send_multipart([b"garbage", frame()])
            assert client._socket.poll(1000 * PATIENCE_S)
            seen = [client.newest(PATIENCE_S)]
            while seen[-1].stroke < 499:
                seen.append(client.newest(PATIENCE_S))
            assert len(seen) < 250
            assert (seen[-1].setpoint_nm, seen[-1].opd_nm) == (499, None)
            with pytest.raises(Silence):
                client.newest(0.05)


def test_the_client_loads_only_pyzmq_and_msgpack():
    script = "import sys, json, tracker.client; print(json.dumps(list(sys.modules)))"
    modules = json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert not {"numba", "numpy", "pydantic", "prometheus_client", "typer"} & set(modules)

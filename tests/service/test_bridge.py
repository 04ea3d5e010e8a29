"""`fringe-tracker bridge`."""

import signal
import time

import msgpack
import numpy as np
import pytest

from images import header
from sim_camera.bench.lockstep import rms
from sim_camera.scene import DRIFT
from support import PATIENCE_S, Rig, cli, eventually
from tracker.recording.reader import Recording
from tracker.recording.replay import replay
from tracker.service.outlets import ReadingOutlet, Ring
from tracker.streams.header import stream_path


def test_the_command_finds_the_stream_and_refuses_another_shape(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    stream_path("cam").write_bytes(header((4, 4)) + bytes(32))
    (tmp_path / "a.toml").write_text("[endpoints]\nframes = 'ipc://frames'")
    assert "cam.im.shm has images of [4, 4]" in cli("bridge", "cam", "-c", tmp_path / "a.toml", status=2).stderr


def test_the_loop_closes_on_images_from_xaosim_and_survives_a_new_stream(tmp_path):
    shm, path = pytest.importorskip("xaosim.shmlib").shm, tmp_path / "cam.im.shm"
    np.save(tmp_path / "map.npy", np.tile(np.arange(8) // 2, (3, 1)))
    detector = {"pixel_map": str(tmp_path / "map.npy"), "bias_adu": 50}
    scene = {"dtype": "<u2", "flux_e": 400, "modes": DRIFT, "start_nm": 2500}
    with Rig({"detector": detector, "simulator": scene, "recording": {"on_start": True}}) as rig:
        rig.camera.close()
        bridge, frames, answers = rig.start("tracker", "bridge", path), rig.subscribe("frames"), []

        def play(images, patience_s):
            """The rest of a stroke, and whether it was answered. xaosim has no write flag, so each image must wait."""
            for image in images:
                writer.set_data(image)
                place, sent = divmod(writer.get_counter() - 1, 8), {}
                while (sent.get("stroke"), sent.get("bin")) != place and frames.poll(1000 * patience_s):
                    sent = msgpack.unpackb(frames.recv())
            while rig.corrections.poll(1000 * patience_s):
                answers.append(msgpack.unpackb(rig.corrections.recv()))
                if answers[-1]["stroke"] == place[0]:
                    return True
            return False

        eventually(lambda: "waiting for" in rig.output(bridge))
        for renewals, strokes in enumerate((250, 50), 1):
            path.unlink(missing_ok=True)
            writer, truth, blank = shm(str(path), np.zeros((3, 8), "u2")), [], np.zeros((8, 3, 8), "u2")
            eventually(lambda count=renewals: rig.output(bridge).count("publishing") == count)
            play(blank[writer.get_counter() :], 0.5)
            if renewals == 1:  # subscribers miss whatever is sent before they have found the bridge
                eventually(lambda blank=blank: play(blank, 0.5))
            for _ in range(strokes):
                exposure = rig.testbed.expose()
                assert play(exposure.counts, PATIENCE_S)
                rig.testbed.follow(answers[-1] | {"stroke": exposure.stroke})
                truth.append(exposure.opd_nm)
            assert answers[-1]["state"] == "tracking" or renewals == 2
            assert rms(truth[-20:]) < 60
        bridge.send_signal(signal.SIGTERM)
        assert bridge.wait(PATIENCE_S) == 0
        assert "0 torn; made anew 1 times" in rig.output(bridge)
        assert rig.commands.stop_recording()["camera_restarts"] == 1
        assert replay(Recording(*rig.recordings())).identical == len(answers) > 300


def test_it_waits_for_a_version_and_sends_the_metrology_with_each_strokes_last_bin(tmp_path):
    path, metrology = tmp_path / "cam.im.shm", f"shm://{tmp_path}/line.im.shm"
    path.write_bytes(bytes(4) + header((4, 1, 1024), imagetype=1)[4:] + bytes(8192))
    rig = Rig({"endpoints": {"metrology": metrology}})
    try:
        rig.camera.close()
        bridge, frames = rig.start("tracker", "bridge", path), rig.subscribe("frames")
        eventually(lambda: "waiting for" in rig.output(bridge))
        path.unlink()
        ring, readings, strokes = Ring(str(path)), ReadingOutlet(None, metrology, 1), iter(range(10**6))

        def last_frame():
            stroke, t_ns, last = next(strokes), time.time_ns(), None
            readings.send(t_ns - 1000, [10.0 * stroke])
            for n in range(8):
                ring.send(8 * stroke + n, np.zeros((1, 4), "<u2"), t_ns)
            while frames.poll(100):
                last = msgpack.unpackb(frames.recv())
            return last and (last["stroke"], last["bin"], last["t_ns"]) == (stroke, 7, t_ns) and last

        last = eventually(last_frame)
        assert last["delay_line_nm"] == 10.0 * last["stroke"]
    finally:
        rig.__exit__()

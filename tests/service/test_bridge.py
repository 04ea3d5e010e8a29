"""ImageStreamIO streams, from the C library's files, from xaosim, and from a writer that misbehaves."""

import os
import signal
import struct

import msgpack
import numpy as np
import pytest

from sim_camera.bench.lockstep import rms
from sim_camera.scene import DRIFT
from support import PATIENCE_S, Rig, cli, eventually
from tracker.bridge.header import read_layout
from tracker.bridge.stream import Stream, Tally, stream_path
from tracker.errors import InputError
from tracker.recording.reader import Recording
from tracker.recording.replay import replay


def header(sizes, count=0, last=0, writing=0, version=b"2.00", datatype=3):
    padded = (*sizes, 0, 0)[:3]
    start = struct.pack("<112sB3x3IQB", version, len(sizes), *padded, np.prod(sizes), datatype)
    return (start.ljust(264, b"\0") + struct.pack("<QQ8xB", count, last, writing)).ljust(384, b"\0")


def rewrite(path, content):
    with open(path, "r+b") as file:
        file.write(content)


@pytest.mark.parametrize(("version", "counter"), [("2.00", 264), ("0.0.01", 240)])
def test_the_c_librarys_files(shared, tmp_path, version, counter):
    content, path = (shared / f"data/streams/stream-{version}.im.shm").read_bytes(), tmp_path / "a"
    path.write_bytes(content[:counter] + struct.pack("<Q", 1997) + content[counter + 8 :])
    stream = Stream(path, tally := Tally())
    rewrite(path, content)
    assert list(stream.take()) == [(1999, (2000 + np.arange(2048, dtype="<u2")).tobytes())]
    assert (stream.layout.shape, stream.layout.dtype, tally.missed) == ((32, 64), "<u2", 2)


def test_a_ring_is_caught_up_and_a_torn_image_is_never_sent(tmp_path, monkeypatch):
    path, ring = tmp_path / "a", np.array([[4, 4], [5, 5], [2, 2], [3, 3]], "<u2").tobytes()
    path.write_bytes(header((2, 1, 4), 1) + ring)
    stream, pread = Stream(path, tally := Tally()), os.pread
    rewrite(path, header((2, 1, 4), 6, 1, writing=1))
    assert list(stream.take()) == []
    rewrite(path, header((2, 1, 4), 6, 1))

    def overtaken(file, size, offset):
        if offset:
            rewrite(path, header((2, 1, 4), 6, 1, writing=1))
        return pread(file, size, offset)

    monkeypatch.setattr(os, "pread", overtaken)
    assert [(number, pixels[0]) for number, pixels in stream.take()] == [(3, 3), (4, 4), (5, 5)]
    assert (tally.missed, tally.torn, stream.is_stale()) == (1, 1, False)
    path.write_bytes(b"")
    assert (list(stream.take()), stream.is_stale(), Stream(path, tally).layout) == ([], True, None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (header((4, 4), version=b"3.00"), "version '3.00'"),
        (header((4, 4), datatype=11), "datatype 11"),
        (header((4, 4)).replace(b"\x10", b"\x11"), "17 elements"),
        (header((4096, 4096)), "a frame holds"),
    ],
)
def test_an_unknown_layout_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_layout(content, "a")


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

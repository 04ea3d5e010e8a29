"""The daemon with its frames, setpoints and metrology in shared memory."""

import struct
import time

import msgpack
import numpy as np
import pytest

from images import header, rewrite
from sim_camera.bench.lockstep import rms
from sim_camera.scene import DRIFT, ORDINARY_LINE
from support import PATIENCE_S, ForkingStage, Rig, cli, eventually
from tracker.acquisition.states import NAMES
from tracker.client import Correction, Corrections, Silence
from tracker.data import Recordings
from tracker.recording.reader import Recording
from tracker.recording.replay import replay
from tracker.service.outlets import ReadingOutlet, Ring
from tracker.service.sockets import Sockets
from tracker.streams.follower import Follower
from tracker.streams.header import stream_path
from tracker.streams.setpoints import STATES, SetpointReader
from tracker.streams.writer import Keyword, Writer

BUSY = {"realtime": {"busy_poll": True}}
SCENE = {
    "simulator": {"dtype": "<u2", "flux_e": 400, "modes": DRIFT, "start_nm": 2500},
    "recording": {"on_start": True},
}
THREE = {"array": {"telescopes": ["A", "B", "Ç"]}}


class StreamRig(Rig):
    """The delay line hears only the stream of setpoints, and each answer is compared with its correction."""

    def __init__(self, *configs, rows=8, streams=(), **options):
        self.rows, self.t_ns = rows, 0
        super().__init__(SCENE, *configs, streams=("frames", "setpoints", *streams), **options)
        self.setpoints, self.sockets = SetpointReader(self.endpoints["setpoints"]), Sockets()
        lines, metrology = len(self.testbed.delay_lines), self.settings.config.endpoints.metrology
        self.readings = metrology and ReadingOutlet(self.sockets, metrology, lines)

    def open_camera(self):
        self.ring = Ring(self.endpoints["frames"])
        self.ring.prepare(self.testbed.expose().counts[: self.rows])

    def await_subscription(self):
        eventually(lambda: self.check(self.daemon) or self.ring.writer.has_reader())

    def send(self, rows=None):
        exposure, parts = self.testbed.expose(), 8 // self.rows
        t_ns = self.t_ns = max(time.time_ns(), self.t_ns + round(1e9 / self.settings.config.modulation.stroke_hz))
        self.truth.append(exposure)
        if self.readings:
            self.readings.send(t_ns - 500_000, np.ravel(exposure.delay_line_nm).tolist())
        for n, part in enumerate(np.split(exposure.counts, parts)):
            self.ring.send(exposure.stroke * parts + n, part, t_ns)
        return exposure.stroke

    def receive(self):
        correction, answer = msgpack.unpackb(self.corrections.recv(), use_list=False), self.setpoints.newest(0.0)
        for key, value in answer.items():
            assert correction.get(key, value if "forecast" in key else None) == (
                tuple(value) if isinstance(value, list) else value
            )
        self.testbed.follow(answer)
        return correction

    def residual_nm(self, strokes):
        return rms([exposure.opd_nm for exposure in self.truth[-strokes:]])

    def replayed(self):
        self.commands.stop_recording()
        return replay(Recording(*self.recordings()))

    def __exit__(self, *error):
        self.sockets.close()
        super().__exit__(*error)


def test_the_stream_names_the_states_as_the_core_does():
    assert STATES == NAMES


@pytest.mark.parametrize(
    ("configs", "rows", "pictures"),
    [([], 1, False), ([BUSY, THREE, {"control": {"forecast_strokes": 3}}], 8, False), ([BUSY], 1, True)],
    ids=["asleep, by bin", "spinning, an array", "spinning, images by bin"],
)
def test_the_loop_closes_and_the_recording_replays(tmp_path, configs, rows, pictures):
    np.save(tmp_path / "map.npy", np.tile(np.arange(8) // 2, (3, 1)))
    detector = {"detector": {"pixel_map": str(tmp_path / "map.npy"), "bias_adu": 50}} if pictures else {}
    with StreamRig(*configs, detector, rows=rows) as rig:
        assert rig.run(250)[-1]["state"] == "tracking"
        assert rig.residual_nm(20) < 60
        assert rig.commands.set_control(forecast_strokes=2)
        rig.setpoints = SetpointReader(rig.endpoints["setpoints"])
        last = rig.run(5)[-1]
        assert np.shape(last.get("forecasts_nm") or [last["forecast_nm"]])[1] == 2
        assert rig.status()["strokes_answered"] == rig.replayed().identical == 255


def test_a_spinning_loop_rejects_what_a_sleeping_one_does_and_the_client_reads_its_stream():
    with StreamRig(BUSY, {"simulator": {"dtype": "<f4"}}) as rig, Corrections(rig.endpoints["setpoints"]) as client:
        last = rig.run(100)[-1]
        assert client.newest(0) == Correction(*(last[key] for key in Correction.__match_args__[:-1]))
        rig.ring.send(rig.testbed.expose().stroke, np.full((8, 4), np.nan, "<f4"), time.time_ns())
        eventually(lambda: rig.commands.status()["frames_rejected"]["counts"])
        with pytest.raises(Silence):
            client.newest(0)
        stream_path(rig.endpoints["setpoints"]).write_bytes(b"")
        eventually(stream_path(rig.endpoints["setpoints"]).read_bytes)
        rig.setpoints = SetpointReader(rig.endpoints["setpoints"])
        assert rig.run(3)[-1]["stroke"] == client.newest(PATIENCE_S).stroke
        assert (rig.status()["strokes_lost"], rig.replayed().identical) == (1, 103)


@pytest.mark.parametrize("config", [{}, BUSY], ids=["asleep", "spinning"])
def test_a_writer_with_no_semaphore_remakes_its_stream_a_hundred_times(config):
    with StreamRig(config) as rig:
        rig.ring.close()
        path, counts = stream_path(rig.endpoints["frames"]), rig.testbed.expose().counts
        for turn in range(100):
            if turn % 3 == 0:
                path.unlink()
            path.write_bytes(bytes(4) + header((4, 8, 2 + turn), imagetype=1)[4:] + bytes(64 * (2 + turn)))
            rewrite(path, b"2.00")
            for number in range(1 + turn % 2):
                rewrite(path, counts.tobytes(), 384 + 64 * number)
                rewrite(path, struct.pack("<Q", number), 272)
                rewrite(path, struct.pack("<Q", number + 1), 264)
                assert msgpack.unpackb(rig.corrections.recv())["stroke"] == number
        status = eventually(lambda: (status := rig.commands.status())["strokes_answered"] == 150 and status)
        assert (status["camera_restarts"], sum(status["frames_rejected"].values())) == (99, 0)


def test_the_daemon_says_what_is_wrong_with_a_stream_and_goes_on():
    with StreamRig() as rig:
        rig.ring.close()
        path = stream_path(rig.endpoints["frames"])
        path.write_bytes(header((4, 8), version=b"2.01") + bytes(64))
        eventually(lambda: "version '2.01'" in rig.commands.status()["problem"])
        path.write_bytes(header((4, 8, 3), 2, imagetype=2) + bytes(192))
        for count in range(3, 10**4):
            rewrite(path, struct.pack("<Q", count), 264)
            if "has images of [3, 8, 4]" in rig.log:
                break
            time.sleep(0.01)
        assert "not marked as a ring" in rig.log
        assert rig.commands.status()["strokes_answered"] == 0
        assert "another program is writing it" in second_daemon(rig).stderr


@pytest.mark.parametrize(
    ("config", "shape", "room", "dao"),
    [({}, (33,), 0, False), (BUSY, (1, 33), 1, True), (BUSY, (33, 1), 50, False)],
    ids=["no keywords", "dao", "many keywords"],
)
def test_the_setpoints_go_into_the_stream_that_a_controller_made(config, shape, room, dao):
    with StreamRig(config, {"control": {"forecast_strokes": 32}}) as rig:
        path = stream_path(rig.endpoints["setpoints"])
        rig.daemon.terminate()
        rig.daemon.wait(PATIENCE_S)
        path.unlink()
        Writer(path, shape, "<f8", keywords=[Keyword("", "N", "")] * room, dao=dao).close()
        controller, reader = Follower(path), SetpointReader(rig.endpoints["setpoints"])
        controller.begin()
        rig.relaunch()
        for _ in range(5):
            rig.send()
            correction = msgpack.unpackb(rig.corrections.recv())
            _, t_ns, pixels = controller.take(PATIENCE_S)
            plan_nm = [correction["setpoint_nm"], *correction["forecast_nm"]]
            assert (t_ns, np.frombuffer(pixels).tolist()) == (correction["t_ns"], pytest.approx(plan_nm))
        assert (controller.tally.renewed, plan_nm[0] != 0) == (0, True)
        answer = reader.newest(0.0)
        assert answer["stroke"] == correction["stroke"] if room == 50 else "without room" in reader.problem


def test_the_setpoints_can_be_laid_out_for_dao_compat():
    with StreamRig({"endpoints": {"setpoints_dao": True}}) as rig:
        last = rig.run(5)[-1]
        content = stream_path(rig.endpoints["setpoints"]).read_bytes()
        assert struct.unpack_from("<d", content, 4496) == (last["setpoint_nm"],)


def second_daemon(rig):
    with ForkingStage({"endpoints": {"setpoints": rig.endpoints["setpoints"]}}) as other:
        return cli("run", "-c", other.config, status=2)


@pytest.mark.parametrize("in_memory", [True, False], ids=["shm", "ZeroMQ"])
def test_readings_from_another_process_are_used_recorded_and_missed(tmp_path, in_memory):
    config = {"simulator": ORDINARY_LINE, "modulation": {"stroke_hz": 100}}
    config |= {} if in_memory else {"endpoints": {"metrology": f"ipc://{tmp_path}/metrology"}}
    with StreamRig(config, streams=["metrology"] * in_memory) as rig:
        assert rig.run(150)[-1]["state"] == "tracking"
        assert rig.status()["warnings"] == []
        rig.readings = None
        rig.run(120)
        assert "s before the last stroke ended" in rig.status()["advice"][0]
        assert rig.replayed().identical == 270
        recorded_nm = np.concatenate(list(Recordings(rig.recordings()).strokes()))["delay_line_nm"][:, 0]
    assert np.isnan(recorded_nm[150:]).all()
    came = ~np.isnan(recorded_nm)
    assert list(recorded_nm[came]) == list(np.array([exposure.delay_line_nm for exposure in rig.truth])[came])
    assert came.sum() == 150 if in_memory else came.any()  # a reading over ZeroMQ races its frame


def test_a_ring_that_is_removed_is_made_again(tmp_path):
    ring, counts = Ring(f"shm://{tmp_path}/a"), np.zeros((1, 4), ">u2")
    ring.send(0, counts, 0)
    (tmp_path / "a").unlink()
    eventually(lambda: ring.send(None, counts, 0) or (tmp_path / "a").exists())


def test_the_simulator_runs_on_streams_and_a_dark_is_taken_from_them():
    config = {
        "instrument": {"channels": 4},
        "modulation": {"stroke_hz": 200},
        "simulator": {"flux_e": 400, "modes": []},
    }
    with (
        ForkingStage(config, streams=("frames", "setpoints", "metrology")) as stage,
        Corrections(stage.endpoints["setpoints"]) as client,
    ):
        stage.start("tracker", "run")
        camera = stage.start("sim_camera", "run", "--wait", "--frames", "bin")
        eventually(lambda: client.newest().state == "tracking")
        camera.terminate()
        assert camera.wait(PATIENCE_S) == 0
        stage.start("sim_camera", "run", "--dark")
        assert (
            "Wrote"
            in cli("calibrate", "dark", "-c", stage.config, "--strokes", 40, "-o", stage.folder / "d.npz").stdout
        )

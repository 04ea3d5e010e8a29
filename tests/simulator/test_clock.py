import msgpack
import numpy as np
import zmq

from support import GUIDE, PATIENCE_S, ForkingStage


def test_the_cameras_clock_steps_when_it_is_told_to():
    scene = {"simulator": {"clock_steps": [[0.05, -3600.0]]}}
    with ForkingStage(GUIDE, scene) as stage, zmq.Context() as context, context.socket(zmq.SUB) as frames:
        frames.rcvtimeo = 1000 * PATIENCE_S
        frames.subscribe(b"")
        frames.connect(stage.endpoints["frames"])
        stage.start("sim_camera", "run", "--seconds", 0.1, "--wait")
        stamps_ns = [msgpack.unpackb(frames.recv())["t_ns"] for _ in range(80)]
    assert np.round(np.diff(stamps_ns) / 3600e9).tolist() == [0] * 49 + [-1] + [0] * 29

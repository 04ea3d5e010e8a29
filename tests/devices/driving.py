"""`fringe-tracker drive` as a process, with a stand-in for the daemon."""

import time
from contextlib import closing, contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from sim_camera.devices.text import MAKES, TextController
from support import PATIENCE_S, ForkingStage, eventually
from tracker.protocol import wire

# A stage in µm, behind a mirror, whose position falls as the setpoint rises.
LINE = {"unit_nm": 1000, "sign": -1, "zero": 40.0, "range": [-20, 100], "max_step_nm": 1000}
STEP = 0.5  # of that stage
STROKE_HZ = 200
GCS = {"kind": "text", "axis": "X", "move": "MOV {axis} {position:.6f}", "query": "POS? {axis}"}
GCS |= {"reply": "{axis}={position}"}


def path_nm(position):
    return -2000 * (position - 40.0)


@contextmanager
def serving(start, make=MAKES["pi"], **timing):
    """A controller, and the keys that drive it as PI's."""
    pytest.importorskip("serial")
    with closing(TextController(make, start, **timing)) as controller:
        yield controller, GCS | {"port": controller.port}


def largest_step(controller):
    return max(abs(move.position - move.origin) for move in controller.moves)


class Drive:
    def __init__(self, stage, corrections, readings):
        self._stage, self._corrections, self._readings = stage, corrections, readings
        self.process = stage.start("tracker", "drive")

    @property
    def log(self):
        self._stage.check(self.process)
        return self._stage.output(self.process)

    def send(self, setpoint_nm, **more):
        correction = wire.correction(0, time.time_ns(), ("tracking", setpoint_nm, 0.0, 1.0, 1.0))
        self._corrections.send(wire.pack(correction | more))

    def hold(self, setpoint_nm, until, swing_nm=0.0, **more):
        """Send that setpoint, with a swing about it, each stroke until the condition is true."""
        for stroke in range(PATIENCE_S * STROKE_HZ):
            self.send(setpoint_nm + swing_nm * np.sin(stroke / 10), **more)
            time.sleep(1 / STROKE_HZ)
            if until():
                return
        raise AssertionError(f"it never came true:\n{self.log}")

    def hold_for(self, seconds, setpoint_nm, swing_nm=0.0, **more):
        end_s = time.monotonic() + seconds
        self.hold(setpoint_nm, lambda: time.monotonic() > end_s, swing_nm, **more)

    def readings(self):
        """Those that have been published since the last call."""
        return [msgpack.unpackb(self._readings.recv()) for _ in iter(lambda: self._readings.poll(0), 0)]

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0
        return self.log


@contextmanager
def driven(keys, ready="stands at", line=LINE, **sections):
    """It is given once its log has the words `ready`."""
    config = {"drive": line | keys, "modulation": {"stroke_hz": STROKE_HZ}, **sections}
    with (
        ForkingStage(config, transport="ipc") as stage,
        zmq.Context() as context,
        context.socket(zmq.XPUB) as corrections,
        context.socket(zmq.SUB) as readings,
    ):
        metrology = f"ipc://{stage.folder}/metrology"
        stage.config.write_text(
            stage.config.read_text().replace("[endpoints]", f"[endpoints]\nmetrology = '{metrology}'")
        )
        corrections.linger = readings.linger = readings.rcvhwm = 0
        readings.reconnect_ivl = 5
        readings.subscribe(b"")
        readings.connect(metrology)
        corrections.bind(stage.endpoints["corrections"])
        drive = Drive(stage, corrections, readings)
        eventually(lambda: ready in drive.log)
        assert corrections.poll(1000 * PATIENCE_S)
        yield drive
        drive.stop()

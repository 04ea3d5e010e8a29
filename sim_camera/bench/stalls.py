"""The residual in real time, across real processes, while the daemon is stalled at random."""

import signal
import time
from itertools import cycle

import numpy as np

from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.report import Row
from sim_camera.processes import Process, Sections, Stage
from sim_camera.scene import LAB
from sim_camera.seeds import seeded
from tracker.client import Commands

_LEARNING_S, _TURN_S = 8.0, 1.0
_STALL_S, _RUNNING_S = (0.001, 0.015), (0.005, 0.04)
_CHANGE_OVER = 100  # strokes after a change, which the status may trail
_TURNS = ((False, 32), (True, 32), (False, 0), (True, 0))  # stalled, and the forecast's length


def residuals(rounds: int, seed: int = 0) -> Row:
    """The four cases take turns in one run, so that they meet the same machine."""
    optics: Sections = {"instrument": {"channels": 16}, "control": {"forecast_strokes": 32}}
    scene = {"flux_e": Bench(optics).flux(30), "modes": LAB, "seed": seed}
    rng, spans = seeded(seed), {turn: list[int]() for turn in _TURNS}
    with Stage(optics, {"simulator": scene}) as stage:
        tracker, truth = stage.start_tracker(), stage.folder / "truth.npy"
        camera = stage.start("sim_camera", "run", "--wait", "--truth", truth)
        time.sleep(_LEARNING_S)
        with Commands(stage.endpoints["commands"]) as commands:
            for _, (stalled, forecast) in zip(range(rounds * len(_TURNS)), cycle(_TURNS), strict=False):
                first = commands.set_control(forecast_strokes=forecast)["stroke"] + _CHANGE_OVER
                _stall(tracker, rng) if stalled else time.sleep(_TURN_S)
                spans[stalled, forecast] += range(first, commands.status()["stroke"])
        camera.terminate()
        camera.wait()
        stage.check(camera)
        opd_nm = np.load(truth)[:, 1]
    quiet, stalled_nm, quiet_held, stalled_held = (rms(opd_nm[span]) for span in spans.values())
    return Row(
        "real-time residual, LAB, SNR 30, with and without forecasts",
        f"stalled a quarter of the time: {stalled_nm:.1f} and {stalled_held:.1f} nm; "
        f"not stalled: {quiet:.1f} and {quiet_held:.1f} nm",
        "less with forecasts",
        stalled_nm < stalled_held,
    )


def _stall(tracker: Process, rng: np.random.Generator) -> None:
    end_s = time.monotonic() + _TURN_S
    while time.monotonic() < end_s:
        for sign, span_s in ((signal.SIGSTOP, _STALL_S), (signal.SIGCONT, _RUNNING_S)):
            tracker.send_signal(sign)
            time.sleep(rng.uniform(*span_s))

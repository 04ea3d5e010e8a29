"""A live sweep of four telescopes, across real processes, while others keep the CPUs busy."""

import re
import subprocess
from collections.abc import Iterator

import numpy as np

from sim_camera.bench.lockstep import Bench
from sim_camera.bench.report import Row
from sim_camera.processes import Sections, Stage, merged
from sim_camera.scene import CALM, shipped_path
from tracker.config.settings import read_toml

_BUSY_PROCESSES = 2
_MOST_SCALE_ERROR = 1e-3  # several times a quiet sweep's, and a fifth of what a wrong lag gives
_PATIENCE_S = 1800
LAMP: Sections = {
    "control": {"closed": False},
    "simulator": {"flux_e": 3000, "modes": CALM, "star": {}, "telescopes": {"B": {"start_nm": 1500}}},
}


def rows(runs: int, strokes: int, seed: int) -> Iterator[Row]:
    shipped = read_toml(shipped_path("array"))
    outcomes = [sweep(merged(shipped, LAMP, {"simulator": {"seed": seed + run}}), strokes) for run in range(runs)]
    errors, late = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)]).reshape(-1, 2).T
    refusals = [outcome for outcome in outcomes if isinstance(outcome, str)]
    right = int((errors < _MOST_SCALE_ERROR).sum())
    yield Row(
        f"live sweeps of four telescopes, {strokes:,} strokes each, beside {_BUSY_PROCESSES} busy processes",
        f"{right} of {runs} right; worst scale error {errors.max(initial=0):.1e}; up to {late.max(initial=0):.0%} of "
        f"the setpoints late{''.join(f'; {refusal}' for refusal in refusals)}",
        f"all, to {_MOST_SCALE_ERROR:.0e}",
        right == runs,
    )


def sweep(sections: Sections, strokes: int) -> tuple[float, float] | str:
    """The worst baseline's error of scale and the share of late setpoints, or else why it failed."""
    with Stage(sections) as stage:
        stage.start_tracker()
        for _ in range(_BUSY_PROCESSES):
            stage.start("sim_camera.bench.spin")
        camera, output = stage.start("sim_camera", "run", "--wait"), stage.folder / "sweep.npz"
        command = stage.start("tracker", "calibrate", "sweep", "-o", output, "--strokes", strokes, "--timeout", 60)
        try:
            if command.wait(_PATIENCE_S):
                return stage.output(command).strip().splitlines()[-1]
        except subprocess.TimeoutExpired:
            return f"it took over {_PATIENCE_S} s"
        camera.terminate()
        camera.wait()
        counts = re.search(r"Sent (\d+) strokes.* (\d+) setpoints came late", stage.output(camera))
        with np.load(output) as swept:
            error = np.abs(swept["mean_k"].mean(axis=1) / Bench(sections).model.response.mean_k.mean() - 1).max()
        return float(error), int(counts[2]) / int(counts[1]) if counts else np.nan

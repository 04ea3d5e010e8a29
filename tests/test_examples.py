import subprocess
import sys

import pytest

from sim_camera.processes import Stage
from support import PATIENCE_S, ROOT, Rig, eventually
from tracker.client import Telemetry
from tracker.config.settings import read_toml

EXAMPLES = ROOT / "examples"


def test_the_delay_line_controller_follows_and_then_stays_put(tmp_path):
    log = tmp_path / "out"
    with Rig({"simulator": {"start_nm": 5000, "modes": []}}) as rig, log.open("w") as output:
        controller = subprocess.Popen(
            [sys.executable, EXAMPLES / "delay_line.py", rig.endpoints["corrections"], "--seconds", "100"],
            stdout=output,
        )
        try:
            eventually(lambda: rig.run(50) and "tracking" in log.read_text())
            rig.run(200)
            last = eventually(lambda: (lines := log.read_text().splitlines())[-1].startswith("silent") and lines[-1])
        finally:
            controller.terminate()
            controller.wait()
    assert float(last.split()[2]) == pytest.approx(5000, abs=20)


def test_the_camera_adapter_is_measured_at_its_opd():
    with Stage(read_toml(EXAMPLES / "camera.toml")) as stage, Telemetry(stage.endpoints["telemetry"]) as telemetry:
        stage.start_tracker()
        subprocess.run(
            [sys.executable, EXAMPLES / "camera.py", stage.endpoints["frames"], "--seconds", "2"], check=True
        )
        average = eventually(lambda: (message := telemetry.receive(PATIENCE_S))["type"] == "average" and message)
    assert average["opd_nm"] == pytest.approx(50, abs=0.01)
    assert average["v2"] == pytest.approx([0.64, 0.64], abs=1e-3)

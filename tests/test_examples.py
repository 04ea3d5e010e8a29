import re
import subprocess
import sys

import pytest

from sim_camera.bench.science import fitted
from sim_camera.processes import Stage
from support import PATIENCE_S, ROOT, Rig, cli, eventually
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


@pytest.mark.long
def test_a_simulated_night_gives_the_disc_and_the_binary_to_the_example_and_to_pmoired(tmp_path):
    pytest.importorskip("pmoired")
    cli("observe", night := tmp_path / "night", command="fringe-sim")
    done = subprocess.run([sys.executable, EXAMPLES / "diameter.py", night, "Disc"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stderr.splitlines() if "Warning" in line and "gap of 900" not in line] == []
    diameter, sigma = map(float, re.findall(r"Disc: (.*) ± (.*) mas", done.stdout)[0])
    assert diameter == pytest.approx(3.2, abs=min(3 * sigma, 0.05))
    assert all((night / name).read_bytes().startswith(b"\x89PNG") for name in ("diameter.png", "transfer.png"))
    for name, (value, error, truth) in fitted(night / "calibrated.oifits").items():
        assert value == pytest.approx(truth, abs=min(3 * error, 0.02 * abs(truth))), name

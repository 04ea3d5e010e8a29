"""Two real daemons, of which one feeds the other."""

import numpy as np

from sim_camera.bench.lockstep import rms
from support import Rig, eventually
from tracker.client import Corrections
from tracker.recording.reader import Recording
from tracker.recording.replay import replay


def test_a_guide_holds_the_path_and_its_loss_is_a_warning_with_no_jump():
    with Rig({"control": {"forecast_strokes": 8}}) as guide:
        dark = {"feedforward": {"corrections": guide.endpoints["corrections"]}, "simulator": {"flux_e": 0, "modes": []}}
        with (
            Rig(dark, {"recording": {"on_start": True}}) as science,
            Corrections(guide.endpoints["corrections"]) as client,
        ):

            def both(strokes):
                return np.array([[rig.run(1)[0]["setpoint_nm"] for rig in (guide, science)] for _ in range(strokes)])

            both(300)
            eventually(lambda: both(50).size and not science.status()["warnings"])
            setpoints = both(500)
            assert len(client.newest().forecast_nm) == 8
            assert setpoints[:, 0].std() > 30
            assert rms(np.diff(setpoints[:, 0] - setpoints[:, 1])) < 0.5 * rms(np.diff(setpoints[:, 0]))

            alone = [answer["setpoint_nm"] for answer in science.run(200)]
            assert science.status()["warnings"] == ["guide_lost"]
            guide.testbed.stroke += 200
            steps = np.diff([*alone, *both(300)[:, 1]])
            assert np.abs(steps).max() < 100
            science.commands.stop_recording()
            verdict = replay(Recording(science.recordings()[0]))
    assert verdict.identical == verdict.strokes > 1000

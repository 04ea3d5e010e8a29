"""Calibrating the simulated instrument on its lamp, as an operator would before a night."""

from pathlib import Path

from sim_camera.bench.lockstep import Lockstep
from sim_camera.scene import Scene, lamp_scene
from sim_camera.testbed import Testbed
from tracker.calibration.beams import BeamMeter
from tracker.calibration.sweep import learn, make_sweep
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.optics.measured import save_beams, save_sweep
from tracker.optics.model import build_models

_SWEEP_STROKES, _BEAM_STROKES = 3000, 200
_SOURCE = {"endpoint": "simulated"}


def calibrate_on_lamp(settings: Settings, scene: Scene, folder: Path) -> Settings:
    """Writes `sweep.npz` and `beams.npz` there, and returns the settings with the second in use."""

    def using(name: str) -> Settings:
        return settings.with_file("instrument", "calibration", name, (folder / name).read_bytes())

    tracker, count = Tracker(settings.config, build_models(settings)), settings.config.telescope_count
    tracker.command("open")
    swept = make_sweep(Lockstep(tracker, Testbed(settings, lamp_scene(scene))), settings, _SWEEP_STROKES)
    save_sweep(folder / "sweep.npz", [learned.channels for learned in learn(*swept, settings, lambda: None)], _SOURCE)
    meter, beams = BeamMeter(using("sweep.npz")), []
    for lit in range(count):
        alone = Lockstep(tracker, Testbed(settings, lamp_scene(scene, beams=[float(t == lit) for t in range(count)])))
        beams.append(
            meter.measure(lit, (alone.stroke_of(alone.testbed.expose()) for _ in range(_BEAM_STROKES)), "lamp")
        )
    save_beams(folder / "beams.npz", using("sweep.npz"), meter.shares(beams)[0], _SOURCE)
    return using("beams.npz")

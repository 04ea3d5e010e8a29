"""Naming the star, on a real daemon."""

import json
from dataclasses import replace

from sim_camera.processes import to_toml
from support import PATIENCE_S, Rig, invoke, next_of
from tracker.config.schema import Target
from tracker.recording.reader import Recording
from tracker.recording.reduction import reduce
from tracker.recording.replay import replay
from tracker.recording.stored import StoredStrokes


def test_each_window_has_one_star_live_and_in_the_recording():
    array = {"array": {"telescopes": ["A", "B", "C"]}, "instrument": {"channels": 4}}
    with Rig(array, {"access": {"folders": ["."]}, "recording": {"on_start": True}}) as rig:
        telemetry = rig.subscribe("telemetry")
        assert next_of(telemetry, "status")["target"] is None
        (rig.folder / "starless.toml").write_text(to_toml(array))
        (rig.folder / "vega.toml").write_text(to_toml(array | {"target": {"name": "Vega"}}))

        def ctl(*words):
            return json.loads(invoke("ctl", *words, "--config", rig.config, "--json", "--timeout", PATIENCE_S).stdout)

        rig.run(500)
        for command, name in (
            (lambda: ctl("target", "51", "344.4", "-20.8", "0.7"), "51"),
            (lambda: rig.commands.load_config("starless.toml"), "51"),
            (lambda: rig.commands.load_config("vega.toml"), "Vega"),
            (lambda: rig.commands.load_config("vega.toml"), "Vega"),
            (lambda: rig.commands.target("α Cen", 219.9, -60.8), "α Cen"),
            (lambda: rig.commands.target("α Cen", 219.9, -60.8), "α Cen"),
        ):
            assert command()["target"] == name
            assert {answer["state"] for answer in rig.run(50)} == {"tracking"}
        rig.commands.stop_recording()
        windows = [(0, None), (500, "51"), (600, "Vega"), (700, "α Cen"), (750, "α Cen")]
        closures = [next_of(telemetry, "closure") for _ in windows[:-1]]
        assert [(message["first_stroke"], message["target"]) for message in closures] == windows[:-1]

        (path,) = rig.recordings()
        other = replace(rig.settings, config=rig.settings.config.model_copy(update={"target": Target(name="Given")}))
        for settings, unnamed in ((None, None), (other, "Given")):
            averages = [m for m in reduce(StoredStrokes(path, settings)) if m.get("baseline") == ["A", "C"]]
            assert [(average["first_stroke"], average["target"]) for average in averages] == [
                (0, unnamed),
                *windows[1:],
            ]
        targets = [entry["config"]["target"] for entry in Recording(path) if entry["type"] == "configure"]
        assert targets[0] == {"name": "51", "ra_deg": 344.4, "dec_deg": -20.8, "diameter_mas": 0.7}
        assert "diameter_mas" not in targets[-1]
        verdict = replay(Recording(path))
        assert (verdict.identical, verdict.different) == (800, 0)

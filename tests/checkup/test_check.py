"""The check before first light, on simulated cameras whose faults are known."""

import json

import numpy as np
import pytest
import zmq

from sim_camera.bench.lockstep import Bench, as_stroke
from sim_camera.processes import merged
from sim_camera.scene import CALM, LAB, Scene
from sim_camera.testbed import Testbed
from support import SAMPLES, ForkingStage, cli, invoke
from tracker.checkup.report import judge, next_step
from tracker.checkup.sample import take_sample
from tracker.config.settings import from_dict
from tracker.protocol.counters import Counters
from tracker.protocol.staging import full_scale

CAMERA = {"instrument": {"channels": 8}, "detector": {"bias_adu": 100, "read_noise_e": 3}}
TOPICS = ["shape", "rate", "saturation", "bias", "noise", "light", "fringe", "metrology"]


def findings(told=None, true=None, strokes=300, rate_hz=1000.0, alter=lambda stroke: stroke, **scene):
    """`told` is what only the tracker believes, and `true` what only the camera is."""
    bench = Bench(CAMERA, told or {})
    scene = Scene(**{"flux_e": 500, "modes": CALM, "start_nm": 200} | scene)
    testbed = Testbed(from_dict(merged(CAMERA, true or {})), scene)
    exposures = [exposure for _ in range(strokes) if not (exposure := testbed.expose()).lost]
    heard = ((alter(as_stroke(each, full_scale(np.dtype(scene.dtype)))), each.stroke / rate_hz) for each in exposures)
    found = list(judge(bench.settings, bench.models, take_sample(bench.settings, heard, Counters())))
    return {finding.topic: finding for finding in found}, next_step(bench.settings, found)


def faults(found):
    return [topic for topic, finding in found.items() if finding.remedy]


def test_a_sound_camera_is_measured():
    found, step = findings(modes=[], strokes=1500)
    assert (list(found), faults(found)) == (TOPICS, [])
    assert found["rate"].values == pytest.approx({"stroke_hz": 1000, "lost_share": 0})
    noise_e = np.sqrt(found["light"].values["flux_e"] + 9)  # of the median channel's photons, and of its reading
    assert found["noise"].values == pytest.approx({"noise_e": noise_e, "ratio": 1}, rel=0.05)
    assert found["light"].values["flux_e"] == pytest.approx(500, rel=0.15)
    assert found["fringe"].values == pytest.approx({"opd_nm": 200, "visibility": 0.9}, rel=0.02)
    assert "calibrate dark" in step


ARRAY = {"array": {"telescopes": ["A", "B", "C"]}, "modulation": {"kind": "static", "bins": 4}}


@pytest.mark.parametrize(
    ("sections", "scene"),
    [
        ({}, {"flux_e": 1e5, "modes": LAB, "scintillation": 0.2, "flaws": {"stretch": 1.05}}),
        ({}, {"flux_e": 5, "cosmic_ray_hz": 20, "dtype": "<u2"}),
        ({"modulation": {"waveform": "triangle"}}, {"strokes": 40, "metrology": False}),
        (ARRAY, {"modes": LAB}),
    ],
)
def test_an_ordinary_one_raises_no_false_alarm(sections, scene):
    assert faults(findings(sections, sections, **scene)[0]) == []


def clipped(stroke):
    return stroke._replace(counts=stroke.counts.clip(0, 1023))


@pytest.mark.parametrize(
    ("options", "topic", "words"),
    [
        ({"rate_hz": 500.0}, "rate", "makes 500 strokes a second"),
        ({"faults": [{"kind": "lost_frames", "size": 0.1}]}, "rate", "were lost"),
        ({"strokes": 3}, "rate", "fell silent after 3"),
        ({"flux_e": 4e4, "dtype": "<u2"}, "saturation", "of the counts are saturated"),
        ({"alter": clipped, "dtype": "<u2"}, "saturation", "saturation_adu = 1023"),
        ({"flux_e": 0, "told": {"detector": {"bias_adu": 0}}}, "bias", "may be too low"),
        ({"flux_e": 0, "told": {"detector": {"bias_adu": 110}}}, "bias", "too high"),
        ({"flux_e": 0, "true": {"detector": {"read_noise_e": 9}}}, "noise", "measures the read noise"),
        ({"true": {"detector": {"excess_noise": 2}}}, "noise", "excess_noise"),
        ({"faults": [{"kind": "flickering_pixel", "channel": 5, "size": 500}]}, "noise", "Channels 5 are far noisier"),
        ({"faults": [{"kind": "reversed_channels"}], "start_nm": 900}, "fringe", "fit better"),
        ({"alter": lambda stroke: stroke._replace(delay_line_nm=5e5)}, "metrology", "beyond control.limit_nm"),
        ({"metrology": False, "told": {"endpoints": {"metrology": "ipc://x"}}}, "metrology", "has no readings"),
    ],
)
def test_each_fault_leads_the_advice(options, topic, words):
    found, step = findings(**options)
    assert faults(found)[0] == topic
    assert words in f"{found[topic].text} {found[topic].remedy}"
    assert step.startswith(found[topic].remedy)


@pytest.mark.parametrize(("flux_e", "wrong"), [(500, []), (1e5, ["saturation"])])
def test_images_are_summed_and_their_pixels_judged(tmp_path, flux_e, wrong):
    np.save(tmp_path / "map.npy", np.tile(np.repeat(np.arange(8), 2), (2, 1)))
    mapped = {"detector": {"pixel_map": str(tmp_path / "map.npy"), "saturation_adu": 40_000}}
    found, _ = findings(mapped, mapped, flux_e=flux_e, dtype="<u2")
    assert faults(found)[:1] == wrong
    assert wrong or found["light"].values["flux_e"] == pytest.approx(500, rel=0.15)


def test_the_next_step_follows_what_is_done(tmp_path):
    with np.load(SAMPLES / "dark-v1.npz") as dark:
        np.savez(tmp_path / "dark.npz", about=dark["about"], bias_adu=[100.0] * 8, read_noise_adu=[3.0] * 8)
    told = {"detector": {"dark": str(tmp_path / "dark.npz")}}
    assert findings(flux_e=0)[1].startswith("Run `calibrate dark` now")
    assert findings(told, flux_e=0)[1].startswith("Open the shutter")
    assert "It then searches ±50000 nm" in findings(told, start_nm=40_000)[1]
    assert "calibrate sweep" in findings(told)[1]


def test_the_command_listens_to_a_live_camera_and_sends_nothing(tmp_path):
    slow = {"modulation": {"stroke_hz": 100}, "simulator": {"start_nm": 0, "flux_e": 500, "frames": "bin"}}
    with ForkingStage(CAMERA, slow) as stage, zmq.Context() as context, context.socket(zmq.PUB) as taken:
        assert "is the camera running?" in invoke("check", "-c", stage.config, "--timeout", 0.1, status=1).stdout
        taken.bind(stage.endpoints["corrections"])  # so that the command could not
        stage.start("sim_camera", "run", "--seconds", 60)
        process = stage.start("tracker", "check", "--json", "--seconds", 0.5, "--timeout", 30)
        process.wait(60)
        found = {each["topic"]: each for each in map(json.loads, stage.output(process).splitlines())}
        assert list(found) == ["configuration", *TOPICS, "next"]
        assert all(found[topic]["ok"] for topic in TOPICS if topic != "rate")  # which a busy host may spoil
        assert found["fringe"]["values"]["opd_nm"] is not None
        (tmp_path / "a.toml").write_text(stage.config.read_text().replace("channels = 8", "channels = 9"))
        wrong = cli("check", "-c", tmp_path / "a.toml", "--timeout", 0.7, status=1).stdout
        assert "FIX    Shape: There was no stroke" in wrong
        assert "shape [1, 8]" in wrong

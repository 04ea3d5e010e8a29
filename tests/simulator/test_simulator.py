import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from sim_camera.bench.lockstep import rms
from sim_camera.ccd import Ccd
from sim_camera.delay_line import DelayLine
from sim_camera.disturbance import disturbance
from sim_camera.fuzz import runner, stored, wire
from sim_camera.light import Light
from sim_camera.processes import Stage
from sim_camera.scene import LAMP_E, SHIPPED, Scene, load_named, on_star, scene_of
from sim_camera.seeds import seeded
from sim_camera.testbed import Testbed
from support import BIN, GUIDE, PATIENCE_S, ROOT, cli, eventually
from tracker.config.schema import Config
from tracker.config.settings import Settings, from_dict
from tracker.errors import InputError
from tracker.optics.model import build_model
from tracker.streams.header import read_layout


def path(strokes, **scene):
    return np.fromiter(islice(disturbance(Scene(**{"modes": [], **scene}), Settings(), seeded(0)), strokes), float)


@pytest.mark.parametrize("opd_nm", [0, 333.3, -41_234.5, 120_000])
def test_light_matches_the_closed_form_for_a_flat_band(opd_nm):
    edges = np.linspace(2 * np.pi / 450, 2 * np.pi / 950, 5)
    u = opd_nm + (np.arange(8)[:, None] - 3.5) * 112.5
    expected = 10 * (1 + 0.9 * np.diff(-np.cos(edges * u)) / u / np.diff(edges))
    light = Light(from_dict({"instrument": {"channels": 4}, "modulation": {"kind": "step"}}))
    np.testing.assert_allclose(light.mean(opd_nm, 10, 0.9), expected, atol=1e-5)


@pytest.mark.parametrize("durations", [[1, 1, 1, 1], [1, 3, 2, 2]])
def test_a_fast_fringe_is_blurred_as_the_mean_over_each_bin_says(durations):
    modulation = {"kind": "step", "bins": 4, "durations": durations}
    instrument = {"channels": 4, "leakage": 0.04, "dispersion": [0.3, 20, 3e4]}
    light = Light(from_dict({"instrument": instrument, "modulation": modulation}))
    edges = np.cumsum([0, *durations]) / sum(durations) - 0.5
    moments = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(200) + 0.5) / 200
    expected = [np.mean([light.mean(70 + 400 * t, 10, 0.9)[n] for t in row], axis=0) for n, row in enumerate(moments)]
    np.testing.assert_allclose(light.mean(70, 10, 0.9, travel_nm=400), expected, atol=1e-4)


def test_the_ccd_has_its_noise_gain_bias_and_saturation():
    detector = {
        "bias_adu": 100,
        "gain_e_per_adu": 0.5,
        "read_noise_e": 3,
        "excess_noise": [1, 2, 1],
        "saturation_adu": 4000,
    }
    ccd = Ccd(from_dict({"instrument": {"channels": 3}, "detector": detector}).config, "<u2", seeded(0))
    counts = ccd.read(np.tile([50.0, 50.0, 1e4], (50_000, 1)))
    assert counts.dtype == np.uint16
    np.testing.assert_allclose(counts.mean(axis=0), [200, 200, 4000], atol=0.3)
    np.testing.assert_allclose(counts.var(axis=0), [4 * 59, 4 * 109, 0], rtol=0.03)


def test_disturbances_have_their_size_and_spectrum(tmp_path):
    line = path(100_000, modes=[[47.0, 0.02, 30.0]])
    assert line.std() == pytest.approx(30, rel=0.08)
    assert np.abs(np.fft.rfft(line - line.mean())).argmax() / 100 == pytest.approx(47, abs=2)
    (tmp_path / "psd.txt").write_text("0 0\n99.9 0\n100 1\n120 1\n120.1 0\n500 0")
    band = path(2**16, spectrum=str(tmp_path / "psd.txt"))
    power = np.abs(np.fft.rfft(band - band.mean())) ** 2
    assert band.std() == pytest.approx(150, rel=0.05)
    assert power[np.abs(np.fft.rfftfreq(2**16, 1e-3) - 110) < 11].sum() > 0.99 * power.sum()
    piston = path(2**20, atmosphere_nm=5000.0)
    power, hz = np.abs(np.fft.rfft(piston * np.hanning(2**20))) ** 2, np.fft.rfftfreq(2**20, 1e-3)
    assert piston.std() == pytest.approx(5000, rel=0.15)
    assert np.log2(power[(hz > 2) & (hz < 3)].mean() / power[(hz > 1) & (hz < 1.5)].mean()) == pytest.approx(
        -8 / 3, abs=0.4
    )
    assert path(4, start_nm=7.0, steps=[[0.002, 100.0]]).tolist() == [7, 7, 107, 107]


def test_the_delay_line_has_latency_bandwidth_and_travel():
    line = DelayLine(
        Scene(delay_strokes=3, bandwidth_hz=1000 * np.log(2) / (2 * np.pi), travel_nm=800.0),
        Config(),
        seeded(0),
    )
    line.advance(0)
    line.command(0, 1000.0)
    assert [line.advance(stroke) for stroke in range(1, 6)] == pytest.approx([0, 0, 500, 750, 800])


def test_a_seed_gives_the_same_counts():
    first, again, other = (
        Testbed(Settings(), Scene(seed=seed, scintillation=0.3)).expose().counts for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).any()


def test_a_mistake_in_its_section_is_named():
    with pytest.raises(InputError, match=r"unknown key 'simulator\.flux'\. Did you mean flux_e"):
        scene_of(from_dict({"simulator": {"flux": 1}}))


def test_the_shipped_configurations():
    shipped = [load_named(Path(name)) for name in SHIPPED]
    assert [len(build_model(one).camera.k) for one in shipped] == [80, 4, 16, 6, 5, 8, 5]
    assert all(np.abs(Testbed(one, scene_of(one)).expose().opd_nm).max() > 20_000 for one in shipped[:4])


def test_a_scene_can_be_put_on_one_of_its_stars_on_its_lamp_or_in_the_dark(tmp_path):
    settings = load_named(Path("observatory"))
    testbed = Testbed(settings, on_star(scene_of(settings), "Giant"))
    testbed.expose()
    assert (testbed.scene.star.diameter_mas, testbed.scene.flux_e, list(testbed.slews)) == (3.2, 2000, [0])
    with pytest.raises(InputError, match="Its stars are: 'Calibrator 1', 'Giant', 'Calibrator 2'"):
        on_star(scene_of(settings), "Dwarf")
    for option, electrons in [("--dark", 0), ("--lamp", LAMP_E)]:
        cli("cube", path := tmp_path / f"{option}.npy", "--config", "observatory", option, command="fringe-sim")
        assert (np.load(path).mean() - 500) * 2 == pytest.approx(electrons, rel=0.1, abs=1)


def test_the_tracker_and_the_simulators_light_share_no_optics():
    assert not [p for p in (ROOT / "tracker").rglob("*.py") if "sim_camera" in p.read_text()]
    assert not [
        p for p in (ROOT / "sim_camera").glob("*.py") if re.search(r"tracker\.(optics|estimation)", p.read_text())
    ]


def test_it_says_when_it_falls_behind():
    with Stage({"modulation": {"stroke_hz": 1e6}}) as stage:
        assert "falling behind" in cli("run", "--config", stage.config, "--seconds", 0.003, command="fringe-sim").stderr


def test_real_processes_close_the_loop_bin_by_bin():
    with Stage(
        GUIDE, {"modulation": {"stroke_hz": 250}, "simulator": {"modes": [[0.1, 1.5, 300]], "start_nm": 2000}}
    ) as stage:
        stage.start_tracker()
        camera = stage.start(
            "sim_camera", "run", "--wait", "--frames", "bin", "--seconds", 3, "--truth", stage.folder / "truth.npy"
        )
        assert camera.wait(PATIENCE_S) == 0
        assert rms(np.load(stage.folder / "truth.npy")[-200:, 1]) < 30


@pytest.mark.long
def test_the_demo_locks_with_the_default_ports_taken_and_a_users_own_modules(tmp_path):
    for name in ("tracker", "sim_camera", "numpy"):
        (tmp_path / f"{name}.py").write_text("print('mine')")
    with ExitStack() as stack:
        for port in (5550, 5551, 5552, 5553, 9550):
            with suppress(OSError):  # taken already, which serves as well
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
        printed = cli("demo", "--seconds", 5, command="fringe-sim", cwd=tmp_path, fresh=True).stdout
    before, after = map(float, re.findall(r"True residual, loop \w+: +([\d.]+)", printed))
    assert before > 20_000
    assert after < 150
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_leaves_no_process_behind(tmp_path):
    def started():
        found = []
        for command in Path("/proc").glob("[0-9]*/cmdline"):
            with suppress(OSError):
                found += [command] * (str(tmp_path).encode() in command.read_bytes())
        return found

    demo = subprocess.Popen(
        [BIN / "fringe-sim", "demo", "--monitor", "--seconds", "60"],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        eventually(lambda: len(started()) == 4)
    finally:
        demo.send_signal(signal.SIGINT)
    assert demo.wait(PATIENCE_S) == 130
    assert started() == list(tmp_path.iterdir()) == []


def test_ctrl_c_during_a_fork_is_not_lost():
    script = """
import os, signal
from sim_camera.processes import Stage
signal.signal(signal.SIGINT, signal.default_int_handler)
os.register_at_fork(after_in_parent=lambda: signal.raise_signal(signal.SIGINT))
with Stage() as stage:
    stage.start("sim_camera", "run", "--seconds", 1)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=PATIENCE_S).returncode == -signal.SIGINT


@pytest.mark.long
def test_the_soak_accounts_for_every_stroke():
    done = subprocess.run(
        [BIN / "fringe-sim", "bench", "soak", "--minutes", "0.05", "--json"], capture_output=True, text=True
    )
    accounting, _, recording, _ = map(json.loads, done.stdout.splitlines())
    assert accounting["met"], accounting
    assert recording["met"], recording


@pytest.mark.long
def test_the_latency_benchmark_times_both_sides():
    from sim_camera.bench.latency import Pictures, compare

    for times in compare(Pictures(), 1, "ipc")[0][0]:
        assert times.shape == (200, 2)
        assert (times[:, 1] >= times[:, 0]).all()  # lateness includes the round trip


@pytest.mark.parametrize("target", [wire.Frames, wire.Headers, stored.Tables, stored.Recordings])
def test_a_short_fuzz_both_reads_and_refuses(target):
    row = runner.fuzz("inputs", target, 300, seed=1)
    assert row.met, row
    assert not re.search(r"\b0 re(ad|fused)", row.measured)


def test_the_fuzzer_notices_a_parser_that_misreads(monkeypatch):
    def careless(data, *more):
        return read_layout(data if data in seeds else seeds[0], *more)

    seeds = wire.Headers().seeds
    monkeypatch.setattr(wire, "read_layout", careless)
    assert not runner.fuzz("inputs", wire.Headers, 300, seed=1).met

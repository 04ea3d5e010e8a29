import json

import numpy as np
import pytest

from sim_camera.bench import measured
from sim_camera.bench.lockstep import Bench
from sim_camera.processes import merged, to_toml
from sim_camera.seeds import seeded
from support import SAMPLES, ForkingStage, cli, invoke
from tracker.calibration.scan import analyse_scan
from tracker.config.settings import from_dict, load
from tracker.errors import InputError
from tracker.optics.model import build_model

GUIDE = {"instrument": {"channels": 4}}
UNKNOWN = {"instrument": {"leakage": 0.05, "dispersion": [0.9, 0, 6e4]}, "source": {"temperature_k": 4000}}
DARK = {
    "instrument": {"channels": 4},
    "detector": {"bias_adu": [100, 200, 300, 400], "read_noise_e": [2, 3, 4, 5], "gain_e_per_adu": 0.5},
}


def test_a_scan_teaches_the_tracker_optics_that_it_was_not_told(tmp_path):
    (tmp_path / "true.toml").write_text(to_toml(merged(GUIDE, UNKNOWN)))
    (tmp_path / "told.toml").write_text(to_toml(merged(GUIDE, {"instrument": {"calibration": "scan.npz"}})))
    cli(
        "scan",
        "scan.npy",
        "--config",
        "true.toml",
        "--flux-e",
        "1e7",
        "--samples",
        1500,
        command="fringe-sim",
        cwd=tmp_path,
    )
    printed = invoke(
        "calibrate",
        "scan",
        "scan.npy",
        "--step-nm",
        50,
        "--config",
        "told.toml",
        "--output",
        "scan.npz",
        "--plot",
        "scan.png",
        cwd=tmp_path,
    )
    assert "mean wavelength" in printed.stdout
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")
    about = json.loads(str(np.load(tmp_path / "scan.npz")["about"]))
    assert (about["version"], about["source"]["file"], about["source"]["step_nm"]) == (1, "scan.npy", 50)

    truth, opds_nm = Bench(GUIDE, UNKNOWN), np.linspace(-900, 900, 7)
    cube = [truth.light.mean(opd, 1e6, 0.9) for opd in opds_nm]
    zero_nm = (about["source"]["zero_sample"] - 750) * 50
    fine = np.linspace(-600, 600, 121)
    turned = Bench(GUIDE, UNKNOWN, {"instrument": {"dispersion": [0.9 + np.pi / 2, 0, 6e4]}})
    parts = [(one.light.scan(fine, 1, 1) - one.light.share).sum(axis=1) for one in (truth, turned)]
    assert zero_nm == pytest.approx(fine[np.hypot(*parts).argmax()], abs=10)
    calibrated, naive = (Bench(GUIDE, {"instrument": {"calibration": str(tmp_path / "scan.npz")}}), Bench(GUIDE))
    assert np.abs([a["opd_nm"] for a in calibrated.reduce(cube, 1)] - (opds_nm - zero_nm)).max() < 0.1
    assert np.abs([a["opd_nm"] for a in naive.reduce(cube, 1)] - opds_nm).min() > 50
    np.testing.assert_allclose(
        calibrated.model.response.mean_k, Bench(GUIDE, {"source": UNKNOWN["source"]}).model.response.mean_k, rtol=0.003
    )  # of each passband's core


def test_a_scan_that_runs_backward_gives_the_same_responses():
    scan = np.loadtxt(SAMPLES / "scan.csv", delimiter=",", skiprows=1)
    forward, backward = analyse_scan(scan, 50, 950), analyse_scan(scan[::-1], -50, 950)
    np.testing.assert_allclose(forward.channels[1].weight, backward.channels[1].weight)
    assert [2 * np.pi / channel.mean_k for channel in forward.channels] == pytest.approx([520, 760], rel=1e-3)
    assert forward.coherence_nm(0) == pytest.approx(2 * 1800 * np.sqrt(np.log(2)), abs=100)
    zero_nm = (forward.zero_sample - 150) * 50
    assert forward.dispersion(1) == pytest.approx((0.3 + 2 * np.pi * zero_nm / 760, -zero_nm), rel=0.01)


def test_a_scan_with_its_mean_taken_out_gives_the_same_fringes(tmp_path):
    scan = np.loadtxt(SAMPLES / "scan.csv", delimiter=",", skiprows=1)
    np.savetxt(tmp_path / "ftir.txt", (scan - scan.mean(axis=0)).T)
    (tmp_path / "a.toml").write_text("[instrument]\nchannels = 2\n[detector]\nbias_adu = 100")
    options = "--step-nm", 50, "-c", "a.toml", "-o"
    assert "taken out" not in invoke("calibrate", "scan", SAMPLES / "scan.csv", *options, "a.npz", cwd=tmp_path).stderr
    assert "mean has been taken out" in invoke("calibrate", "scan", "ftir.txt", *options, "b.npz", cwd=tmp_path).stderr
    whole, centred = (np.load(tmp_path / name) for name in ("a.npz", "b.npz"))
    np.testing.assert_allclose(centred["weight"], whole["weight"], atol=1e-9)
    np.testing.assert_allclose(centred["flux"] * centred["visibility"], whole["flux"] * whole["visibility"])


def test_a_scan_of_noise_is_refused():
    with pytest.raises(InputError, match="no fringe"):
        analyse_scan(seeded(0).poisson(1000, (2000, 3)).astype(float), 50, 950)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--step-nm", 50], "has 2 column(s), where 1 are needed, one a channel: choose with --columns"),
        (["--step-nm", 50, "--columns", 5], "has no single column 5"),
        (["--step-nm", 0.05, "--columns", 0], "0.05 may be µm"),
        (["--step-nm", 25, "--columns", 0], "channel 0 is at 260 nm"),
    ],
)
def test_a_scan_that_does_not_fit_is_refused(tmp_path, options, message):
    (tmp_path / "a.toml").write_text("[instrument]\nchannels = 1")
    done = invoke(
        "calibrate",
        "scan",
        SAMPLES / "scan.csv",
        *options,
        "--config",
        "a.toml",
        "--output",
        "x.npz",
        status=2,
        cwd=tmp_path,
    )
    assert message in done.stderr
    assert not (tmp_path / "x.npz").exists()


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        ({"channels": 4, "calibration": "scan-v1.npz"}, "it has 2 channels"),
        (
            {"channels": 2, "band_nm": [2000, 2400], "calibration": "scan-v1.npz"},
            "does not fit the configured camera: channel 0 is at 520",
        ),
        ({"channels": 4, "calibration": "dark-v1.npz"}, "is a dark calibration"),
        ({"calibration": "scan.csv"}, "not a calibration file"),
    ],
)
def test_a_calibration_that_does_not_fit_is_refused(instrument, message):
    with pytest.raises(InputError, match=message):
        build_model(from_dict({"instrument": instrument}, folder=SAMPLES))


def check_dark(path):
    camera = build_model(from_dict({**GUIDE, "detector": {"dark": str(path), "gain_e_per_adu": 0.5}})).camera
    np.testing.assert_allclose(camera.bias_adu, DARK["detector"]["bias_adu"], atol=0.5)
    np.testing.assert_allclose(np.sqrt(camera.read_variance), DARK["detector"]["read_noise_e"], rtol=0.04)


def test_dark_from_a_file_with_cosmic_rays_and_never_over_another(tmp_path):
    cube = seeded(0).normal([100, 200, 300, 400], [4, 6, 8, 10], (1000, 8, 4)).round().astype("u2")
    cube[::100, 3] = 30_000
    np.save(tmp_path / "dark.npy", cube)
    (tmp_path / "a.toml").write_text(to_toml(DARK))
    words = ("calibrate", "dark", "dark.npy", "--config", "a.toml", "--output", "dark.npz")
    invoke(*words, cwd=tmp_path)
    assert "never overwritten" in invoke(*words, cwd=tmp_path, status=2).stderr
    check_dark(tmp_path / "dark.npz")


def test_dark_from_the_live_camera():
    with ForkingStage(DARK, {"simulator": {"dtype": "<u2", "frames": "bin"}}) as stage:
        stage.start("sim_camera", "run", "--dark", "--seconds", 60)
        cli(
            "calibrate",
            "dark",
            "--config",
            stage.config,
            "--output",
            stage.folder / "dark.npz",
            "--strokes",
            800,
            "--timeout",
            30,
        )
        check_dark(stage.folder / "dark.npz")


def test_released_calibrations_and_configuration_still_load():
    check_dark(SAMPLES / "dark-v1.npz")
    assert 2 * np.pi / build_model(load(SAMPLES / "config-v1.toml")).camera.k == pytest.approx([520, 760], rel=1e-3)


def test_locks_on_a_measured_white_led(shared):
    assert measured.white_led(shared, 1, 4000).met


def test_finds_the_wavelength_of_mirau_pixels(shared):
    assert measured.mirau(shared).met

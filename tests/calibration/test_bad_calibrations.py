"""A calibration that would be wrong is refused, or comes with a warning that names the cause."""

import numpy as np
import pytest

from sim_camera.processes import to_toml
from sim_camera.seeds import seeded
from support import invoke
from tracker.calibration.dark import measure_dark, signs_of_light
from tracker.calibration.scan import analyse_scan
from tracker.calibration.scan_checks import doubts


def scan_doubts(bench, true_step_nm=50.0, told_step_nm=None, span_nm=30_000, alter=lambda scan: scan):
    opds_nm = np.arange(-span_nm, span_nm, abs(true_step_nm)) * np.sign(true_step_nm)
    scan = alter(seeded(0).poisson(bench.light.scan(opds_nm, 2000, 0.9)).astype(float))
    step_nm = told_step_nm or true_step_nm
    return " ".join(doubts(analyse_scan(scan, step_nm, 950), bench.settings.config.instrument, step_nm))


def laser_in_channel_2(scan):
    scan[:, 2] = 2000 * (1 + 0.5 * np.sin(2 * np.pi * 50 / 633 * np.arange(len(scan))))
    return scan


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        ({"span_nm": 2500}, "cuts the packet short"),
        ({"true_step_nm": 150.0}, "over a quarter of the shortest wavelength"),
        ({"alter": lambda scan: scan[:, ::-1]}, "run against the configured order"),
        ({"told_step_nm": -50.0}, "wrong sign"),
        ({"alter": laser_in_channel_2}, "channels [2] show no packet"),
    ],
)
def test_a_bad_scan_is_named(bench, scan, words):
    assert words in scan_doubts(bench(4), **scan)


def test_a_wrong_step_is_put_right(bench):
    advised_nm = scan_doubts(bench(4), told_step_nm=52.5).partition("--step-nm should be ")[2]
    assert float(advised_nm) == pytest.approx(50, abs=0.05)


@pytest.mark.parametrize("step_nm", [50.0, -100.0])
def test_a_good_scan_raises_no_doubt(bench, step_nm):
    assert scan_doubts(bench(4), step_nm) == ""


@pytest.mark.parametrize(
    ("flux_e", "visibility", "told_bias", "verdict"),
    [(0, 0, 0, "dark"), (0, 0, 195, "dark"), (100, 0.9, 0, "lit"), (3, 0, 200, "lit"), (50, 0, 0, "doubted")],
)
def test_light_in_a_dark_is_found(bench, flux_e, visibility, told_bias, verdict):
    rng, mean = seeded(0), bench(4).light.mean(100.0, flux_e, visibility)
    cube = 200 + rng.poisson(mean, (4000, 8, 4)) + rng.normal(0, 3, (4000, 8, 4))
    light, lesser = signs_of_light(measure_dark(cube), np.full(4, told_bias), np.ones(4), np.ones(4))
    assert ("lit" if light else "doubted" if lesser else "dark") == verdict


def test_an_open_shutter_is_refused_unless_forced(bench, tmp_path):
    np.save(tmp_path / "lit.npy", seeded(0).poisson(bench(4).light.mean(0.0, 50, 0.9), (200, 8, 4)))
    (tmp_path / "a.toml").write_text(to_toml({"instrument": {"channels": 4}}))
    words = ("calibrate", "dark", "lit.npy", "--config", "a.toml", "--output", "dark.npz")
    assert "Close the shutter" in invoke(*words, cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "dark.npz").exists()
    invoke(*words, "--force", cwd=tmp_path)

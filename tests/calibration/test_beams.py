"""Unequal beams, judged by the simulator's truth and by closed forms."""

import json
import shutil
import subprocess
from collections import Counter

import numpy as np
import pytest

from sim_camera import testbed
from sim_camera.bench.lamp import calibrate_on_lamp
from sim_camera.bench.lockstep import Bench
from sim_camera.bench.sweep import STATIC
from sim_camera.processes import merged, to_toml
from sim_camera.scene import DRIFT, Scene, lamp_scene
from sim_camera.seeds import seeded
from support import BIN, PATIENCE_S, SAMPLES, Rig, eventually, invoke
from tracker.config.settings import from_dict
from tracker.errors import InputError
from tracker.optics.model import build_model, build_models
from tracker.optics.photometry import build_photometry

THREE = merged(
    STATIC, {"instrument": {"channels": 3}, "array": {"telescopes": list("ABC")}, "average": {"strokes": 250}}
)
FLAWS = {"share_scatter": 0.07, "throughput_scatter": 0.1, "modulation": {"phases_rad": [0.1, 1.5, 3.2, 4.6]}}
SCENE = Scene(flaws=FLAWS)
FIRST_SHARES = SCENE.flaws.first_shares(3, 4)[..., 0]
UNEQUAL = [1, 0.5, 0.25]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beams")
    calibrate_on_lamp(from_dict(THREE), SCENE, folder)
    (folder / "three.toml").write_text(to_toml(THREE))
    return folder


def using(path):
    return Bench(THREE, {"instrument": {"calibration": str(path)}})


def settled(bench, strokes=2500, **scene):
    run = bench.run(strokes, **{"flux_e": 4000, "flaws": FLAWS, "modes": DRIFT} | scene)
    return run, run.averages()[6:]


def column(averages, key):
    """[window, baseline, ...]"""
    values = np.array([average[key] for average in averages], float)
    return values.reshape(-1, 3, *values.shape[1:])


def delay_errors_nm(run, averages):
    paths_nm = run.external_nm[500:].reshape(-1, 250, 3).mean(axis=1)
    return (column(averages, "delay_nm") - (paths_nm[:, [1, 2, 2]] - paths_nm[:, [0, 0, 1]])).mean(axis=0)


def test_v2_and_the_delay_are_those_of_equal_beams_in_speckle_and_cosmic_rays(folder):
    beams, plain = using(folder / "beams.npz"), using(folder / "sweep.npz")
    equal, unequal, unaware = settled(beams), settled(beams, beams=UNEQUAL), settled(plain, beams=UNEQUAL)
    speckled = settled(beams, beams=UNEQUAL, speckle=0.5, cosmic_ray_hz=10)
    v2 = column(equal[1], "v2").mean(axis=(0, 2))
    np.testing.assert_allclose(v2, 0.81, rtol=0.02)
    for run, averages in (unequal, speckled):
        np.testing.assert_allclose(column(averages, "v2").mean(axis=(0, 2)), v2, rtol=0.01)
        assert (Counter(flag for average in averages for flag in average["flags"]), run.ever_warned()) == ({}, set())
    np.testing.assert_allclose(delay_errors_nm(*unequal), delay_errors_nm(*equal), atol=0.5)
    assert column(unaware[1], "v2")[:, 1].mean() < 0.75 * v2[1]
    assert np.abs(delay_errors_nm(*unaware) - delay_errors_nm(*equal)).max() > 5
    assert unaware[1][0]["beam_flux_e"] is None
    truth = np.array([[1, 0.5], [1, 0.25], [0.5, 0.25]]) * np.transpose([FIRST_SHARES, 1 - FIRST_SHARES]).mean(0)
    fluxes = column(unequal[1], "beam_flux_e").mean(axis=(0, 3))
    np.testing.assert_allclose(fluxes / fluxes.sum(), truth / truth.sum(), rtol=0.03)
    np.testing.assert_allclose(fluxes.sum(axis=1), column(unequal[1], "flux_e").mean(axis=(0, 2)), rtol=1e-3)


def test_faint_v2_is_unbiased_and_scatters_by_its_sigma(folder):
    averages = settled(using(folder / "beams.npz"), 10_000, beams=UNEQUAL, flux_e=6, modes=[])[1]
    v2, sigma = column(averages, "v2"), column(averages, "v2_sigma")
    assert v2.mean() == pytest.approx(0.805, abs=3.5 * np.sqrt((sigma**2).sum()) / v2.size)
    assert np.std((v2 - 0.805) / sigma) == pytest.approx(1, abs=0.15)


def test_a_channel_that_is_always_spoiled_has_no_v2_and_borrows_the_others_fluxes(folder):
    def hot(exposure, _tracker):
        exposure.counts[0, 0, 1] = 2**16 - 1
        return exposure

    bench, scene = using(folder / "beams.npz"), {"beams": UNEQUAL, "dtype": "<u2", "flux_e": 10_000}
    spoiled, sound = settled(bench, 1000, alter=hot, **scene), settled(bench, 1000, **scene)
    assert (np.isnan(column(spoiled[1], "v2")) == [False, True, False]).all()
    np.testing.assert_allclose(delay_errors_nm(*spoiled), delay_errors_nm(*sound), atol=0.5)


def ideal(shares, pairs):
    """Photometry of an ideal combiner, whose bins take these shares of each baseline's first beam."""
    response = build_model(from_dict(merged(STATIC, {"instrument": {"channels": 1}}))).response
    beams_e = np.zeros((len(pairs), 1, 4, np.max(pairs) + 1))
    for baseline, (first, second) in enumerate(pairs):
        beams_e[baseline, 0, :, first], beams_e[baseline, 0, :, second] = shares, 1 - np.array(shares)
    return build_photometry(beams_e, [response] * len(pairs), np.ones((len(pairs), 1), bool), pairs)


def test_the_fluxes_have_the_covariance_of_a_triangle_of_sums():
    photometry = ideal([0.5] * 4, [(0, 1), (0, 2), (1, 2)])
    # A's electrons are (AB + AC - BC)/2, and B's (AB - AC + BC)/2. Each level has a quarter of a sample's variance.
    np.testing.assert_allclose(photometry.product_noise[0, :, 0], np.array([1, -1, -1]) / 16, atol=1e-6)
    np.testing.assert_allclose(photometry.phasor_noise, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("shares", "pairs", "free"),
    [
        ([0.5] * 4, [(0, 1)], False),
        ([0.6, 0.6, 0.4, 0.4], [(0, 1)], False),  # just like a fringe
        ([0.6, 0.4, 0.6, 0.4], [(0, 1)], True),
        ([0.501, 0.499, 0.501, 0.499], [(0, 1)], False),  # no more than a calibration's noise
        ([0.5] * 4, [(0, 1), (1, 2), (2, 3), (0, 3)], False),  # A and C may gain what B and D lose
        ([0.6, 0.6, 0.4, 0.4], [(0, 1), (0, 2), (1, 2)], True),
    ],
)
def test_beams_are_fitted_only_where_the_counts_tell_them_apart(shares, pairs, free):
    assert ideal(shares, pairs).free.any() == free


def test_a_baseline_whose_throughput_has_changed_is_flagged():
    four = merged(
        THREE, {"array": {"telescopes": list("ABCD")}, "instrument": {"calibration": str(SAMPLES / "sweep-v3.npz")}}
    )

    def vignetted(exposure, _tracker):
        exposure.counts[:, 0] *= 1 if exposure.stroke < 750 else 0.6
        return exposure

    averages = Bench(four).run(1000, alter=vignetted, flux_e=400, flaws=FLAWS, beams=[*UNEQUAL, 2], modes=[]).averages()
    assert [average["flags"] for average in averages[12:18]] == [[]] * 6
    np.testing.assert_allclose([np.mean(average["v2"]) for average in averages[12:18]], 0.81, rtol=0.04)
    assert "beam_shares" in averages[18]["flags"]


def cube(folder, name, beams, **scene):
    camera = testbed.Testbed(from_dict(THREE), lamp_scene(SCENE, beams=beams, **scene))
    np.save(folder / name, [camera.expose().counts for _ in range(100)])
    return folder / name


def calibrate(folder, output, *files, status=0):
    words = "--calibration", folder / "sweep.npz", "--config", folder / "three.toml", "--output", output
    return invoke("calibrate", "beams", *files, *words, status=status)


def assert_true_shares(path):
    with np.load(path) as stored:
        assert json.loads(str(stored["about"]))["version"] == 3
        np.testing.assert_allclose(stored["shares"][[0, 1, 2], :, :, [0, 0, 1]].mean(axis=1), FIRST_SHARES, atol=0.004)


def test_cubes_give_the_true_shares_though_the_lamp_changes_and_mistakes_are_named(folder, tmp_path):
    a, b, c = (
        cube(tmp_path, f"{n}.npy", beams, cosmic_ray_hz=20) for n, beams in enumerate(np.diag([1, 0.7, 1.2]).tolist())
    )
    assert not calibrate(folder, tmp_path / "beams.npz", a, b, c).stderr
    assert_true_shares(tmp_path / "beams.npz")
    np.save(tmp_path / "turned.npy", np.load(a) * np.array([1.5, 1, 0.5, 1])[:, None, None])
    for files, words in (
        ((a, b), "one file for each of telescope A, telescope B, telescope C"),
        ((b, a, c), "1.npy should show telescope A alone, and shows telescope B"),
        ((cube(tmp_path, "two.npy", [1.0, 1.0, 0.0]), b, c), "has light on A-B, A-C, B-C"),
        ((a, cube(tmp_path, "dark.npy", [0.0] * 3), c), "telescope B alone, and has no light"),
        ((cube(tmp_path, "full.npy", [20.0, 0.0, 0.0], dtype="<u2"), b, c), "saturates"),
        ((tmp_path / "turned.npy", b, c), "do not add up"),
    ):
        assert words in calibrate(folder, tmp_path / "bad.npz", *files, status=2).stderr
    assert not (tmp_path / "bad.npz").exists()


def test_one_modulated_baseline_is_told_that_it_has_no_freedom(tmp_path):
    sections = {"instrument": {"channels": 4, "calibration": str(SAMPLES / "sweep-v2.npz")}}
    (tmp_path / "one.toml").write_text(to_toml(sections))
    lamp_e = np.load(SAMPLES / "sweep-v2.npz")
    mean = (lamp_e["flux"][0, :, None] * lamp_e["exposure"][0]).T
    for n, share in enumerate((0.6, 0.4)):
        np.save(tmp_path / f"{n}.npy", seeded(n).poisson(share * mean, (500, 8, 4)))
    done = invoke("calibrate", "beams", "0.npy", "1.npy", "--config", "one.toml", "--output", "beams.npz", cwd=tmp_path)
    assert "V² stays that of the beams as they are" in done.stderr


def test_a_file_with_damaged_shares_is_refused(folder, tmp_path):
    stored = dict(np.load(folder / "beams.npz"))
    for shares, words in ((stored["shares"] * np.nan, "damaged"), (stored["shares"][..., :2], "has 2 beams")):
        np.savez(tmp_path / "odd.npz", **stored | {"shares": shares})
        with pytest.raises(InputError, match=words):
            build_models(using(tmp_path / "odd.npz").settings)


def test_live_it_asks_for_each_shutter_again_after_a_mistake_and_the_daemon_reports_the_fluxes(folder):
    simulator = {"simulator": {"flaws": FLAWS, "beams": UNEQUAL, "modes": []}, "access": {"folders": ["."]}}
    with Rig(THREE, simulator, {"control": {"closed": False}}) as rig:
        shutil.copy(folder / "sweep.npz", rig.folder)
        sky, words = rig.testbed, ["--calibration", "sweep.npz", "--config", rig.config, "--output", "beams.npz"]
        command = [
            BIN / "fringe-tracker",
            "calibrate",
            "beams",
            *words,
            "--strokes",
            "64",
            "--timeout",
            str(PATIENCE_S),
        ]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(command, cwd=rig.folder, text=True, **pipes) as process, rig.streaming():
            for asked, opened in ("AA", "BC", "BB", "CC"):
                assert f"Open the shutter of telescope {asked}," in process.stdout.readline()
                rig.testbed = testbed.Testbed(
                    rig.settings, lamp_scene(SCENE, beams=[float(t == opened) for t in "ABC"])
                )
                eventually(lambda: rig.testbed.stroke > 1)
                print(file=process.stdin, flush=True)
            assert "should show telescope B alone, and shows telescope C" in process.communicate(timeout=PATIENCE_S)[1]
        assert_true_shares(rig.folder / "beams.npz")
        rig.testbed = testbed.Testbed(rig.settings, sky.scene)  # the old one might repeat the last stroke's number
        rig.commands.load_calibration("beams.npz")
        rig.run(600)
        fluxes = eventually(lambda: all(own := rig.commands.status()["beam_flux_e"]) and own)
        np.testing.assert_allclose(fluxes, 50 * np.array(UNEQUAL), rtol=0.15)
        assert rig.metric("fringe_beam_flux_electrons", telescope="C") == pytest.approx(fluxes[2], rel=0.05)

"""Raw images: their map, their sums, and the files that cameras save."""

import gzip
import json

import numpy as np
import pytest
from astropy.io import fits

from sim_camera.bench.lockstep import Bench, rms
from sim_camera.processes import merged, to_toml
from sim_camera.scene import DRIFT, Scene
from sim_camera.seeds import seeded
from sim_camera.testbed import Testbed
from support import cli, frame, invoke
from tracker.calibration.pixel_map import measure_cube, propose
from tracker.config.settings import from_dict
from tracker.errors import InputError
from tracker.optics.model import build_model
from tracker.optics.pixels import load_pixel_map
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame
from tracker.protocol.images import UNUSABLE_ADU
from tracker.recording.stored import StoredStrokes

FOUR = {"instrument": {"channels": 4}}
MAP = np.array([[0, 0, 1, -1], [2, 3, 3, 3]])


def mapped(folder, index=MAP, *sections):
    np.save(folder / "map.npy", index)
    return from_dict(merged(FOUR, {"detector": {"pixel_map": "map.npy", "bias_adu": 10}}, *sections), folder=folder)


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<i4", "<f4"])
@pytest.mark.parametrize("rows", [1, 8])
def test_pixels_add_up_and_a_bad_one_is_left_out_of_its_whole_stroke(tmp_path, dtype, rows):
    settings = mapped(tmp_path, MAP, {"detector": {"saturation_adu": 4000, "read_noise_e": 2}})
    images = seeded(0).integers(0, 3000, (8, 2, 4)).astype(dtype)
    images[5, 1, 2] = images[2, 0, 2] = images[0, 0, 3] = np.nan if dtype == "<f4" else 4000
    assembler = Assembler(settings.config, counters := Counters(), load_pixel_map(settings))
    *_, stroke = [assembler.add(frame(0, images[first : first + rows], bin=first)) for first in range(0, 8, rows)]
    net = images.astype(float) - 10
    wanted = [net[:, 0, 0] + net[:, 0, 1], [UNUSABLE_ADU] * 8, net[:, 1, 0], net[:, 1, 1] + net[:, 1, 3]]
    assert stroke.counts.T.tolist() == np.array(wanted).tolist()
    assert (counters.saturated_pixels, stroke.full_scale_adu) == (2, UNUSABLE_ADU)
    assert build_model(settings).camera.read_variance == pytest.approx([8, 4, 4, 12], abs=1e-3)
    with pytest.raises(BadFrame, match=r"8 images of \[2, 4\]"):
        assembler.add(frame(1))


@pytest.mark.parametrize(
    ("index", "message"),
    [(MAP + 0.5, "image of integers"), (MAP + 1, "from 0 to 3"), (MAP % 3, "sample 3 no pixel"), (MAP[0], "one image")],
)
def test_a_wrong_map_is_refused(tmp_path, index, message):
    with pytest.raises(InputError, match=message):
        build_model(mapped(tmp_path, index))


def test_from_two_cubes_to_the_delay_through_hot_pixels(tmp_path):
    image = {"width": 42, "height": 8, "hot_pixels": 12}
    sections = {
        "instrument": {"channels": 8},
        "detector": {"bias_adu": 100},
        "simulator": {"image": image, "flux_e": 3000, "dtype": "<u2", "modes": [], "start_nm": 123.0},
    }
    config = tmp_path / "a.toml"
    config.write_text(to_toml(sections))
    for words in (["lit.npy"], ["dark.npy", "--dark"]):
        cli("cube", *words, "-c", config, "--strokes", 40, command="fringe-sim", cwd=tmp_path)
    sections["detector"] |= {"pixel_map": "map.fits", "dark": "dark.npz"}
    config.write_text(to_toml(sections))
    made = invoke(
        "calibrate", "map", "lit.npy", "dark.npy", "-c", config, "-o", "map.fits", "--plot", "a.png", cwd=tmp_path
    )
    assert "12 are hot" in made.stdout
    assert "evenly lit" not in made.stderr
    index = fits.getdata(tmp_path / "map.fits")
    assert index.max(axis=0).tolist() == [-1, *np.repeat(range(8), 5), -1]
    assert (tmp_path / "a.png").stat().st_size > 5000
    invoke("calibrate", "dark", "dark.npy", "-c", config, "-o", "dark.npz", cwd=tmp_path)
    average = json.loads(invoke("reduce", "lit.npy", "-c", config, "--json", cwd=tmp_path).stdout)
    assert average["opd_nm"] == pytest.approx(123, abs=4 * average["opd_sigma_nm"])
    assert (average["flags"], average["v2"]) == ([], pytest.approx([0.81] * 8, abs=0.02))


def test_a_flooded_frame_is_no_spectrum(tmp_path):
    rng, vignetted = seeded(0), 500 * (1 - 0.3 * np.linspace(-1, 1, 20)[:, None] ** 2)
    for name, light in (("lit", vignetted), ("dark", 0)):
        np.save(tmp_path / name, rng.poisson(100 + light, (64, 20, 90)))
    assert "evenly lit" in invoke("calibrate", "map", "lit.npy", "dark.npy", "-o", "map.npy", cwd=tmp_path).stderr
    with pytest.raises(InputError, match="evenly lit"):
        propose(*(measure_cube(tmp_path / f"{name}.npy")[0] for name in ("lit", "dark")), 4, 8, 1.0, None)


def test_a_static_arrays_spectra_are_found_on_their_side_and_tracked(tmp_path):
    sections = merged(FOUR, {"array": {"telescopes": ["A", "B", "C"]}, "modulation": {"kind": "static", "bins": 4}})
    scene = {"image": {"width": 10, "height": 60}, "modes": DRIFT}
    for name, flux_e in (("lit", 500), ("dark", 0)):
        testbed = Testbed(from_dict(sections), Scene(**scene, flux_e=flux_e, visibility=0))
        np.save(tmp_path / name, [testbed.expose().counts[0].T for _ in range(80)])
    lit, dark = (measure_cube(tmp_path / f"{name}.npy")[0] for name in ("lit", "dark"))
    with pytest.raises(InputError, match="12 spectra along y, and the configuration has 6"):
        propose(lit, dark, 6, 4, 1.0, False)
    np.save(tmp_path / "map.npy", propose(lit, dark, 12, 4, 1.0, None).samples.T)
    bench = Bench(sections, {"detector": {"pixel_map": str(tmp_path / "map.npy")}})
    run = bench.run(900, **scene, flux_e=300, telescopes={"B": {"start_nm": 900}})
    assert run.central[-200:].all()
    assert rms(run.opd_nm[-200:]) < 20


CUBE = np.arange(5 * 8 * 4, dtype="<u2").reshape(5, 8, 4) + 40_000
ROWS = CUBE.reshape(-1, 4)


def hdus(*images, name=None):
    return [fits.PrimaryHDU(), *(fits.ImageHDU(image, name=name and f"{name}{n}") for n, image in enumerate(images))]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (hdus(ROWS), ""),
        (hdus(ROWS[:, None]), ""),
        (hdus(*ROWS[:, None], name="FRAME"), ""),
        (hdus(*ROWS), ""),
        ([fits.PrimaryHDU(ROWS[0]), *hdus(*ROWS[1:], name="EXP")[1:]], ""),
        (hdus(*CUBE), ""),
        (hdus(np.vstack([ROWS, ROWS[:3]])), "last 3 exposures"),
        ([fits.PrimaryHDU(CUBE[:2]), fits.ImageHDU(CUBE[2:])], "2 cubes in turn"),
        ([fits.PrimaryHDU(CUBE), fits.ImageHDU(0 * CUBE, name="ERR")], "left out 1 HDU(s): 1 'ERR'"),
    ],
)
def test_a_cube_reads_the_same_however_it_is_saved(tmp_path, content, note):
    fits.HDUList(content).writeto(tmp_path / "a.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    for name in ("a.fits", "a.fits.gz"):
        stored = StoredStrokes(tmp_path / name, from_dict(FOUR))
        assert [stroke.counts.tolist() for stroke in stored] == CUBE.tolist()
        assert [note in said for said in stored.notes()] == [True] * bool(note)


def test_an_hdu_can_be_chosen(tmp_path):
    fits.HDUList([fits.PrimaryHDU(0 * CUBE), fits.ImageHDU(CUBE, name="SCI")]).writeto(tmp_path / "a.fits")
    for choice in ("1", "sci"):
        assert next(iter(StoredStrokes(tmp_path / f"a.fits[{choice}]", from_dict(FOUR)))).counts[0, 0] == 40_000


def test_a_scan_of_images_gives_the_wavelengths_of_a_scan_of_samples(tmp_path):
    scan = Bench(FOUR).light.scan((np.arange(1000) - 500) * 50.0, 1e4, 0.9)
    np.save(tmp_path / "scan.npy", 10 + scan[:, MAP] / np.array([2, 1, 1, 3])[MAP])
    (tmp_path / "a.toml").write_text(to_toml(mapped(tmp_path).pack()["config"]))
    invoke("calibrate", "scan", "scan.npy", "--step-nm", 50, "-c", "a.toml", "-o", "scan.npz", cwd=tmp_path)
    measured = build_model(mapped(tmp_path, MAP, {"instrument": {"calibration": "scan.npz"}}))
    assert measured.camera.k == pytest.approx(Bench(FOUR).model.camera.k, rel=2e-3)

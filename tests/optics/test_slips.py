"""Settings that are allowed, and are probably not meant."""

import json

import numpy as np
import pytest

from sim_camera.processes import merged, to_toml
from support import ROOT, SAMPLES, invoke
from tracker.config.settings import from_dict, load
from tracker.config.slips import slips
from tracker.errors import InputError
from tracker.optics.measured import save_sweep
from tracker.optics.model import build_model
from tracker.optics.spectrum import Channel

FOUR = {"instrument": {"channels": 4}}


def static(*phases):
    return {"modulation": {"kind": "static", "bins": len(phases), "phases_rad": list(phases)}}


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        (static(0, 90, 180, 270), "looks like degrees. In radians it would be [0.0000, 1.5708, 3.1416, 4.7124]"),
        (static(-120, 0, 120), "looks like degrees"),
        (static(0, 0.25, 0.5, 0.75), "fractions of a turn"),
        ({"instrument": {"dispersion": [90, 0, 0]}}, "1.5708 rad"),
        ({"control": {"limit_nm": 100}}, "control.limit_nm comes to only 100 nm. If that is in µm"),
        ({"control": {"max_step_nm": 1}}, "control.max_step_nm"),
        ({"search": {"range_nm": 50}}, "search.range_nm"),
        ({"instrument": {"band_nm": [10, 13]}}, "instrument.band_nm"),
    ],
)
def test_the_likely_slip_is_named(sections, words):
    (said,) = slips(from_dict(sections).config)
    assert words in said


@pytest.mark.parametrize(
    "sections",
    [
        {"modulation": {"stroke_nm": 0.9}},
        {"modulation": {"bins": 3, "kind": "step", "positions_nm": [-0.2, 0, 0.2]}},
        {"instrument": {"band_nm": [0.45, 0.95]}},
    ],
)
def test_and_likewise_where_it_is_refused(sections):
    with pytest.raises(InputError, match="If that is in µm, multiply it by 1000"):
        build_model(from_dict(merged(FOUR, sections)))


def test_sound_settings_raise_no_doubt():
    configs = [load(path).config for path in (ROOT / "sim_camera/configs").glob("*.toml")]
    configs += [from_dict(own).config for own in (static(*np.arange(16.0).tolist()), {"search": {"range_nm": 0}})]
    assert [slips(config) for config in configs] == [[]] * len(configs)


def test_a_sweep_of_another_kind_of_instrument_is_doubted(tmp_path):
    def doubts(path, kind, instrument=FOUR):
        sections = {"instrument": {"calibration": str(path)}, "modulation": {"kind": kind}}
        return build_model(from_dict(merged(instrument, sections))).doubts

    assert doubts(SAMPLES / "sweep-v2.npz", "ramp") == doubts(SAMPLES / "sweep-v2.npz", "step") == ()
    assert "is a sweep of a modulator" in doubts(SAMPLES / "sweep-v2.npz", "static")[0]
    outputs = np.exp(2j * np.pi * np.arange(8) / 8)[None]
    channels = [Channel(np.array([k]), np.ones(1), k, 1.0, 1.0, outputs, np.ones(8)) for k in (0.012, 0.008)]
    save_sweep(tmp_path / "static.npz", [channels], {})
    assert doubts(tmp_path / "static.npz", "static", {"instrument": {"channels": 2}}) == ()
    assert "of a static combiner" in doubts(tmp_path / "static.npz", "ramp", {"instrument": {"channels": 2}})[0]
    save_sweep(tmp_path / "laser.npz", [channels[:1]], {"modulation": "ramp"})
    assert "of a modulator" in doubts(tmp_path / "laser.npz", "static", {"instrument": {"channels": 1}})[0]


def test_doubts_go_to_the_log_and_into_the_tables(tmp_path, caplog):
    (tmp_path / "star").write_text("400 35\n700 9\n1000 1")
    (tmp_path / "a.toml").write_text(
        to_toml(merged(FOUR, {"source": {"spectrum": "star"}, "control": {"limit_nm": 9}}))
    )
    for text in (invoke("tables", "-c", tmp_path / "a.toml").stdout, caplog.text):
        assert "may be magnitudes. To settle it, set source.spectrum_units" in text
        assert "control.limit_nm" in text
    assert len(json.loads(invoke("tables", "-c", tmp_path / "a.toml", "--json").stdout)["warnings"]) == 2

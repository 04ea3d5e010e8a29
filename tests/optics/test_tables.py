"""The tables against the paper's closed forms, and against the simulator's separate integration."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sim_camera.light import Light
from sim_camera.seeds import seeded
from tracker.config.settings import from_dict
from tracker.errors import InputError
from tracker.optics.model import build_model
from tracker.optics.response import build_response
from tracker.optics.spectrum import modelled_channels
from tracker.optics.tables import coefficient_tables, design_matrix


def response(**sections):
    return build_model(from_dict(sections)).response


def envelope(response, opd_nm=0.0):
    return response.envelope(np.array([opd_nm]))[0]


def test_rows_equal_the_papers_triple_sums():
    p = envelope(response(instrument={"channels": 4}, modulation={"centre_nm": 130}), 210.0)
    weight = seeded(0).uniform(0.2, 3, p.shape)
    rows = coefficient_tables(p, np.ones(8), weight).rows
    for channel in range(4):
        s, c, w = p[:, channel].imag, p[:, channel].real, weight[:, channel]
        cross = np.outer(s, c) - np.outer(c, s)
        cyclic = np.einsum("i,j,k,ijk->ijk", w, w, w, cross[:, :, None] + cross[None] + cross.T[:, None, :])
        a, b, minus_c = (np.einsum("ij,ijk->k", pair, cyclic) for pair in (cross, c[:, None] - c, s[:, None] - s))
        np.testing.assert_allclose(rows[channel], np.array([a, b, -minus_c]) / a.sum(), atol=1e-12)


def test_four_steps_give_the_weighted_abcd_formulas():
    laser = response(
        instrument={"passbands_nm": [[600, 600]]},
        modulation={"kind": "step", "bins": 4, "positions_nm": [150, 300, 450, 600]},
    )
    (v1, v2, v3, v4), (n1, n2, n3, n4) = variance, counts = seeded(1).uniform(1, 9, (2, 4))
    expected = [
        (n1 + n3) * (v2 + v4) + (n2 + n4) * (v1 + v3),
        n1 * (v2 + 2 * v3 + v4) - n3 * (2 * v1 + v2 + v4) + (n2 + n4) * (v1 - v3),
        n4 * (v1 + 2 * v2 + v3) - n2 * (v1 + v3 + 2 * v4) + (n1 + n3) * (v4 - v2),
    ]
    rows = coefficient_tables(envelope(laser), np.ones(4), 1 / variance[:, None]).rows[0]
    np.testing.assert_allclose(rows @ counts, np.array(expected) / (2 * variance.sum()), atol=1e-12)


@pytest.mark.parametrize(("channels", "expected"), [(80, 0.99974), (4, 0.90032)])
def test_envelope_at_the_end_of_the_papers_stroke(channels, expected):
    stepped = response(
        instrument={"band_nm": [450, 900], "channels": channels},
        modulation={"kind": "step", "positions_nm": (112.5 * np.arange(1, 9)).tolist()},
    )
    np.testing.assert_allclose(np.abs(envelope(stepped)[-1]), expected, atol=5e-6)


def test_ramp_matches_the_papers_series_only_with_its_fourth_order_corrected():
    ramp, opd_nm = response(instrument={"channels": 10}), 300.0
    k, width = ramp.mean_k, 2 * np.pi * (1 / 450 - 1 / 950) / 10
    x = (np.arange(8)[:, None] - 3.5) * 112.5
    a, h = k * (opd_nm + x), k * 112.5 / 2
    sinc, u = np.sin(h) / h, 1 - 1j * a
    second = (1 + u**2 - h**2) * sinc - 2 * u * np.cos(h)
    printed = ((1 + u**2 - h**2) ** 2 + 4 * (1 + u) ** 2 + 4 * (1 - h**2)) * sinc - 4 * (
        5 + u * (u**2 - h**2)
    ) * np.cos(h)
    corrected = printed + 4 * ((a**2 * h**2 + 2j * a * h**2 - h**2) * sinc + 3j * a * np.cos(h))
    ours = envelope(ramp, opd_nm) * np.exp(-1j * k * x)
    errors = [
        np.abs(sinc + second * (width / k) ** 2 / 24 + fourth * (width / k) ** 4 / 1920 - ours).max()
        for fourth in (corrected, printed)
    ]
    assert errors[0] < 2e-7 < errors[1] / 10


@st.composite
def instruments(draw):
    bins, short = draw(st.integers(3, 12)), draw(st.floats(400, 1500))
    numbers = st.floats(0.5, 2)
    return {
        "instrument": {
            "band_nm": [short, short * draw(st.floats(1, 2.1))],
            "channels": draw(st.integers(1, 12)),
            "leakage": draw(st.floats(0, 0.2)),
            "dispersion": [draw(st.floats(-3, 3)), draw(st.floats(-100, 100)), draw(st.floats(-5e4, 5e4))],
        },
        "source": {"temperature_k": draw(st.floats(2500, 30_000))},
        "modulation": {
            "bins": bins,
            "kind": draw(st.sampled_from(["ramp", "step"])),
            "centre_nm": draw(st.floats(-200, 200)),
            "stroke_nm": short * draw(st.floats(0.8, 2)),
            "durations": draw(st.lists(numbers, min_size=bins, max_size=bins)),
        },
    }


@given(instruments(), st.floats(-400, 400))
@settings(max_examples=60)
def test_tables_recover_flux_visibility_and_phase_from_the_simulators_light(sections, opd_nm):
    loaded = from_dict(sections)
    ours, light = build_response(modelled_channels(loaded), loaded.config.modulation, 400.0), Light(loaded)
    p, counts = envelope(ours, opd_nm), light.mean(opd_nm, 100.0, 0.7)
    assume(np.linalg.cond(design_matrix(p, ours.exposure)).max() < 100)
    flux, real, imag = np.einsum("cri,ic->rc", coefficient_tables(p, ours.exposure, 1 / (counts + 1)).rows, counts)
    np.testing.assert_allclose(flux, 100 * light.share, rtol=1e-6)
    np.testing.assert_allclose((real + 1j * imag) / flux, 0.7 * np.exp(1j * ours.mean_k * opd_nm), atol=1e-6)


@pytest.mark.parametrize(
    "modulation",
    [
        {"stroke_nm": 1},
        {"kind": "step", "stroke_nm": 2400},
        {"positions_nm": [0, 100] * 4},
        {"kind": "ramp", "stroke_nm": 4800},
    ],
)
def test_a_geometry_that_cannot_measure_phase_is_refused(modulation):
    with pytest.raises(InputError, match=r"cannot measure phase.*stroke_nm"):
        response(instrument={"passbands_nm": [[600, 600]]}, modulation=modulation)


def test_one_blind_channel_only_loses_its_weight():
    model = build_model(
        from_dict(
            {
                "instrument": {"passbands_nm": [[600, 600], [800, 800]]},
                "modulation": {"kind": "step", "stroke_nm": 2400},
            }
        )
    )
    assert model.camera.usable.tolist() == [0, 1]

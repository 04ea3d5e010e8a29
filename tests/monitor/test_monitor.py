import json
import signal
import urllib.error
import urllib.request
from itertools import product

import numpy as np
import pytest

from sim_camera.bench.load import fetch
from sim_camera.processes import free_addresses
from support import PATIENCE_S, ForkingStage, eventually
from tracker.acquisition.symptoms import SYMPTOMS, explain
from tracker.averaging.closure import band_closures
from tracker.averaging.picture import picture
from tracker.monitor.history import spectrum
from tracker.monitor.trends import Trends
from tracker.monitor.view import View
from tracker.protocol.strokes import Stroke


def test_the_spectrum_has_the_signals_power_at_its_frequency():
    stroke = np.delete(np.arange(8000.0), np.s_[::97])
    density = spectrum(stroke, 5 * stroke + 40 * np.sin(2 * np.pi * 0.047 * stroke), 1000)
    assert (density.argmax() + 1) * 1000 / 1024 == pytest.approx(47, abs=1)
    assert (density**2).sum() * 1000 / 1024 == pytest.approx(40**2 / 2, rel=0.02)


def test_a_view_with_no_fringe_is_valid_json():
    view = View()
    view.add({"type": "samples", "stroke": [1, 2], "opd_nm": [None, 3.0], "setpoint_nm": [0, 0], "position_nm": [0, 0]})
    assert json.loads(json.dumps(view.snapshot(), allow_nan=False))["trace"]["opd_nm"] == [None, 3]


def test_a_long_history_keeps_a_single_excursion_of_its_own_baseline():
    view, pairs = View(), [["A", "B"], ["A", "C"]]
    view.add({"type": "status", "stroke_hz": 1000, "baselines": [{"baseline": pair} for pair in pairs]})
    for strokes, pair in product(np.arange(40_000).reshape(-1, 50), pairs):
        opd_nm = np.where((strokes == 1234) & (pair[1] == "C"), -900.0, 1.0)
        view.add(
            {
                "type": "samples",
                "baseline": pair,
                "stroke": strokes,
                "opd_nm": opd_nm,
                "setpoint_nm": strokes,
                "position_nm": strokes,
            }
        )
    assert [min(view.snapshot(*choice)["trace"]["opd_nm"]) for choice in [(1, 60), (1, 10), (0, 60)]] == [-900, 1, 1]
    assert view.snapshot(1, 60)["trace"]["seconds"][0] == pytest.approx(-40, abs=0.1)


def test_the_counts_are_shown_beside_a_model_that_cannot_hide_a_wrong_phase(bench):
    tracker, counts = bench(4).tracker({"average": {"strokes": 2}}), bench(4).light.mean(30.0, 1e4, 0.9)
    for number in range(2):
        tracker.step(Stroke(number, counts))
    right, wrong = (picture(bench(4).model, tracker.windows[0], opd_nm) for opd_nm in (30.0, 80.0))
    np.testing.assert_allclose([right["counts_e"], right["model_e"]], [counts] * 2, rtol=1e-5)
    assert np.abs(wrong["model_e"] - counts).max() > 2000


def test_it_is_read_only_and_answers_only_to_loopback_names():
    address = free_addresses(1)[0]
    with ForkingStage() as stage:
        monitor = stage.start("tracker", "monitor", "--listen", address)
        assert not json.loads(eventually(lambda: fetch(f"http://{address}/data")))["connected"]
        for code, path, options in [
            (403, "data", {"headers": {"Host": "elsewhere.example"}}),
            (501, "data", {"data": b"x"}),
            (404, "../server.py", {}),
        ]:
            with pytest.raises(urllib.error.HTTPError, match=str(code)):
                fetch(urllib.request.Request(f"http://{address}/{path}", **options))
        monitor.send_signal(signal.SIGINT)
        assert monitor.wait(PATIENCE_S) == 0


def status(snrs, fluxes, beams=(None,) * 3, pairs=("AB", "AC", "BC")):
    baselines = [{"baseline": list(p), "snr": s, "flux_e": f} for p, s, f in zip(pairs, snrs, fluxes, strict=True)]
    return {"stroke_rate_hz": 1000, "telescopes": dict.fromkeys("ABC"), "baselines": baselines, "beam_flux_e": beams}


@pytest.mark.parametrize(
    ("heard", "kind", "names", "values"),
    [
        (status([9] * 3, [30, 10, 20]), "estimated", ["A", "B", "C"], [10, 20, 0]),
        (status([9] * 3, [30, 10, 20], [11, 19, 1]), "fitted", ["A", "B", "C"], [11, 19, 1]),
        (status([9] * 2, [30, 20], pairs=("AB", "BC")), "summed", ["A–B", "B–C"], [30, 20]),
        ({"stroke_rate_hz": 1000, "snr": 9, "flux_e": 7, "beam_flux_e": [None, None]}, "summed", ["Both beams"], [7]),
    ],
)
def test_each_beams_flux_is_shown_as_far_as_it_can_be_known(heard, kind, names, values):
    trends = Trends()
    trends.add(heard, 0.0)
    assert trends.snapshot(1, 0.0)["flux"] == {"kind": kind, "names": names, "values": [[each] for each in values]}


def test_ten_minutes_of_snr_hide_no_dropout_and_break_where_the_daemon_was_silent():
    trends = Trends()
    for now_s in np.delete(np.arange(2400) / 4, np.s_[1600:1700]):
        trends.add(status([9, 0 if now_s == 100 else 9, 9], [1] * 3), now_s)
    shown = trends.snapshot(600, 600)
    seconds, snrs = np.array(shown["seconds"]), np.array(shown["snr"]["values"], float)
    assert len(seconds) <= 240
    assert seconds[snrs[1] == 0] == pytest.approx([-500], abs=3)
    assert seconds[np.isnan(snrs[0])] == pytest.approx(-200, abs=30)
    assert np.isnan(snrs[0]).any() and np.nanmin(snrs[0]) == 9


def test_a_closure_phase_is_a_weighted_mean_across_the_wrap():
    phases, sigmas = [[3.1, -3.1, None], [0.0, 0.1, 0.2], [None] * 3], [[0.1, 0.1, None], [0.1, 0.2, 1e9], [None] * 3]
    means, errors = band_closures({"phase_rad": phases, "phase_sigma_rad": sigmas})
    np.testing.assert_allclose(np.abs(means), [np.pi, 0.02, np.nan], atol=1e-3)
    np.testing.assert_allclose(errors, [0.1 / 2**0.5, 125**-0.5, np.nan])


def test_a_warning_is_split_from_its_remedy_and_an_unknown_one_stays_whole():
    view, advice = View(), [explain("line_at_limit", "B"), "future: Something new. Do this"]
    view.add({"type": "status", "stroke_hz": 1, "warnings": ["line_at_limit", "future"], "advice": advice})
    known, unknown = view.snapshot()["warnings"]
    assert known["cause"].endswith("(B).") and known["remedy"] == SYMPTOMS["line_at_limit"].remedy
    assert (unknown["cause"], unknown["remedy"]) == ("Something new. Do this", "")

import json
import os
import signal
import urllib.error
import urllib.request
from itertools import product

import numpy as np
import pytest
from selenium import webdriver

from sim_camera.bench.load import fetch
from sim_camera.processes import free_addresses
from support import PATIENCE_S, ForkingStage, Rig, eventually
from tracker.averaging.picture import picture
from tracker.monitor.history import spectrum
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


@pytest.fixture
def browser(tool, tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    for flag in (
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "no-proxy-server",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "window-size=1000,700",
        f"user-data-dir={tmp_path}",
        *(["no-sandbox"] if os.geteuid() == 0 else []),
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield driver


# All in one call, so that it is of one moment, and waits for one redraw.
SHOWN = """
const texts = [...document.querySelectorAll("[id]")].map((element) => [element.id, element.innerText]);
const plots = [...document.querySelectorAll("section > div")].map((plot) => [plot.id, plot.data?.[0]]);
const drawn = plots.every(([, trace]) => trace?.y?.length >= 4);
const { waterfall, channels } = Object.fromEntries(plots);
return { ...Object.fromEntries(texts), drawn, top_db: waterfall?.zmax, first_nm: channels?.x?.[0] };
"""


def test_the_page_shows_the_loop_and_survives_the_daemon(browser):
    def shown(condition):
        return eventually(lambda: condition(page := browser.execute_script(SHOWN)) and page)

    name, address = "<img src=x>", free_addresses(1)[0]
    with Rig(
        {
            "service": {"name": name},
            "target": {"name": "<b>α Cen"},
            "average": {"strokes": 200},
            "recording": {"on_start": True},
            "array": {"telescopes": ["<i>A", "B"]},
            "simulator": {
                "modes": [[0.1, 1.5, 300]],
                "faults": [{"kind": "metrology_jump", "start_s": 0.5}],
            },
        },
    ) as rig:
        rig.start("tracker", "monitor", "--listen", address)
        eventually(lambda: json.loads(fetch(f"http://{address}/data"))["connected"])
        rig.run(1200)
        rig.status()
        with rig.streaming():
            browser.get(f"http://{address}/")
            browser.find_element("tag name", "summary").click()
            shown(lambda page: page["state"] == "tracking" and float(page["snr"]) > 10)
            page = shown(lambda page: page["state"] == "tracking" and page["drawn"] and page["first_nm"])
            eventually(lambda: browser.find_element("id", "line").text == "316 nm")  # a silent camera blanks it
        assert [page[key] for key in ("name", "recording", "rejected", "baseline")] == [name, "on", "0", "<i>A–B"]
        assert page["target"] == "<b>α Cen"
        assert "metrology" in page["warnings"] and "in doubt" in page["flags"] and "±" in page["delay"]
        assert "verifying → tracking: fringe proven" in page["changes"]
        assert page["top_db"] >= 20
        assert page["first_nm"] > 450
        rig.daemon.terminate()
        assert shown(lambda page: "The daemon is not answering" in page["notice"])["state"] == "no data"
        rig.relaunch()
        with rig.streaming():
            assert shown(lambda page: page["state"] == "tracking")["notice"] == ""
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []

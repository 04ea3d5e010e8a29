import json
import os
import signal
import urllib.error
import urllib.request

import numpy as np
import pytest
from selenium import webdriver

from sim_camera.bench.load import fetch
from sim_camera.processes import Stage, free_addresses
from support import GUIDE, PATIENCE_S, eventually
from tracker.monitor.view import View, spectrum


def test_the_spectrum_has_the_signals_power_at_its_frequency():
    stroke = np.delete(np.arange(8000.0), np.s_[::97])
    density = spectrum(stroke, 5 * stroke + 40 * np.sin(2 * np.pi * 0.047 * stroke), 1000)
    assert (density.argmax() + 1) * 1000 / 1024 == pytest.approx(47, abs=1)
    assert (density**2).sum() * 1000 / 1024 == pytest.approx(40**2 / 2, rel=0.02)


def test_a_view_with_no_fringe_is_valid_json():
    view = View()
    view.add({"type": "samples", "stroke": [1, 2], "opd_nm": [None, 3.0], "setpoint_nm": [0, 0], "position_nm": [0, 0]})
    assert json.loads(json.dumps(view.snapshot(), allow_nan=False))["trace"]["opd_nm"] == [None, 3]


def test_it_is_read_only_and_answers_only_to_loopback_names():
    address = free_addresses(1)[0]
    with Stage() as stage:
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
        "window-size=1400,900",
        f"user-data-dir={tmp_path}",
        *(["no-sandbox"] if os.geteuid() == 0 else []),
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield driver


def test_the_page_shows_the_loop_and_survives_the_daemon(browser):
    def text(name):
        return browser.find_element("id", name).text

    name, address = "<img src=x>", free_addresses(1)[0]
    with Stage(
        GUIDE,
        {
            "service": {"name": name},
            "modulation": {"stroke_hz": 400},
            "average": {"strokes": 200},
            "simulator": {"modes": [[0.1, 1.5, 300]]},
        },
    ) as stage:
        stage.start("tracker", "monitor", "--listen", address)
        stage.start("sim_camera", "run", "--seconds", 200)
        tracker = stage.start_tracker()
        eventually(lambda: fetch(f"http://{address}/"))
        browser.get(f"http://{address}/")
        eventually(lambda: text("state") == "tracking" and text("snr") != "–")
        assert text("name") == name
        drawn = "return [...document.querySelectorAll('section > div')].every(plot => plot.data?.[0].y.length >= 4)"
        eventually(lambda: browser.execute_script(drawn))
        tracker.terminate()
        eventually(lambda: "The daemon is not answering" in text("notice"))
        assert text("state") == "no data"
        stage.start_tracker()
        eventually(lambda: text("state") == "tracking" and not text("notice"))
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []

"""The live view in a real browser, on a real daemon."""

import json
import math

import pytest

from browser import open_browser
from sim_camera.bench.load import fetch
from sim_camera.processes import free_addresses
from support import Rig, eventually
from tracker.acquisition.symptoms import SYMPTOMS

# All in one call, so that it is of one moment, and waits for one redraw.
SHOWN = """
const all = (selector, read) => [...document.querySelectorAll(selector)].map(read);
const colour = (element) => getComputedStyle(element).backgroundColor;
const plots = Object.fromEntries(all(".plot", (plot) => [plot.id, plot.data]));
const place = (gauge) => parseFloat(gauge.firstChild.style.left);
return {
  ...Object.fromEntries(all("[id]", (element) => [element.id, element.innerText])),
  drawn: all(".pairs .plot", (plot) => plot.data?.[0]?.y?.length >= 4).every(Boolean),
  top_db: plots.waterfall?.[0].zmax,
  first_nm: plots.channels?.[0].x?.[0],
  chips: all("#lines .state", (chip) => [chip.textContent, colour(chip)]),
  needles: all(".gauge", place),
  cells: all("#matrix button", (cell) => [cell.title.split(",")[0], cell.lastChild.textContent, colour(cell)]),
  last_snrs: (plots.snrs?.[0]?.z ?? plots.snrs?.map(({ y }) => y))?.map((row) => row.at(-1)),
  last_fluxes: plots.fluxes?.map(({ y }) => y.at(-1)),
  flux_labels: all("#fluxes .legendtext", (label) => label.textContent),
  closure_points: plots.closures?.slice(1).map(({ x }) => x.length),
  too_wide: document.documentElement.scrollWidth > document.documentElement.clientWidth,
};
"""


@pytest.fixture(scope="module")
def browser(tool, tmp_path_factory):
    with open_browser(tool("chromium"), tool("chromedriver"), tmp_path_factory.mktemp("browser"), 1000, 700) as driver:
        yield driver


@pytest.fixture
def shown(browser):
    yield lambda condition: eventually(lambda: condition(page := browser.execute_script(SHOWN)) and page)
    browser.get("about:blank")
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []


def start_monitor(rig):
    address = free_addresses(1)[0]
    rig.start("tracker", "monitor", "--listen", address)
    eventually(lambda: json.loads(fetch(f"http://{address}/data"))["connected"])
    return f"http://{address}/"


def test_one_baseline_shows_the_loop_and_survives_the_daemon(browser, shown):
    name = "<img src=x>"
    with Rig(
        {
            "service": {"name": name},
            "target": {"name": "<b>α Cen"},
            "average": {"strokes": 200},
            "recording": {"on_start": True},
            "control": {"limit_nm": 10_000},
            "simulator": {
                "start_nm": 5000,
                "modes": [[0.1, 1.5, 100]],
                "faults": [{"kind": "metrology_jump", "start_s": 0.7}],
            },
        },
    ) as rig:
        page = start_monitor(rig)
        rig.run(1200)
        rig.status()
        with rig.streaming():
            browser.get(page)
            browser.find_element("tag name", "summary").click()
            page = shown(lambda page: page["line"] == "316 nm" and page["drawn"] and page["first_nm"])
        assert [page[key] for key in ("state", "name", "recording", "rejected")] == ["tracking", name, "on", "0"]
        assert page["target"] == "<b>α Cen"
        leading, remedy, *others = page["warnings"].splitlines()
        assert leading.startswith("metrology_jump") and others[0].startswith("Also metrology_offset")
        assert remedy == f"What to do: {SYMPTOMS['metrology_jump'].remedy}."
        assert "in doubt" in page["flags"] and "±" in page["delay"] and float(page["snr"]) > 10
        assert "verifying → tracking: fringe proven" in page["changes"]
        assert page["top_db"] >= 20
        assert page["first_nm"] > 450
        assert page["needles"] == pytest.approx([77], abs=2)
        assert (page["cells"], page["closure_points"], page["too_wide"]) == ([], None, False)
        rig.daemon.terminate()
        assert shown(lambda page: "The daemon is not answering" in page["notice"])["state"] == "no data"
        rig.relaunch()
        with rig.streaming():
            assert shown(lambda page: page["state"] == "tracking")["notice"] == ""


@pytest.mark.parametrize("count", [4, 8])
def test_in_an_array_a_lost_telescope_stands_out_with_all_its_baselines(browser, shown, count):
    names = ["<i>A", *"BCDEFGH"[: count - 1]]
    scene = {"modes": [[0.1, 1.5, 100]], "flux_e": 400, "telescopes": {"C": {"dropouts": [[0, 1e4]]}}}
    with Rig({"array": {"telescopes": names}, "average": {"strokes": 50}, "simulator": scene}) as rig:
        page = start_monitor(rig)
        rig.run(500)
        with rig.streaming():
            browser.get(page)
            wanted = [math.comb(count - 1, 3), math.comb(count - 1, 2)]  # triangles without C, and with it
            page = shown(lambda page: page["closure_points"] == wanted and page["last_snrs"] and page["last_snrs"][0])
            browser.find_element("css selector", '#matrix [data-baseline="1"]').click()
            shown(lambda page: page["snr"] == "0.0")
        assert page["tally"] == f"{count - 1} of {count} telescopes are tracking. Out of lock: C"
        lost, held = page["chips"].pop(2), page["chips"][0]
        assert page["chips"] == [held] * (count - 1)
        assert (held[0], lost[0]) == ("tracking", "searching") and held[1] != lost[1]
        assert len(page["cells"]) == math.comb(count, 2) and page["cells"][0][0] == "<i>A–B"
        for (baseline, *look), snr in zip(page["cells"], page["last_snrs"], strict=True):
            assert (look == lost) == ("C" in baseline) == (snr < 1)
        assert page["flux_labels"] == names
        assert page["last_fluxes"] == pytest.approx([200 * (name != "C") for name in names], abs=5)
        assert not page["too_wide"]

"""Takes the manual's picture of the live view: the simulated array, after a telescope has lost its star."""

import runpy
import shutil
import tempfile
import time
from pathlib import Path

from sim_camera.processes import Stage, free_addresses
from sim_camera.scene import shipped_path
from tracker.config.settings import read_toml

TESTS = Path(__file__).parents[1]
LOST_S, SHOWN_S = 40, 60

if __name__ == "__main__":
    config, address = read_toml(shipped_path("array")), free_addresses(1)[0]
    config["simulator"] |= {"beams": [1, 0.7, 1.2, 0.5], "scintillation": 0.1, "scintillation_s": 1}
    config["simulator"]["telescopes"]["C"]["dropouts"] = [[LOST_S, 1000]]
    open_browser = runpy.run_path(TESTS / "browser.py")["open_browser"]
    with Stage(config) as stage, tempfile.TemporaryDirectory() as folder:
        stage.start_tracker()
        stage.start("tracker", "monitor", "--listen", address)
        stage.start("sim_camera", "run")
        time.sleep(SHOWN_S)
        with open_browser(shutil.which("chromium"), shutil.which("chromedriver"), folder, 1300, 1130) as browser:
            browser.get(f"http://{address}/")
            time.sleep(3)
            browser.save_screenshot(TESTS.parent / "docs/pictures/live-view.png")

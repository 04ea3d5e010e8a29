import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import gc
import shutil
import signal
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from sim_camera.seeds import SHIFT

gc.set_threshold(200_000)  # as the commands do: imports and compiling make many objects, and little garbage
# A background job ignores Ctrl-C, and nohup a hang-up. They would pass that on to the processes that tests signal.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded", derandomize=False, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.option.hypothesis_seed = config.option.hypothesis_seed or SHIFT


def pytest_collection_modifyitems(items):
    """The files with the longest tests go first, so that no worker is left with one of them at the end."""
    first = ("test_examples.py", "test_page.py", "test_sweep.py", "test_cache.py")
    items.sort(key=lambda item: item.path.name not in first)


@pytest.fixture(scope="session", autouse=True)
def _memory_of_its_own(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("memory"))


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "testbed.py").exists():
        pytest.skip("the outside testbed and measured data are not in ../shared")
    return folder


@pytest.fixture(scope="session")
def outside(shared):
    from sim_camera.bench.shared import outside_testbed
    from support import BIN

    module = outside_testbed(shared)
    module.TRACKER = str(BIN / "fringe-tracker")
    return module


@pytest.fixture(scope="session")
def bench():
    """bench(channels) is the default instrument, in lockstep with the simulator."""
    from sim_camera.bench.lockstep import Bench

    return cache(lambda channels: Bench({"instrument": {"channels": channels}}))


@pytest.fixture(scope="session")
def tool():
    from support import BIN

    def find(name):
        if path := shutil.which(name, path=f"{BIN}{os.pathsep}{os.environ['PATH']}{os.pathsep}/usr/sbin"):
            return path
        return (pytest.fail if os.environ.get("REQUIRE_TOOLS") else pytest.skip)(f"{name} is not installed")

    return find


@pytest.fixture
def micromanager(tmp_path):
    """The keys for Micro-Manager's demo camera and stage."""
    adapters, path = pytest.importorskip("mm_test_adapters").device_adapter_path(), tmp_path / "demo.cfg"
    devices = "Device,Cam,DemoCamera,DCam\nDevice,Z,DemoCamera,DStage\n"
    path.write_text(f"{devices}Property,Core,Initialize,1\nProperty,Core,Camera,Cam\nProperty,Core,Focus,Z\n")
    return {"kind": "micromanager", "config_file": str(path), "adapters_folder": str(adapters)}

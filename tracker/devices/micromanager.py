"""What Micro-Manager's cameras and stages share."""

from pathlib import Path
from typing import Any

from tracker.config.schema import Section, key
from tracker.errors import InputError, need_extra


class CoreKeys(Section):
    config_file: str = key(..., "A hardware configuration, `.cfg`, with only the devices that this program drives")
    adapters_folder: str = key(..., "Where Micro-Manager's device adapters are installed")


def load_core(keys: CoreKeys) -> Any:
    core = need_extra("pymmcore", "micromanager").CMMCore()
    if not Path(keys.adapters_folder).is_dir():
        raise InputError(f"adapters_folder, {keys.adapters_folder}, does not exist")
    core.enableStderrLog(False)
    core.setDeviceAdapterSearchPaths([keys.adapters_folder])
    core.loadSystemConfiguration(keys.config_file)
    if set(core.getLoadedDevices()) == {"Core"}:
        raise InputError(f"Micro-Manager finds no device in {keys.config_file}: save it again with its hardware wizard")
    return core

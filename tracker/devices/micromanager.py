"""What Micro-Manager's cameras and stages share: loading devices without homing a stage."""

from pathlib import Path
from typing import Any

from tracker.config.schema import Section, key
from tracker.errors import InputError, need_extra

# The libraries and devices whose source homes the stage as it is initialised.
_HOMING = {("NewportSMC", "NewportZStage"), ("Thorlabs", "MotorZStage")}
_kept: dict[tuple[str, str], Any] = {}  # the cores that have a stage, by their files


class CoreKeys(Section):
    config_file: str = key(..., "A hardware configuration, `.cfg`, with only the devices that this program drives")
    adapters_folder: str = key(..., "Where Micro-Manager's device adapters are installed")
    may_home: bool = key(
        False, "Allow an adapter that is known to home its stage, and initialise again after a failure"
    )


def load_core(keys: CoreKeys) -> Any:
    """Any adapter may move its stage as it is initialised, so a core with a stage is loaded only once."""
    files = keys.config_file, keys.adapters_folder
    if files in _kept:
        return _kept[files]
    pymmcore = need_extra("pymmcore", "micromanager")
    if not Path(keys.adapters_folder).is_dir():
        raise InputError(f"adapters_folder, {keys.adapters_folder}, does not exist")
    if not keys.may_home:
        _refuse_homing(Path(keys.config_file))
    core = pymmcore.CMMCore()
    core.enableStderrLog(False)
    core.setDeviceAdapterSearchPaths([keys.adapters_folder])
    core.loadSystemConfiguration(keys.config_file)
    if set(core.getLoadedDevices()) == {"Core"}:
        raise InputError(f"Micro-Manager finds no device in {keys.config_file}: save it again with its hardware wizard")
    has_stage = any(map(core.getLoadedDevicesOfType, (pymmcore.StageDevice, pymmcore.XYStageDevice)))
    if has_stage and not keys.may_home:
        _kept[files] = core
    return core


def release_core(core: Any) -> None:
    if core not in _kept.values():
        core.unloadAllDevices()


def _refuse_homing(config_file: Path) -> None:
    """The core says what is wrong with a file that cannot be read."""
    for line in config_file.read_text("latin-1").splitlines() if config_file.is_file() else []:
        command, *fields = line.strip().split(",")
        if command == "Device" and tuple(fields[1:]) in _HOMING:
            raise InputError(
                f"Micro-Manager's adapter {fields[1]} homes {fields[0]} as it is initialised. "
                'Set may_home if that is safe, or drive the controller with kind = "text"'
            )

"""A Micro-Manager stage with one axis, through pymmcore. `axis` is its label, and by default the focus device."""

from tracker.config.schema import key
from tracker.devices.micromanager import CoreKeys, load_core
from tracker.devices.stages import Reading, StageKeys


class Keys(CoreKeys, StageKeys):
    unit_nm: float = key(1000.0, "Micro-Manager's stages count in µm", gt=0, le=1e12)


class Device:
    def __init__(self, keys: Keys) -> None:
        self._core = load_core(keys)

    def move(self, axis: str, position: float) -> None:
        self._core.setPosition(label := axis or self._core.getFocusDevice(), position)
        self._core.waitForDevice(label)

    def read(self, axis: str) -> Reading:
        return Reading(self._core.getPosition(axis or self._core.getFocusDevice()))

    def close(self) -> None:
        self._core.unloadAllDevices()

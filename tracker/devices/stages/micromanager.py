"""A Micro-Manager stage with one axis, through pymmcore. `axis` is its label, and by default the focus device."""

import time

from tracker.config.schema import key
from tracker.devices.micromanager import CoreKeys, load_core, release_core
from tracker.devices.stages import Reading, StageKeys

_NAP_S = 5e-5  # between looks at a busy stage. The core's own wait looks only every 10 ms


class Keys(CoreKeys, StageKeys):
    unit_nm: float = key(1000.0, "Micro-Manager's stages count in µm", gt=0, le=1e12)


class Device:
    def __init__(self, keys: Keys) -> None:
        self._core = load_core(keys)

    def move(self, axis: str, position: float) -> None:
        core = self._core
        label = axis or core.getFocusDevice()
        core.setPosition(label, position)
        deadline_s = time.monotonic() + core.getTimeoutMs() / 1000
        while core.deviceBusy(label):
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"{label} is still busy after {core.getTimeoutMs()} ms")
            time.sleep(_NAP_S)

    def read(self, axis: str) -> Reading:
        return Reading(self._core.getPosition(axis or self._core.getFocusDevice()))

    def close(self) -> None:
        release_core(self._core)

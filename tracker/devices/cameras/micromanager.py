"""Micro-Manager's cameras, through pymmcore. They give no time of their own, so only their numbers show a loss."""

import time

from tracker.config.schema import key
from tracker.devices.cameras import CameraKeys, Image
from tracker.devices.micromanager import CoreKeys, load_core
from tracker.errors import need_extra

_NAP_S = 1e-4  # the core cannot be waited on
_BUFFER_MB = 32


class Keys(CoreKeys, CameraKeys):
    label: str | None = key(None, "The camera's. By default, the one that the configuration chooses")
    trigger_property: str = key(
        "TriggerMode", "The property that `trigger` sets, since each maker names it differently"
    )


class Device:
    modulus: int | None = None

    def __init__(self, keys: Keys) -> None:
        core = self._core = load_core(keys)
        self._metadata = need_extra("pymmcore", "micromanager").Metadata()
        try:
            core.setCameraDevice(label := keys.label or core.getCameraDevice())
            for name, value in (
                keys.properties | ({keys.trigger_property: keys.trigger} if keys.trigger else {})
            ).items():
                core.setProperty(label, name, str(int(value) if isinstance(value, bool) else value))
            if keys.region:
                core.setROI(*keys.region)
            if keys.exposure_s:
                core.setExposure(1000 * keys.exposure_s)
            core.setCircularBufferMemoryFootprint(_BUFFER_MB)
            core.startContinuousSequenceAcquisition(0)
        except BaseException:
            self.close()
            raise

    def grab(self, timeout_s: float) -> Image | None:
        core, deadline_s = self._core, time.monotonic() + timeout_s
        while not core.getRemainingImageCount():
            if not core.isSequenceRunning():
                raise OSError("it has stopped")
            if time.monotonic() > deadline_s:
                return None
            time.sleep(_NAP_S)
        pixels = core.popNextImageMD(self._metadata)
        return Image(pixels, int(self._metadata.GetSingleTag("ImageNumber").GetValue()))

    def close(self) -> None:
        try:
            self._core.stopSequenceAcquisition()
        except RuntimeError:  # it never started, or has gone
            pass
        finally:
            self._core.unloadAllDevices()

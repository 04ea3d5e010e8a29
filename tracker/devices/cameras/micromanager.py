"""Micro-Manager's cameras, through pymmcore. A frame that the camera drops shows only in its adapter's own tags."""

import time

import numpy as np

from tracker.config.schema import key
from tracker.devices.cameras import CameraKeys, Image
from tracker.devices.kinds import Unfit
from tracker.devices.micromanager import CoreKeys, load_core, release_core
from tracker.errors import need_extra
from tracker.logs import log

_NAP_S = 1e-4  # the core cannot be waited on
_BUFFER_MB = 32
_CORE_NUMBER = "ImageNumber"  # the core counts these itself, so they skip only when its own buffer overflows
_KNOWN_NUMBER, _KNOWN_TIME = "PVCAM-FrameNr", "Andor-ElapsedTime-ms(HW)"
_TICKS = 10**6  # in a unit of a time tag


class Keys(CoreKeys, CameraKeys):
    label: str | None = key(None, "The camera's. By default, the one that the configuration chooses")
    trigger_property: str = key(
        "TriggerMode", "The property that `trigger` sets, since each maker names it differently"
    )
    number_tag: str | None = key(None, f"The tag with the camera's own frame number. By default, `{_KNOWN_NUMBER}`")
    time_tag: str | None = key(None, f"The tag with the camera's own time, in any unit. By default, `{_KNOWN_TIME}`")


class Device:
    modulus: int | None = None

    def __init__(self, keys: Keys) -> None:
        core = self._core = load_core(keys)
        self._keys = keys
        self._metadata = need_extra("pymmcore", "micromanager").Metadata()
        self._counts: list[int] = []  # of the last image: the core's number, and any of the camera's own
        self._number = 0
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
        own_number = self._tag(self._keys.number_tag or _KNOWN_NUMBER)
        own_time = self._tag(self._keys.time_tag or _KNOWN_TIME)
        if not self._counts:
            self._check_tags(bool(own_number or own_time))
        counts = [int(text) for text in (self._tag(_CORE_NUMBER), own_number) if text]
        # The one that skips most is believed. In some modes a camera calls every frame its first.
        self._number += max([1, *(now - before for now, before in zip(counts, self._counts, strict=False))])
        self._counts = counts
        return Image(pixels, self._number, *_ticks(own_time)) if own_time else Image(pixels, self._number)

    def _tag(self, name: str) -> str | None:
        return self._metadata.GetSingleTag(name).GetValue() if self._metadata.HasTag(name) else None

    def _check_tags(self, has_own: bool) -> None:
        for name in filter(None, (self._keys.number_tag, self._keys.time_tag)):
            if not self._metadata.HasTag(name):
                raise Unfit(f"the camera's images have no tag {name}. They have {', '.join(self._metadata.GetKeys())}")
        if not has_own:
            log.info("this adapter gives no number or time that is known, so a frame that the camera drops is not seen")

    def close(self) -> None:
        try:
            self._core.stopSequenceAcquisition()
        except RuntimeError:  # it never started, or has gone
            pass
        finally:
            release_core(self._core)


def _ticks(text: str) -> tuple[int, float]:
    """A time, and its rounding. Adapters print few decimals, and Andor's has held it in single precision.

    >>> _ticks("12.25"), _ticks("4200000.50"), _ticks("4200000")
    ((12250000, 10000.0), (4200000500000, 500000.0), (4200000000000, 1000000.0))
    """
    value, decimals = float(text), len(text.partition(".")[2])
    rounding = max(10.0**-decimals, float(np.spacing(np.float32(value))) if decimals else 0.0)
    return round(value * _TICKS), rounding * _TICKS

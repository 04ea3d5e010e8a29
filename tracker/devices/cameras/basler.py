"""Basler's cameras, through pypylon. `trigger` is a TriggerSource, such as "Line1", or "Off"."""

import os
from typing import Any, Literal

from tracker.config.schema import key
from tracker.devices.cameras import CameraKeys, Image
from tracker.errors import InputError, need_extra
from tracker.logs import log

_TRANSPORTS = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}
_GIGE_NUMBERS = 65_535  # from 1
_NO_NUMBER = 2**64 - 1
_BURST_LENGTHS = {"FrameBurstStart": "AcquisitionBurstFrameCount", "AcquisitionStart": "AcquisitionFrameCount"}
_BUFFERS = 512  # so that a stall of tens of milliseconds drops nothing


class Keys(CameraKeys):
    transport: Literal["usb", "gige", "emulator"] = key(..., "How it is connected. No other kind is searched for")
    serial: str | None = key(None, "Its serial number. By default, the first camera is taken")
    address: str | None = key(None, "Or a GigE camera's IP address")
    trigger_starts: Literal["FrameStart", "FrameBurstStart", "AcquisitionStart"] = key(
        "FrameStart", "One exposure; or a burst of them, by its newer or older name, which is then a stroke"
    )


class Device:
    def __init__(self, keys: Keys) -> None:
        if keys.transport == "emulator":
            os.environ.setdefault("PYLON_CAMEMU", "1")
        pylon = self._pylon = need_extra("pypylon.pylon", "basler")
        self.modulus = _GIGE_NUMBERS if keys.transport == "gige" else None
        transport, wanted = pylon.TlFactory.GetInstance().CreateTl(_TRANSPORTS[keys.transport]), pylon.DeviceInfo()
        if not transport:
            raise InputError(f"pylon has no driver for {keys.transport}")
        if keys.serial:
            wanted.SetSerialNumber(keys.serial)
        if keys.address:
            wanted.SetIpAddress(keys.address)
        self._camera = pylon.InstantCamera(transport.CreateFirstDevice(wanted))
        try:
            # Or pylon's own configuration would turn every trigger off as the camera is opened.
            self._camera.RegisterConfiguration(None, pylon.RegistrationMode_ReplaceAll, pylon.Cleanup_None)
            self._camera.Open()
            self._set_up(keys)
            self._camera.MaxNumBuffer.Value = _BUFFERS
            self._camera.StartGrabbing(pylon.GrabStrategy_OneByOne)
        except BaseException:
            self.close()
            raise

    def _set_up(self, keys: Keys) -> None:
        helper, nodes = self._pylon.ConfigurationHelper, self._camera.GetNodeMap()
        helper.DisableCompression(nodes)  # with either of these, its images would not be plain pixels
        helper.DisableGenDC(nodes)
        if keys.trigger:  # any other that was left on would hold up the exposures
            helper.DisableAllTriggers(nodes)
        settings = [("AcquisitionMode", "Continuous"), *self._trigger_settings(keys), *keys.properties.items()]
        if keys.region:  # the offsets go to 0 first, since the sizes must fit beside them
            x, y, width, height = keys.region
            settings += zip(("OffsetX", "OffsetY", "Width", "Height"), (0, 0, width, height), strict=True)
            settings += [("OffsetX", x), ("OffsetY", y)]
        if keys.exposure_s:  # the emulator has both names, and obeys the older
            name = "ExposureTimeAbs" if nodes.Contains("ExposureTimeAbs") else "ExposureTime"
            settings.append((name, 1e6 * keys.exposure_s))
        for name, value in settings:
            try:
                getattr(self._camera, name).FromString(str(int(value) if isinstance(value, bool) else value))
            except Exception as error:
                raise InputError(f"{name} cannot be set to {value!r}: {error}") from None

    def _trigger_settings(self, keys: Keys) -> list[tuple[str, Any]]:
        """They leave our trigger selected, so that properties such as TriggerActivation are set on it."""
        settings: list[tuple[str, Any]] = []
        if keys.trigger or keys.trigger_starts in _BURST_LENGTHS:
            settings.append(("TriggerSelector", keys.trigger_starts))
        if keys.trigger and keys.trigger.lower() != "off":
            settings += [("TriggerSource", keys.trigger), ("TriggerMode", "On")]
        if (length := _BURST_LENGTHS.get(keys.trigger_starts)) and length not in keys.properties:
            if self._camera.GetNodeMap().Contains(length):
                settings.append((length, keys.images_per_stroke))
            else:
                log.warning("the camera has no %s, so a burst may not be one stroke long", length)
        return settings

    def grab(self, timeout_s: float) -> Image | None:
        if self._camera.IsCameraDeviceRemoved():
            raise OSError("it has been unplugged")
        result = self._camera.RetrieveResult(int(1000 * timeout_s), self._pylon.TimeoutHandling_Return)
        if not result.IsValid():
            return None
        with result:
            number = None if result.BlockID == _NO_NUMBER else result.BlockID
            return (
                Image(result.Array, number, result.TimeStamp or None) if result.GrabSucceeded() else Image(None, number)
            )

    def close(self) -> None:
        self._camera.DestroyDevice()

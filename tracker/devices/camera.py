"""Running a camera, and publishing its images as whole strokes."""

import math
import threading
import time
from contextlib import closing

import numpy as np

from tracker.arrays import Array
from tracker.config.settings import Settings
from tracker.devices import cameras
from tracker.devices.cameras import Camera, CameraKeys
from tracker.devices.counting import ImageCounter
from tracker.devices.kinds import Unfit, checked, keep_open
from tracker.errors import InputError
from tracker.logs import log
from tracker.optics.pixels import image_shape
from tracker.protocol.framing import exposures_in
from tracker.service.outlets import FrameOutlet
from tracker.service.sockets import Sockets

_POLL_S = 0.1
_SILENT_S, _SILENT_STROKES = 5.0, 3  # before it is opened again, since not every driver sees a pulled cable


class Acquirer:
    def __init__(self, settings: Settings, keys: CameraKeys, outlet: FrameOutlet, stop: threading.Event) -> None:
        self._keys, self._outlet, self._stop = keys, outlet, stop
        self._shape, self._stroke_hz = (
            image_shape(settings) or settings.config.shape,
            settings.config.modulation.stroke_hz,
        )
        self._last: tuple[int, float] | None = None  # the last image's stroke, and when it came
        self.opened = self.sent = self.lost = 0

    def use(self, camera: Camera) -> None:
        """Until the stop, or until it fails."""
        self.opened += 1
        counter, have, heard_s, early = None, 0, time.monotonic(), []
        while not self._stop.is_set():
            if (image := camera.grab(_POLL_S)) is None:
                if time.monotonic() - heard_s > max(_SILENT_S, _SILENT_STROKES / self._stroke_hz):
                    raise TimeoutError("it sends no images: check its trigger and its cable")
                continue
            t_ns, heard_s = time.time_ns() - round(1e9 * self._keys.latency_s), time.monotonic()
            if counter is None:
                if image.pixels is None:  # only a sound one shows how many make a stroke
                    early.append(image)
                    continue
                parts = self._parts(image.pixels)
                counter = ImageCounter(parts, self._first_stroke() * parts + self._keys.first_bin, camera.modulus)
                for spoilt in early:
                    counter.place(*spoilt[1:])
            stroke, part = divmod(counter.place(*image[1:]), parts)
            have = have if self._last and self._last[0] == stroke else 0
            self._last = stroke, heard_s
            if image.pixels is None:
                continue
            if not have:
                counts = np.empty(self._shape, image.pixels.dtype)
            counts.reshape(parts, -1)[part], have = image.pixels.reshape(-1), have + 1
            if have == parts:
                self._outlet.send(stroke, counts, t_ns)
                self.sent, self.lost = self.sent + 1, stroke - self.sent

    def _parts(self, pixels: Array) -> int:
        try:
            parts = self._shape[0] // exposures_in(pixels.shape, self._shape, "the camera")
        except InputError as misfit:
            raise Unfit(f"{misfit}, or camera.region") from None
        log.info("the camera sends images of %s in %s, %d a stroke", list(pixels.shape), pixels.dtype, parts)
        return parts

    def _first_stroke(self) -> int:
        """After an outage the numbers go on as if it had run, from an even one, which is forward in a triangle."""
        if self._last is None:
            return 0
        stroke, when_s = self._last
        return 2 * math.ceil((stroke + 1 + (time.monotonic() - when_s) * self._stroke_hz) / 2)


def acquire(settings: Settings, sockets: Sockets, stop: threading.Event) -> str:
    """Until `stop`, and returns a summary."""
    keys, device = checked(cameras, settings.config.camera, settings, "camera")
    exposures = (image_shape(settings) or settings.config.shape)[0]
    keys = keys.model_copy(update={"images_per_stroke": keys.images_per_stroke or exposures})
    with closing(FrameOutlet(sockets, settings.config.endpoints.frames)) as outlet:
        acquirer = Acquirer(settings, keys, outlet, stop)
        keep_open("the camera", lambda: device(keys), acquirer.use, stop, lambda: acquirer.opened > 0)
    return f"Sent {acquirer.sent} strokes; {acquirer.lost} lost; opened again {max(acquirer.opened - 1, 0)} times."

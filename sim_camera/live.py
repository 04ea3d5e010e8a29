"""The simulator as a process: `run` and `play`."""

import math
import time
from array import array
from functools import partial
from pathlib import Path

import numpy as np
import zmq

from sim_camera.publisher import Publisher, open_sockets
from sim_camera.scene import Scene, scene_of
from sim_camera.testbed import Exposure, Testbed
from tracker.arrays import Array
from tracker.cli.common import stop_on_signal
from tracker.config.addresses import reachable
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.disk import create, refuse_existing
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke
from tracker.service.subscription import Subscription
from tracker.streams.setpoints import SetpointReader

_REVIVE_S = 0.25
_WAIT_S = 180.0  # a tracker's first start compiles its kernels


class _Camera:
    """A testbed with its sockets."""

    def __init__(self, settings: Settings, scene: Scene) -> None:
        config, self.testbed, self._sockets = settings.config, Testbed(settings, scene), open_sockets(settings, scene)
        self.publisher = Publisher(self._sockets, config, config.modulation.stroke_hz, scene.frames == "bin")
        self._stroke_hz = config.modulation.stroke_hz
        self.example = lambda: Testbed(settings, scene).expose().counts
        key = settings.path(scene.tracker_key) if scene.tracker_key else None
        self._subscription = Subscription(self._sockets, reachable(config.endpoints.corrections), key, 1000)
        self._stream = SetpointReader(config.endpoints.setpoints) if config.endpoints.setpoints else None
        if not self._stream:
            self._subscription.connect()
        self._corrections, self._revive_s = self._subscription.socket, 0.0

    def expose(self, shared_nm: float = 0.0) -> Exposure:
        if time.monotonic() > self._revive_s:
            self._revive_s = time.monotonic() + _REVIVE_S
            self._subscription.revive()
        while self._corrections.get(zmq.EVENTS):
            self.testbed.follow(wire.unpack(self._corrections.recv()) or {})
        if self._stream and (answer := self._stream.newest(0.0)):
            self.testbed.follow(answer)
        return self.testbed.expose(shared_nm)

    def send(self, exposure: Exposure) -> None:
        if steps := self.testbed.scene.clock_steps:
            now_s = self.testbed.stroke / self._stroke_hz
            self.publisher.clock_error_ns = round(1e9 * sum(by_s for at_s, by_s in steps if at_s < now_s))
        if exposure.lost:
            self.publisher.skip()
        else:
            self.publisher.send(exposure.stroke, exposure.counts, exposure.delay_line_nm, exposure.feedforward_nm)

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self.publisher.close()
        self._sockets.close()


def run(
    settings: Settings,
    scene: Scene,
    seconds: float | None,
    wait: bool,
    truth: Path | None,
    guide: Settings | None = None,
) -> str:
    """Publish until the time is up or a signal comes, and return a summary. A guide's path adds to the scene's."""
    refuse_existing(truth)
    config = settings.config
    if guide and (
        guide.config.modulation.stroke_hz != config.modulation.stroke_hz or guide.config.is_array or config.is_array
    ):
        raise InputError("--guide needs two single baselines with the same modulation.stroke_hz")
    guides, camera = [_Camera(guide, scene_of(guide))] if guide else [], _Camera(settings, scene)
    cameras = [*guides, camera]
    for each in cameras if wait else ():
        each.publisher.wait_for_subscriber(_WAIT_S, each.example)
    stop, rows, began_s = stop_on_signal(), array("d"), time.monotonic()
    strokes = math.inf if seconds is None else seconds * config.modulation.stroke_hz
    while camera.testbed.stroke < strokes and not stop.is_set():
        exposures = [each.expose() for each in guides]
        exposures.append(camera.expose(sum(exposure.external_nm for exposure in exposures)))
        for each, exposure in zip(cameras, exposures, strict=True):
            each.send(exposure)
        if truth:
            rows.extend(np.append(exposure.external_nm, exposure.opd_nm))
    publisher = camera.publisher
    rate_hz = publisher.strokes / (time.monotonic() - began_s)
    for each in cameras:
        each.close()
    if truth:
        with create(truth) as file:
            np.save(file, np.array(rows).reshape(-1, len(config.moving_telescopes) + len(config.pairs)))
    return (
        f"Sent {publisher.strokes} strokes at {rate_hz:.1f} a second; {publisher.behind} were behind schedule, "
        f"and {camera.testbed.delay_lines[0].late} setpoints came late."
    )


def _as_sent(stroke: Stroke) -> Array:
    counts = stroke.counts
    if counts.dtype.kind == "f" and math.isfinite(stroke.full_scale_adu):  # joined from integer bins
        return counts.astype(np.min_scalar_type(int(stroke.full_scale_adu) * (1 if counts.min() >= 0 else -1)))
    return counts


def _sendable(lengths_nm: float | list[float]) -> float | list[float] | None:
    return lengths_nm if isinstance(lengths_nm, list) else wire.finite(lengths_nm)


def play(path: Path, settings: Settings | None, scene: Scene, stroke_hz: float | None) -> list[str]:
    """Publish stored strokes once a tracker has subscribed, and return a summary."""
    from tracker.recording.stored import StoredStrokes

    stored = StoredStrokes(path, settings, raw=True)
    strokes = iter(stored)
    stroke = next(strokes, None)  # so that a file that does not fit fails before the wait
    if stroke is None:
        raise InputError(f"{path} holds no strokes")
    # Never a recording's own endpoints: those may be a running instrument's.
    local = settings or Settings()
    sockets = open_sockets(local, scene)
    stroke_hz = stroke_hz or stored.settings.config.modulation.stroke_hz
    publisher = Publisher(sockets, local.config, stroke_hz, scene.frames == "bin")
    publisher.wait_for_subscriber(_WAIT_S, partial(_as_sent, stroke))
    stop = stop_on_signal()
    while stroke and not stop.is_set():
        publisher.send(stroke.number, _as_sent(stroke), *map(_sendable, (stroke.delay_line_nm, stroke.feedforward_nm)))
        stroke = next(strokes, None)
    publisher.close()
    sockets.close()
    return [f"Played {publisher.strokes} strokes.", *(stored.notes() if stroke is None else [])]

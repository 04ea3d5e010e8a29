"""Readings of the delay lines from `endpoints.metrology`."""

import math
import reprlib
import time
from typing import Any

import numpy as np
from zmq import POLLIN
from zmq.backend import zmq_poll

from tracker.config.addresses import reachable
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.limits import STAMP_NS
from tracker.protocol import wire
from tracker.protocol.frames import furthest_metrology_nm
from tracker.protocol.readings import Readings
from tracker.protocol.strokes import Stroke
from tracker.service.sockets import Sockets
from tracker.service.subscription import Subscription
from tracker.streams.follower import Follower
from tracker.streams.header import is_stream, stream_path

_QUEUE = 20_000  # messages
_MOST_AT_ONCE = 1000  # readings: a flood of them must not hold up the strokes for long
_FIRST_S = 0.25  # to wait for the first reading, from which the setpoints start
_LOST_S, _LOST_STROKES = 1.0, 3  # with no reading, before a warning


class Metrology:
    def __init__(self, sockets: Sockets, settings: Settings) -> None:
        config, key = settings.config, settings.config.access.metrology_key
        endpoint = str(config.endpoints.metrology)
        self._lines = [Readings() for _ in config.moving_telescopes]
        self._follower = self._subscription = None
        if is_stream(endpoint):
            self._follower = Follower(stream_path(endpoint), sleeps=False)
        else:
            self._subscription = Subscription(sockets, reachable(endpoint), settings.path(key) if key else None, _QUEUE)
            self._watched = [(self._subscription.socket, int(POLLIN))]
        self._end_ns, self._complaint, self._unstamped = 0, "", list[Any]()
        self.configure(config)

    def configure(self, config: Config) -> None:
        stroke_hz, self._furthest_nm = config.modulation.stroke_hz, furthest_metrology_nm(config)
        self._period_ns, self._lost_strokes = round(1e9 / stroke_hz), max(_LOST_S * stroke_hz, _LOST_STROKES)

    def connect(self) -> None:
        if self._follower:
            self._follower.begin()
        if self._subscription:
            self._subscription.connect()
        deadline_s = time.monotonic() + _FIRST_S
        while time.monotonic() < deadline_s and not all(line.last for line in self._lines):
            time.sleep(0.002)
            self._drain()

    def attend(self) -> None:
        """Call now and then, also while no strokes come."""
        self._drain()
        if self._subscription:
            self._subscription.revive()

    def complete(self, stroke: Stroke) -> Stroke:
        """With the readings of the lines for which its frames had none."""
        number, counts, own_nm, scale, t_ns, fed_nm, coming_nm = stroke
        return Stroke(number, counts, self.readings_nm(t_ns, own_nm), scale, t_ns, fed_nm, coming_nm)

    def readings_nm(self, end_ns: int, own_nm: Any = math.nan) -> float | list[float]:
        """For the stroke that ended then. Its `own_nm` come first."""
        self._drain()
        if self._unstamped:  # all that is known is that it came since the last stroke
            self._add(end_ns, self._unstamped)
        lines, start_ns, self._end_ns, self._unstamped = self._lines, end_ns - self._period_ns, end_ns, []
        readings_nm = [line.during(start_ns, end_ns) for line in lines]
        for n, value_nm in enumerate(own_nm if type(own_nm) is list else [own_nm]):
            if value_nm == value_nm:
                readings_nm[n], lines[n].unmatched = value_nm, 0
        return readings_nm if len(lines) > 1 else readings_nm[0]

    def _drain(self) -> None:
        for _ in range(_MOST_AT_ONCE):
            if not (self._take_image(self._follower) if self._follower else self._take_message()):
                return

    def _take_image(self, follower: Follower) -> bool:
        if not (image := follower.take()) or not follower.stream:
            return False
        (_, t_ns, pixels), stream = image, follower.stream
        values = [value if value == value else None for value in np.frombuffer(pixels, stream.layout.dtype).tolist()]
        if abs(time.time_ns() - t_ns) < STAMP_NS:
            self._add(t_ns, values)
        else:
            self._unstamped = values
        return stream.next < stream.count

    def _take_message(self) -> bool:
        if not (self._subscription and zmq_poll(self._watched, 0)):
            return False
        message = wire.unpack(self._subscription.socket.recv()) or {}
        if message.get("v") == wire.VERSION and type(t_ns := message.get("t_ns")) is int:
            values = message.get("delay_line_nm")
            self._add(t_ns, values if type(values) is list else [values])
        else:
            self._complaint = f"a reading needs v = {wire.VERSION}, t_ns and delay_line_nm"
        return True

    def _add(self, t_ns: int, values: list[Any]) -> None:
        if len(values) != len(self._lines):
            self._complaint = f"a reading has {len(values)} values, and must have {len(self._lines)}"
            return
        self._complaint = ""
        for line, value in zip(self._lines, values, strict=True):
            if type(value) in (float, int) and abs(value) <= self._furthest_nm:
                line.add(t_ns, float(value))
            elif value is not None:
                self._complaint = f"a reading is {reprlib.repr(value)}"

    def problem(self) -> str | None:
        """Why the strokes have no readings. A line that has never had one is not missed while another has."""
        heard = [line for line in self._lines if line.last] or self._lines
        if not (lost := [line for line in heard if line.unmatched > self._lost_strokes]):
            return None
        source = self._follower.problem if self._follower else self._subscription and self._subscription.obstacle()
        if self._complaint or source or not (last := lost[0].last):
            return self._complaint or source or "none has come"
        lag_s = (self._end_ns - last[0]) / 1e9
        return f"the last was taken {abs(lag_s):.2g} s {'before' if lag_s > 0 else 'after'} the last stroke ended"

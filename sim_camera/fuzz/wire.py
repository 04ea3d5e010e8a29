"""Frames and stream headers, each against a plain reading of the same bytes."""

import math
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from sim_camera.bench.lockstep import Bench
from sim_camera.publisher import pack_frame
from tracker.errors import InputError
from tracker.protocol.frames import BadFrame, Frame, FrameReader
from tracker.protocol.strokes import Stroke
from tracker.streams.header import NotReady, read_layout

CONTROL = {"limit_nm": 3000.0, "max_step_nm": 200.0, "forecast_strokes": 4}


class Loop:
    """A tracker that takes whatever was read, and must keep its limits."""

    def __init__(self) -> None:
        self.bench = Bench({"instrument": {"channels": 2}, "modulation": {"bins": 4}, "control": CONTROL})
        self._tracker = self.bench.tracker()
        self._last_nm = self._tracker.step(Stroke(0, np.zeros((4, 2)))).setpoint_nm
        self._count = 0

    def step(self, stroke: Stroke) -> None:
        """Most strokes are numbered in turn, so that there are locks as well as restarts."""
        self._count += 1
        in_turn = self._count % 4096 > 64
        setpoint_nm = self._tracker.step(stroke._replace(number=self._count) if in_turn else stroke).setpoint_nm
        plan_nm = [setpoint_nm, *self._tracker.forecasts_nm[0]]
        steps_nm = np.diff([self._last_nm, *plan_nm] if self._count % 4096 > 65 else plan_nm)  # a gap uses the forecast
        self._last_nm, self._tracker.windows = setpoint_nm, []
        self._tracker.take_changes()
        assert all(abs(value) <= CONTROL["limit_nm"] for value in plan_nm), f"setpoints {plan_nm}"
        assert all(abs(value) <= CONTROL["max_step_nm"] for value in steps_nm), f"steps {steps_nm}"


class Frames:
    def __init__(self) -> None:
        self._loop = Loop()
        config, counts = self._loop.bench.settings.config, self._loop.bench.light.mean(20.0, 500, 0.9)
        extra = b"\xa4note\x81\x01\xa1\xfc"
        plain = [
            pack_frame(number, first, counts[first:].astype(dtype), *lengths)
            for number, first, dtype, lengths in [
                (5, 0, "<u2", (None, None)),
                (70_000, 0, ">i4", (12.5, None)),
                (2**40, 0, "<f4", (-300, 7.25)),
                (300, 3, "<f8", (0.0, None)),
            ]
        ]
        fixed = [msgpack.packb(msgpack.unpackb(frame) | {"t_ns": 2**60}) for frame in plain]
        self.seeds: Sequence[bytes] = [*fixed, bytes([fixed[1][0] + 1]) + fixed[1][1:] + extra]
        self._fast, self._slow = FrameReader(config), FrameReader(config)

    def check(self, data: bytes, seed: bytes) -> None:
        self._fast.forget_layouts()
        self._fast.read(seed)
        self._slow.forget_layouts()
        try:
            slow = _comparable(self._slow.read(data))
        except BadFrame:
            slow = None
        try:
            frame = self._fast.read(data)
        except BadFrame:
            assert slow is None, "only the shortcut refuses it"
            raise
        assert _comparable(frame) == slow, "the shortcut and the parser differ"
        if plain := _plain(data):
            counts = np.frombuffer(plain["counts"], plain["dtype"]).reshape(list(map(int, plain["shape"])))
            lengths = (
                math.nan if plain.get(key) is None else float(plain[key]) for key in ("delay_line_nm", "feedforward_nm")
            )
            assert slow == repr(
                (plain["stroke"], plain.get("bin", 0), plain["t_ns"], counts.astype(float).tolist(), *lengths)
            )
        number, _, t_ns, counts, metrology_nm, scale, fed_nm = frame
        if len(counts) == self._fast.bins:
            self._loop.step(Stroke(number, counts, metrology_nm, scale, t_ns, fed_nm))


def _comparable(frame: Frame) -> str:
    return repr((*frame[:3], frame[3].tolist(), frame[4], frame[6]))


def _plain(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, strict_map_key=False, unicode_errors="replace")
    except (ValueError, TypeError, OverflowError):  # an unknown key may hold what msgpack refuses
        return None


class Headers:
    _ITEM_BYTES = (0, 1, 1, 2, 2, 4, 4, 8, 8, 4, 8)

    def __init__(self) -> None:
        self.seeds: Sequence[bytes] = [
            version.ljust(112, b"\0")
            + np.array([len(sizes), *(*sizes, 0, 0)[:3], math.prod(sizes), 0, datatype], "<u4")
            .tobytes()
            .ljust(272, b"\0")
            for version, sizes, datatype in [(b"2.00", (64, 32), 3), (b"0.0.01", (9,), 9), (b"1.04", (8, 4, 100), 6)]
        ]

    def check(self, data: bytes, seed: bytes) -> None:
        def field(at: int, size: int) -> int:
            return int.from_bytes(data[at : at + size], "little")

        old = data.startswith((b"0.0.01", b"xaosim"))
        pixel_bytes = field(128, 8) * (*self._ITEM_BYTES, *[0] * 256)[field(136, 1)]
        try:
            layout = read_layout(data, 384 + pixel_bytes, "the stream")
        except NotReady:
            raise InputError("it is waited for") from None
        assert layout.shape == (field(124, 4), field(120, 4), field(116, 4))[3 - field(112, 1) :]
        assert (layout.pixels_at, layout.pixel_bytes) == (336 if old else 384, pixel_bytes)
        assert (layout.semaphores, layout.keywords) == (field(258 - 24 * old, 2), field(290 - 24 * old, 2))

"""From a stream of frames to the stream of setpoints in one kernel, for a loop that spins.

The caches go cold between two strokes, and the loop's Python then takes twice as long as the core. So when the next
image would complete the next stroke, this kernel waits for it, and answers first. The same image then takes the usual
path, for the counters, the correction and the recording. Anything out of the ordinary is left to that path alone.
"""

import time
from typing import Any

import numpy as np

from tracker import limits
from tracker.arrays import Array, Floats, Integers
from tracker.core.machine import Exchange, Machine
from tracker.core.stroke import answer
from tracker.core.tracker import Result, Tracker
from tracker.jit.compiler import bind, entry
from tracker.jit.handles import handle
from tracker.jit.linear import copy
from tracker.jit.parts import Part
from tracker.jit.system import fence, monotonic_s
from tracker.protocol.assembler import Assembler
from tracker.protocol.images import Bands, add_pixels, blank_bands
from tracker.protocol.staging import Staging, take_counts
from tracker.service.setpoints import Outlet, SetpointStream, blank_outlet, write_answer
from tracker.service.stream_source import StreamSource
from tracker.streams.header import CURRENT, IDENTITY_BYTES, TIME_AT, Layout
from tracker.streams.reader import Stream

_SPIN_S = 0.005  # before the loop looks whether the stream is still there
_STAMP_NS = limits.STAMP_NS
_IDLE, _UNUSUAL, _ANSWERED = range(3)


class Inlet(Part):
    """Views of the stream, and where its next image goes."""

    identity: Integers
    expected: Integers  # what that was
    counters: Integers  # cnt0 and cnt1
    flag: Array  # of one byte
    time: Integers  # seconds and nanoseconds
    pixels: Array  # bytes
    staging: Staging  # which fills the last rows of the images
    images: Floats  # of the whole stroke, [row, line, column]
    counts: Floats  # those, or else their sums, as [row, sample]
    bands: Bands
    summed: bool
    full_scale: float

    def __init__(self, memory: Array, layout: Layout, rows: int, images: Floats, bands: Bands | None) -> None:
        """`memory` is the stream's bytes, and an image of it has that many `rows` of the stroke's `images`."""
        counters = layout.dialect.counters
        self.identity, self.time = memory[:IDENTITY_BYTES].view(np.int64), memory[TIME_AT:][:16].view(np.int64)
        self.counters, self.flag = memory[counters:][:16].view(np.int64), memory[layout.dialect.flag :][:1]
        self.expected, self.pixels = self.identity.copy(), memory[layout.pixels_at :][: layout.pixel_bytes]
        self.staging = Staging(layout.dtype, images[-rows:].shape, images[-rows:])
        self.images, self.full_scale = images.reshape(len(images), -1, images.shape[-1]), self.staging.full_scale
        self.summed, self.bands = bands is not None, bands or blank_bands()
        self.counts = bands.sums if bands else images.reshape(len(images), -1)


@entry
def _answer_next(
    inlet: Inlet, outlet: Outlet, machine: Machine, exchange: Exchange, count: int, number: int, epoch_ns: int
) -> tuple[int, float, int, Result]:
    """Image `count` is to complete the stroke `number`. `epoch_ns` is the Unix time at which the clock read 0.

    Returns what came of it, when it arrived, its time stamp, and the result of `answer`. That is written unless it has
    reports, since those may change the states.
    """
    nothing, arrived_s = (False, 0.0, 0.0, 0.0, 0.0), monotonic_s()
    deadline_s = arrived_s + _SPIN_S
    while inlet.counters[0] == count or inlet.flag[0]:
        arrived_s = monotonic_s()
        if arrived_s > deadline_s:
            return _IDLE, arrived_s, 0, nothing
    fence()
    size, now_ns = len(inlet.staging.bytes), epoch_ns + int(1e9 * arrived_s)
    t_ns = inlet.time[0] * 1_000_000_000 + inlet.time[1]
    t_ns = t_ns if abs(now_ns - t_ns) < _STAMP_NS else now_ns
    sound = take_counts(inlet.staging, inlet.pixels, inlet.counters[1] % (len(inlet.pixels) // size) * size)
    fence()
    for n in range(len(inlet.expected)):
        sound &= inlet.identity[n] == inlet.expected[n]
    if inlet.flag[0] or not sound:
        return _UNUSUAL, arrived_s, 0, nothing
    fence()
    if inlet.counters[0] != count + 1:
        return _UNUSUAL, arrived_s, 0, nothing
    full_scale, samples = inlet.full_scale, len(exchange.flat_counts) // len(inlet.counts)
    if inlet.summed:
        add_pixels(inlet.bands, inlet.images, full_scale)
        full_scale = limits.HIGHEST_ADU
    for row in range(len(inlet.counts)):
        copy(inlet.counts[row][:samples], exchange.flat_counts[row * samples : (row + 1) * samples])
    result = answer(machine, exchange, number, int(0.0), full_scale, bool(1))  # literals would be compiled again
    if not result[0]:
        write_answer(outlet, machine, exchange, t_ns)
    return _ANSWERED, arrived_s, t_ns, result


class Express:
    def __init__(self, tracker: Tracker, source: StreamSource, setpoints: SetpointStream) -> None:
        self._tracker, self._source, self._setpoints, self._answer_next = (
            tracker,
            source,
            setpoints,
            bind_kernel(tracker),
        )
        self._made_for: tuple[Stream, Assembler] | None = None
        self.idle = False  # the last call waited in vain

    def answer(self, assembler: Assembler) -> tuple[bytes, float, Result] | None:
        """The frame that it answered, when that arrived, and the core's result. None if it has taken nothing."""
        source, tracker, self.idle = self._source, self._tracker, False
        if not (awaited := source.awaited()):
            return None
        stream, number, rows = awaited
        if not (tracker.is_routine(number) and assembler.lacks_only(number, rows)):
            return None
        if self._made_for != (stream, assembler):
            memory = np.frombuffer(stream.memory, np.uint8)
            self._inlet = Inlet(memory, stream.layout, rows, assembler.buffer, assembler.bands)
            self._made_for, self._handle = (stream, assembler), handle(self._inlet)
        if self._inlet.staging.needs_cast:
            return None
        (machine, exchange), epoch_ns = tracker.handles, time.time_ns() - time.monotonic_ns()
        outcome, arrived_s, t_ns, result = self._answer_next(
            self._handle, self._setpoints.outlet, machine, exchange, stream.next, number, epoch_ns
        )
        if outcome != _ANSWERED:
            self.idle = outcome == _IDLE and stream.is_intact()
            return None
        return source.skip(t_ns, self._inlet.staging.bytes.tobytes()), arrived_s, result


def bind_kernel(tracker: Tracker) -> Any:
    layout = Layout((1, 1), "<f8", 0, CURRENT, CURRENT.pixels, 0, 0, 0)
    inlet = Inlet(np.frombuffer(bytes(layout.file_bytes), np.uint8), layout, 1, np.zeros((1, 1)), None)
    outlet = handle(blank_outlet(tracker))
    bind(write_answer, outlet, *tracker.handles, 0)
    return bind(_answer_next, handle(inlet), outlet, *tracker.handles, 0, 0, 0)

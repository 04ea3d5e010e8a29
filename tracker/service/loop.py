"""The real-time loop: frames in, corrections out. Everything slow is handed to the helper process."""

import gc
import math
import time
from typing import cast

import numpy as np
import zmq
from zmq.backend import Socket as RawSocket

from tracker.config.schema import Config
from tracker.core.samples import SAMPLES_KEPT
from tracker.core.tracker import Result, Tracker
from tracker.errors import InputError
from tracker.optics.model import Model
from tracker.protocol import wire
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame, furthest_metrology_nm
from tracker.protocol.strokes import Stroke
from tracker.recording.format import Entry, shed
from tracker.recording.journal import Journal
from tracker.service.express import Express
from tracker.service.guide import Guide
from tracker.service.link import Batch, Link
from tracker.service.metrology import Metrology
from tracker.service.pulse import FRAME, REPORT, STROKE, shared_pulse
from tracker.service.setpoints import SetpointStream
from tracker.service.sockets import Socket, discard_subscriptions
from tracker.service.sources import Source
from tracker.service.stream_source import StreamSource
from tracker.service.systemd import Notifier

REPORT_S = 0.05
_REPORT_STROKES = SAMPLES_KEPT // 2  # a report delays the next stroke, so it is rare even at 10 kHz
_CHECKPOINT_STROKES = 1000
_MOST_BACKLOG_BYTES = 32 * 2**20
_STALL_S = 0.02
_IDLE_STROKES = 3  # without a frame: none is coming to confirm the last one's number
_LONGEST_CATCH_UP_S = 0.25  # a camera that outruns the loop still gets some answers
_NOBLOCK = int(zmq.NOBLOCK)


class Loop:
    def __init__(
        self,
        tracker: Tracker,
        frames: Source,
        corrections: Socket,
        link: Link,
        setpoints: "memoryview[float]",
        notifier: Notifier,
        guide: Guide | None = None,
        metrology: Metrology | None = None,
        pulse: "memoryview[float] | None" = None,
    ) -> None:
        self.tracker, self.frames, self.corrections, self.link = tracker, frames, corrections, link
        self.setpoints, self.notifier, self.guide, self.metrology = setpoints, notifier, guide, metrology
        self._pulse = pulse or shared_pulse()
        self._completes = bool(guide or metrology)
        self._stream = SetpointStream(tracker) if tracker.config.endpoints.setpoints else None
        self._express = None
        if (
            self._stream
            and isinstance(frames, StreamSource)
            and tracker.config.realtime.busy_poll
            and not self._completes
        ):
            self._express = Express(tracker, frames, self._stream)
        self.stopped_by: str | None = None  # a signal's name
        self.counters = Counters()
        self.assembler = Assembler(tracker.config, self.counters, tracker.models[0].pixels)
        self.assembler.reader.deliver_to(tracker.inbox)
        self._latencies_s: list[float] = []
        self._complaints: dict[str, str] = {}
        self._journal = Journal(tracker)
        self._journal.keep(tracker.config.recording.lock_loss_s > 0)
        self._added: Entry = {}  # to the last stroke, by the metrology and the guide
        self._recording = False
        self._since_checkpoint = _CHECKPOINT_STROKES
        self._unreported = 0
        self._stroke_s = self._frame_s = -math.inf  # when the last of each arrived
        self._report_due_s = 0.0

    def run(self) -> None:
        """Until `stopped_by` is set, or the helper is gone."""
        if self.guide:
            self.guide.subscription.connect()
        if self.metrology:
            self.metrology.connect()
        self.frames.connect(lambda: self.assembler.restart())
        self.notifier.notify("READY=1")
        self._attend(time.monotonic())
        # The loop makes no reference cycles, so collections would only be pauses.
        gc.freeze()
        gc.disable()
        while not (self.stopped_by or self.link.closed):
            if self._serve():
                continue
            self._attend(time.monotonic())
        self.notifier.notify("STOPPING=1")
        self.frames.close()
        self.tracker.flush()
        self._report()

    def _serve(self) -> bool:
        """Take frames until a stroke is answered. Returns whether housekeeping can wait."""
        source, clock = self.frames, time.monotonic
        if self._express and (early := self._express.answer(self.assembler)):
            frame, self._stroke_s, result = early
            self._answer(cast(Stroke, self.assembler.add(frame)), self.assembler.frames, result)
            self._frame_s = self._stroke_s
            return self._can_wait()
        if self._express and self._express.idle:
            return self._can_wait()
        newest: Stroke | None = None
        frames: list[bytes] = []
        began_s = arrived_s = 0.0
        while True:
            try:
                if (data := source.receive(not began_s)) is None:
                    break
                arrived_s = clock()
                stroke = self.assembler.add(data)
            except BadFrame as bad:
                self.counters.frames_rejected[bad.reason] += 1
                self._complaints[bad.reason] = str(bad)
                stroke, arrived_s = None, clock()
            if not began_s:
                began_s, stalled = arrived_s, arrived_s - self._frame_s > _STALL_S and self._frame_s > 0
            if stroke is not None:
                if source.more or stalled or newest is not None:  # the next frame or answer will reuse its buffer
                    stroke = stroke._replace(counts=stroke.counts.copy())
                if newest is not None:
                    self._pass_over(newest, frames)
                newest, frames, self._stroke_s = stroke, self.assembler.frames, arrived_s
            if stalled and not source.more and newest is not None:
                stalled = source.await_backlog(began_s, self.counters.strokes_late)
            if not source.more or arrived_s - began_s > _LONGEST_CATCH_UP_S:
                break
        if not began_s:
            return False
        if newest is not None:
            self._answer(newest, frames)
        self._frame_s = arrived_s
        return self._can_wait()

    def _can_wait(self) -> bool:
        return time.monotonic() < self._report_due_s and self._unreported < _REPORT_STROKES and not self.link.busy

    def _answer(self, stroke: Stroke, frames: list[bytes], result: Result | None = None) -> None:
        """A `result` is the express kernel's, which has written the answer unless it has reports."""
        tracker = self.tracker
        answer = tracker.answer(self._completed(stroke, True) if self._completes else stroke, True, result)
        if self._stream:
            if not result or result[0]:
                self._stream.write(stroke[4])
            self._stream.post()
        reply = tracker.correction(stroke[0], stroke[4], answer)
        if tracker.config.control.forecast_strokes:  # without a further correction, a line ends where they do
            for line, forecast_nm in enumerate(tracker.forecasts_nm):
                self.setpoints[line] = forecast_nm[-1]
        elif len(self.setpoints) == 1:
            self.setpoints[0] = answer[1]
        else:
            self.setpoints[:] = tracker.exchange.setpoints_nm.data
        RawSocket.send(self.corrections, reply, _NOBLOCK)
        self._latencies_s.append(time.monotonic() - self._stroke_s)
        # The threads that carry the correction may need this CPU, and learning can wait until the next frame.
        self.frames.make_way()
        self.counters.strokes_answered += 1
        self._absorb(frames, reply)

    def _pass_over(self, stroke: Stroke, frames: list[bytes]) -> None:
        self.tracker.answer(self._completed(stroke, False) if self._completes else stroke, False)
        self.counters.strokes_late += 1
        self._absorb(frames, None)
        if self._unreported >= SAMPLES_KEPT:
            self._report()

    def _completed(self, stroke: Stroke, wait: bool) -> Stroke:
        """With what other processes than the camera's say of it."""
        if self.metrology:
            stroke = self.metrology.complete(stroke)
            self._added["delay_line_nm"] = wire.lengths(stroke.delay_line_nm)
        if guide := self.guide:
            path_nm = (guide.path_nm(stroke.number, wait) + np.nan_to_num(stroke.feedforward_nm)).tolist()
            fed = {"feedforward_nm": path_nm if len(path_nm) > 1 else path_nm[0], "coming_nm": guide.coming_nm}
            stroke = stroke._replace(**fed)
            self._added |= fed
        return stroke

    def _absorb(self, frames: list[bytes], reply: bytes | None) -> None:
        self._journal.absorb(frames, reply, self._added)
        self._unreported += 1
        self._since_checkpoint += 1

    def _attend(self, now_s: float) -> None:
        """Between two strokes: report to the helper, and carry out its requests."""
        self.link.push()
        for request in self.link.receive():
            try:
                self.obey(**request)
                error = None
            except InputError as refusal:
                error = str(refusal)
            self._report()
            self.link.send(("reply", error))
        if now_s >= self._report_due_s or self._unreported >= _REPORT_STROKES:
            self._report_due_s = now_s + REPORT_S
            if now_s - self._stroke_s > max(REPORT_S, _IDLE_STROKES / self.tracker.config.modulation.stroke_hz):
                self.assembler.settle()
            self._report()
            self.notifier.feed(now_s)
            discard_subscriptions(self.corrections)
            if self.guide and self.guide.problem:
                self.guide.subscription.revive()
            if self.metrology:
                self.metrology.attend()
            if self._stream:
                self._stream.attend()
            if now_s - self._stroke_s > REPORT_S / 2 and self.frames.revive():
                self.counters.frames_rejected["oversize"] += 1
                self._complaints["oversize"] = "ZeroMQ dropped the connection, which was made again"

    def obey(
        self, entry: Entry, config: Config | None = None, models: list[Model] | None = None, new_target: bool = False
    ) -> None:
        """`entry` says what to do, and is journaled once it is done."""
        kind = entry["type"]
        if kind == "command":
            self.tracker.command(entry["command"], entry["value_nm"], entry.get("plan"), entry.get("telescope"))
        elif config is not None:
            self._report()  # windows of the old optics go before the news of the new
            pictured = models and (models[0].pixels or self.tracker.models[0].pixels)
            reshaped = pictured or config.shape != self.tracker.config.shape
            self.tracker.configure(config, models, new_target)
            if reshaped:
                self.assembler = Assembler(config, self.counters, self.tracker.models[0].pixels)
            self.assembler.reader.deliver_to(self.tracker.inbox)
            self.assembler.reader.furthest_nm = furthest_metrology_nm(config)
            self.frames.configure(config, self.assembler.reader.shape)
            if self.metrology:
                self.metrology.configure(config)
            if self._stream:
                self._stream.attend()
        else:
            self.tracker.flush()  # so that a recording holds whole windows
            self._recording = kind == "start"
        was_journaling = self._journal.is_kept
        self._journal.keep(self._recording or self.tracker.config.recording.lock_loss_s > 0)
        self._journal.add(entry)
        if kind == "start" or not was_journaling:
            self._since_checkpoint = _CHECKPOINT_STROKES

    def _report(self) -> None:
        tracker, counters = self.tracker, self.counters
        self._pulse[FRAME], self._pulse[STROKE], self._pulse[REPORT] = self._frame_s, self._stroke_s, time.monotonic()
        samples, group_delays = tracker.take_samples(), tracker.take_group_delays()
        if self._journal.is_kept:
            self._journal.entries += [{"type": "partial", "frames": frames} for frames in self.assembler.abandoned]
            if self._since_checkpoint >= _CHECKPOINT_STROKES:
                self._journal.checkpoint()
                self._since_checkpoint = 0
        self.assembler.abandoned.clear()
        status = tracker.status()
        (
            counters.saturated_samples,
            counters.cosmic_ray_samples,
            counters.metrology_glitches,
            counters.setpoints_limited,
        ) = tracker.totals()
        status["warnings"] = tracker.warnings()
        status["obstacle"] = self.frames.obstacle() if not len(samples) else None
        if self.guide and self.guide.problem and status["stroke"] is not None:
            status["warnings"]["guide_lost"] = self.guide.problem
        if self.metrology and (problem := self.metrology.problem()):
            status["warnings"]["metrology_lost"] = problem
        if self.link.backlog_bytes > _MOST_BACKLOG_BYTES:  # the helper is stuck: keep only what is small
            counters.averages_dropped += len(tracker.windows)
            self._journal.entries = shed(self._journal.take(), "the helper process fell behind")
            del tracker.acquisition.changes[:-1000]
        else:
            self.link.send(
                Batch(
                    status,
                    counters,
                    samples.tobytes(),
                    self._latencies_s,
                    group_delays,
                    tracker.windows,
                    [change[:] for change in tracker.take_changes()],
                    self._complaints,
                    self._journal.take(),
                )
            )
            self._complaints = {}
        self._latencies_s, tracker.windows, self._unreported = [], [], 0

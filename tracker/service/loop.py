"""The real-time loop: frames in, corrections out. Everything slow is handed to the helper process."""

import gc
import math
import os
import select
import time

import numpy as np
import zmq
from zmq.backend import Socket as RawSocket
from zmq.backend import zmq_poll

from tracker.config.schema import Config
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import Model
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.frames import BadFrame, furthest_metrology_nm
from tracker.protocol.strokes import Stroke
from tracker.recording.format import Entry, shed
from tracker.service.camera import Subscription
from tracker.service.guide import Guide
from tracker.service.link import Batch, Link
from tracker.service.sockets import Socket
from tracker.service.systemd import Notifier

REPORT_S = 0.05
_REPORT_STROKES = 128
_CHECKPOINT_STROKES = 1000
_MOST_BACKLOG_BYTES = 32 * 2**20
_STALL_S = 0.02
_IDLE_STROKES = 3  # without a frame: none is coming to confirm the last one's number
_LONGEST_CATCH_UP_S = 0.25  # a camera that outruns the loop still gets some answers
_PAUSE_S = 5e-5  # for a correction to leave this computer; Linux's timers add as much again
_FASTEST_PAUSED_HZ = 2000.0  # quicker strokes have no time to spare
_POLLIN, _RCVMORE, _NOBLOCK = int(zmq.POLLIN), int(zmq.RCVMORE), int(zmq.NOBLOCK)


class Loop:
    def __init__(
        self,
        tracker: Tracker,
        frames: Subscription,
        corrections: Socket,
        link: Link,
        setpoints: "memoryview[float]",
        notifier: Notifier,
        guide: Guide | None = None,
    ) -> None:
        self.tracker, self.frames, self.corrections, self.link = tracker, frames, corrections, link
        self.setpoints, self.notifier, self.guide = setpoints, notifier, guide
        self.running = True
        self.counters = Counters()
        self.assembler = Assembler(tracker.config, self.counters, tracker.models[0].pixels)
        self.assembler.reader.deliver_to(tracker.inbox)
        self._watched = [(frames.socket, _POLLIN)]  # a poll is quicker than asking for the socket's events
        self._woken = [int(frames.socket.fd)]  # readable when a frame comes to an empty queue
        self._latencies_s: list[float] = []
        self._complaints: dict[str, str] = {}
        self._journal: list[Entry] = []
        self._fed_nm: float | list[float] = 0.0  # the frame's and the guide's together
        self._recording = False
        self._journaling = tracker.config.recording.lock_loss_s > 0
        self._since_checkpoint = _CHECKPOINT_STROKES
        self._unreported = 0
        self._stroke_s = self._frame_s = -math.inf  # when the last of each arrived
        self._last_wait = 0, -math.inf  # for a backlog: the strokes passed over by then, and when
        self._report_due_s = 0.0

    def run(self) -> None:
        """Until `running` is cleared, or the helper is gone."""
        if self.guide:
            self.guide.subscription.connect()
        self.frames.connect()
        self.notifier.notify("READY=1")
        self._attend(time.monotonic())
        # The loop makes no reference cycles, so collections would only be pauses.
        gc.freeze()
        gc.disable()
        while self.running and not self.link.closed:
            if self._serve():
                continue
            self._attend(time.monotonic())
        self.notifier.notify("STOPPING=1")
        self.tracker.flush()
        self._report()

    def _serve(self) -> bool:
        """Take frames until a stroke is answered. Returns whether housekeeping can wait."""
        socket, clock = self.frames.socket, time.monotonic
        try:
            data = self._spin() if self.tracker.config.realtime.busy_poll else socket.recv()
        except zmq.Again:
            return False
        began_s = arrived_s = clock()
        stalled = began_s - self._frame_s > _STALL_S and self._frame_s > 0
        newest: Stroke | None = None
        frames: list[bytes] = []
        while True:
            more = zmq_poll(self._watched, 0)
            try:
                if more and RawSocket.get(socket, _RCVMORE):
                    socket.recv_multipart(copy=False)
                    more = zmq_poll(self._watched, 0)
                    raise BadFrame("multipart", "a frame must be one ZeroMQ part")
                stroke = self.assembler.add(data)
            except BadFrame as bad:
                self.counters.frames_rejected[bad.reason] += 1
                self._complaints[bad.reason] = str(bad)
                stroke = None
            if stroke is not None:
                if more or stalled or newest is not None:  # the next frame, or another's answer, will reuse its buffer
                    stroke = stroke._replace(counts=stroke.counts.copy())
                if newest is not None:
                    self._pass_over(newest, frames)
                newest, frames, self._stroke_s = stroke, self.assembler.frames, arrived_s
            if not more and stalled and newest is not None:
                stalled = self._await_backlog(began_s)
                more = zmq_poll(self._watched, 0)
            if not more or arrived_s - began_s > _LONGEST_CATCH_UP_S:
                break
            data, arrived_s = socket.recv(), clock()
        if newest is not None:
            self._answer(newest, frames)
        self._frame_s = arrived_s
        return clock() < self._report_due_s and self._unreported < _REPORT_STROKES and not self.link.busy

    def _await_backlog(self, began_s: float) -> bool:
        """After a stall the backlog comes out of the kernel in pieces, so an empty queue proves little.

        Waits for another piece and returns true, unless the last wait brought only what the camera sent meanwhile.
        """
        stroke_hz, now_s = self.tracker.config.modulation.stroke_hz, time.monotonic()
        taken, (taken_before, before_s) = self.counters.strokes_late, self._last_wait
        if before_s >= began_s and taken - taken_before <= 1 + (now_s - before_s) * stroke_hz:
            return False
        self._last_wait = taken, now_s
        time.sleep(min(0.3 / stroke_hz, 3e-4))
        return True

    def _spin(self) -> bytes:
        while not zmq_poll(self._watched, 0):
            if time.monotonic() > self._report_due_s + REPORT_S:
                raise zmq.Again
            os.sched_yield()  # the frame comes through ZeroMQ's thread, which may be waiting for this CPU
        return self.frames.socket.recv()

    def _answer(self, stroke: Stroke, frames: list[bytes]) -> None:
        answer = self.tracker.answer(self._guided(stroke, self.guide, True) if self.guide else stroke)
        reply = self.tracker.correction(stroke[0], stroke[4], answer)
        if len(self.setpoints) == 1:
            self.setpoints[0] = answer[1]
        else:
            self.setpoints[:] = self.tracker.exchange.setpoints_nm.data
        RawSocket.send(self.corrections, reply, _NOBLOCK)
        self._latencies_s.append(time.monotonic() - self._stroke_s)
        self._make_way()
        self.counters.strokes_answered += 1
        self._absorb(frames, reply)

    def _make_way(self) -> None:
        """The threads that carry the correction may need this CPU, and learning can wait until the next frame."""
        os.sched_yield()
        config = self.tracker.config
        if config.modulation.stroke_hz <= _FASTEST_PAUSED_HZ and not config.realtime.busy_poll:
            select.select(self._woken, (), (), _PAUSE_S)

    def _pass_over(self, stroke: Stroke, frames: list[bytes]) -> None:
        self.tracker.answer(self._guided(stroke, self.guide, False) if self.guide else stroke, False)
        self.counters.strokes_late += 1
        self._absorb(frames, None)
        if self._unreported >= 4 * _REPORT_STROKES:
            self._report()

    def _guided(self, stroke: Stroke, guide: Guide, wait: bool) -> Stroke:
        path_nm = (guide.path_nm(stroke.number, wait) + np.nan_to_num(stroke.feedforward_nm)).tolist()
        self._fed_nm = path_nm if len(path_nm) > 1 else path_nm[0]
        return stroke._replace(feedforward_nm=self._fed_nm, coming_nm=guide.coming_nm)

    def _absorb(self, frames: list[bytes], reply: bytes | None) -> None:
        self.tracker.absorb()
        self._unreported += 1
        if self._journaling:
            self._journal.append({"type": "stroke", "frames": frames, "correction": reply})
            if self.guide:
                self._journal[-1] |= {"feedforward_nm": self._fed_nm, "coming_nm": self.guide.coming_nm}
            if any(doubts := self.tracker.line_doubts()):
                self._journal[-1]["doubts"] = doubts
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
            if self.guide and self.guide.problem:
                self.guide.subscription.revive()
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
        else:
            self._recording = kind == "start"
        was_journaling = self._journaling
        self._journaling = self._recording or self.tracker.config.recording.lock_loss_s > 0
        self._journal.append(entry)
        if kind == "start" or not was_journaling:
            self._since_checkpoint = _CHECKPOINT_STROKES

    def _report(self) -> None:
        tracker, counters = self.tracker, self.counters
        samples, group_delays = tracker.take_samples(), tracker.take_group_delays()
        if self._journaling:
            self._journal += [{"type": "partial", "frames": frames} for frames in self.assembler.abandoned]
            if self._since_checkpoint >= _CHECKPOINT_STROKES:
                self._journal.append({"type": "checkpoint", **tracker.snapshot()})
                self._since_checkpoint = 0
        self.assembler.abandoned.clear()
        status = tracker.status()
        (
            counters.saturated_samples,
            counters.cosmic_ray_samples,
            counters.metrology_glitches,
            counters.setpoints_limited,
        ) = tracker.totals()
        status |= {"stroke_s": self._stroke_s, "frame_s": self._frame_s, "warnings": tracker.warnings()}
        status["obstacle"] = self.frames.obstacle() if not len(samples) else None
        if self.guide and self.guide.problem and status["stroke"] is not None:
            status["warnings"]["guide_lost"] = self.guide.problem
        if self.link.backlog_bytes > _MOST_BACKLOG_BYTES:  # the helper is stuck: keep only what is small
            counters.averages_dropped += len(tracker.windows)
            self._journal = shed(self._journal, "the helper process fell behind")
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
                    self._journal,
                )
            )
            self._complaints, self._journal = {}, []
        self._latencies_s, tracker.windows, self._unreported = [], [], 0

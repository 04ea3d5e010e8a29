"""The helper process: telemetry, metrics, commands, averages and recordings, away from the loop's GIL."""

import gc
import json
import logging
import queue
import time
from collections import deque
from typing import Any

import numpy as np
import zmq
from prometheus_client import CollectorRegistry, generate_latest

from tracker.acquisition.inspector import Panel
from tracker.acquisition.states import NAMES
from tracker.arrays import Array
from tracker.averaging.picture import picture
from tracker.averaging.sums import Window
from tracker.core.samples import SAMPLE
from tracker.logs import Throttled, log
from tracker.optics.model import Model
from tracker.protocol import wire
from tracker.recording.recorder import Recorder
from tracker.service.commands import CommandServer, Request
from tracker.service.link import Batch, Link
from tracker.service.memory import Memory
from tracker.service.metrics import Metrics
from tracker.service.realtime import yield_to_the_loop
from tracker.service.sockets import Sockets
from tracker.service.status import Status, is_lock_loss
from tracker.service.web import Response, WebServer

_TELEMETRY_QUEUE = 2000
_HEARTBEAT_S = 0.2
_PICTURE_S = 0.5  # often enough for an eye
_WINDOW_BYTES = 64 * 2**20  # waiting to be finished
_SLICE_S = 0.02  # of finishing, before looking at the link again


class Helper:
    def __init__(self, memory: Memory, link: Link, pulse: "memoryview[float]") -> None:
        settings, config = memory.settings, memory.settings.config
        yield_to_the_loop(config.realtime)
        self.memory, self.models, self.link = memory, memory.models, link
        self.status = Status(config, pulse, self._losses)
        self.recorder = Recorder(settings, self.status.recorder)
        self.sockets = Sockets.for_daemon(settings)
        self.telemetry = self.sockets.bind(zmq.PUB, config.endpoints.telemetry, _TELEMETRY_QUEUE)
        self.commands = CommandServer(self.sockets, memory, self.status, self.recorder, self._ask_loop)
        registry = CollectorRegistry()
        registry.register(Metrics(self.status))
        self.web = WebServer(
            config.endpoints.metrics,
            {
                "/metrics": lambda: (200, "text/plain; version=0.0.4; charset=utf-8", generate_latest(registry)),
                "/healthz": self._health,
            },
        )
        self._requests: queue.SimpleQueue[Request] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._asked: Request | None = None
        self._windows: deque[tuple[list[Model], Window]] = deque()
        self._warnings, self._changes = Throttled(), Throttled(burst=50)
        self._dismissed = False  # the loop has said that it stops
        self._heartbeat_s = 0.0
        self._problem: str | None = "starting"
        self._wrong_delay_beats = 0
        self._panel = Panel(config)
        self._pictures_due_s = [0.0] * len(config.pairs)
        self._warned: list[str] = []

    def run(self) -> None:
        """Until the loop closes the link, or dies."""
        self.link.send(("ready", None))
        gc.freeze()
        gc.set_threshold(700)  # Python's own, so that garbage cannot pile up over weeks
        for part in (self.web, self.commands, self.recorder, self.memory):
            if part:
                part.start()
        while not self.link.closed:
            self.link.wait(0 if self._windows and not self._asked else 0.1)
            self.link.push()
            self._listen()
            if not self._requests.empty():
                self._asked = self._requests.get()
                self.link.send(self._asked._asdict())
            if not self._asked:  # an average can wait, and the command's client may not
                self._finish_windows()
            if time.monotonic() - self._heartbeat_s > _HEARTBEAT_S:
                self._beat()
        if self.status.ready and not self._dismissed:
            log.error("stopping, since the loop's process was killed or has crashed")
        self.memory.stop()
        self.recorder.stop()
        self._finish_windows()
        time.sleep(0.02)  # for the last average to leave

    def _listen(self) -> None:
        for message in self.link.receive():
            if isinstance(message, Batch):
                self._digest(message)
            elif message[0] == "farewell":
                self._dismissed = True
            else:
                self._conclude(message[1])

    def _losses(self) -> list[str]:
        """What is not reaching the disk, and why."""
        losing, failure = self.recorder.losing(), self.memory.failure
        losses = [f"the recording is losing strokes ({losing})"] if losing else []
        return losses + ([f"a restart would not resume from here ({failure})"] if failure else [])

    def _ask_loop(self, request: Request) -> str | None:
        """From the command thread: have the loop carry out a request, and return its refusal, if any."""
        self._requests.put(request)
        return self._replies.get()

    def _conclude(self, refusal: str | None) -> None:
        if self._asked and self._asked.models and not refusal:
            self.models = self._asked.models
        self._asked = None
        self._replies.put(refusal)

    def _health(self) -> Response:
        problem = self.status.problem()
        body = {"healthy": problem is None, "problem": problem}
        return 503 if problem else 200, "application/json", json.dumps(body).encode() + b"\n"

    def _publish(self, kind: str, **fields: Any) -> None:
        self.telemetry.send(wire.pack({"v": wire.VERSION, "type": kind, **fields}), zmq.NOBLOCK)

    def _digest(self, batch: Batch) -> None:
        config = self.status.config
        samples = np.frombuffer(batch.samples, SAMPLE).reshape(-1, len(config.pairs))
        self.status.update(batch, samples)
        self.memory.note_errors(batch.status)
        self.recorder.add(batch.journal, any(is_lock_loss(before, reason) for _, before, _, reason, _ in batch.changes))
        for stroke, before, state, reason, telescope in batch.changes:
            name = config.telescope_names[telescope]
            self._changes.log(
                logging.INFO, "state", f"stroke {stroke}: {f'{name} ' * bool(name)}{before} -> {state} ({reason})"
            )
            whose = {"telescope": name} if name else {}
            self._publish("state", stroke=stroke, previous=before, state=state, reason=reason, **whose)
        for reason, example in batch.complaints.items():
            total = batch.counters.frames_rejected[reason]
            self._warnings.log(logging.WARNING, reason, f"frame rejected ({reason}, {total} so far): {example}")
        for index, power in enumerate(batch.group_delays):
            self._publish_baseline(index, samples[:, index], power, batch.status["stroke"])
        for window in batch.windows:
            if len(self._windows) * (3 * window.electrons.nbytes + 2000) < _WINDOW_BYTES:
                self._windows.append((self.models, window))
            else:
                self.status.averages_dropped += 1
                self._warnings.log(logging.WARNING, "averages", "dropping averages: raise average.strokes")

    def _whose(self, baseline: int) -> dict[str, list[str]]:
        config = self.status.config
        return {"baseline": [config.telescope_names[t] for t in config.pairs[baseline]]} if config.is_array else {}

    def _publish_baseline(self, index: int, samples: Array, power: Array | None, stroke: int) -> None:
        whose = self._whose(index)
        if len(samples):
            columns = {name: samples[name].tolist() for name in SAMPLE.names or ()}
            columns["state"] = [NAMES[state] for state in columns["state"]]
            for name in ("opd_nm", "opd_sigma_nm"):
                columns[name] = [value if value == value else None for value in columns[name]]
            self._publish("samples", **columns, **whose)
        if power is not None:
            step_nm = self.models[index].templates.step_nm
            self._publish("group_delay", stroke=stroke, step_nm=step_nm, power=power.tolist(), **whose)

    def _finish_windows(self) -> None:
        deadline_s = time.monotonic() + _SLICE_S
        while self._windows and time.monotonic() < deadline_s:
            models, window = self._windows.popleft()
            try:
                messages = self._panel.finish(models, window)
                if time.monotonic() > self._pictures_due_s[index := window.baseline]:
                    self._pictures_due_s[index] = time.monotonic() + _PICTURE_S
                    self._publish(
                        "counts", **picture(models[index], window, messages[0]["opd_nm"]), **self._whose(index)
                    )
            except (ArithmeticError, ValueError) as error:  # one window must not stop the daemon
                self.status.averages_dropped += 1
                self._warnings.log(logging.ERROR, "finish", f"an average could not be finished: {error!r}")
            else:
                self.status.note_window(window.baseline, messages, self._panel.warnings)
                for message in messages:
                    self.telemetry.send(wire.pack(message), zmq.NOBLOCK)

    def _beat(self) -> None:
        self._heartbeat_s = time.monotonic()
        now = self.status.summary()
        self._publish("status", t_ns=time.time_ns(), **now)
        if now["problem"] != self._problem:
            self._problem = now["problem"]
            self._changes.log(
                logging.WARNING if self._problem else logging.INFO, "health", self._problem or "strokes are arriving"
            )
        for name, advice in zip(now["warnings"], now["advice"], strict=True):
            if name not in self._warned:
                self._changes.log(logging.WARNING, name, advice)
        for name in set(self._warned) - set(now["warnings"]):
            self._changes.log(logging.INFO, name, f"{name}: over")
        self._warned = now["warnings"]
        measured, configured = now["measured_delay_strokes"], now["control"]["delay_strokes"]
        self._wrong_delay_beats = self._wrong_delay_beats + 1 if measured and abs(measured - configured) > 0.5 else 0
        if self._wrong_delay_beats % 3000 == 2:
            self._warnings.log(
                logging.WARNING,
                "delay",
                f"the measured loop delay is {measured:.1f} strokes, "
                f"and control.delay_strokes is {configured}; the measured one is in use",
            )

"""Starting and stopping the daemon's two processes."""

import os
import signal
import socket
import time
from pathlib import Path
from typing import NoReturn

from tracker.errors import InputError
from tracker.logs import log
from tracker.service.commanded import resuming_orders
from tracker.service.link import Link
from tracker.service.memory import Memory
from tracker.service.pulse import shared_pulse
from tracker.service.realtime import apply_realtime
from tracker.service.sockets import Sockets
from tracker.service.systemd import Notifier

# SIGHUP too, unless nohup has turned it off.
_SIGNALS = (signal.SIGTERM, signal.SIGINT) + (signal.SIGHUP,) * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)
_CORRECTION_QUEUE = 1000
_FAREWELL_S = 5.0  # for the helper to finish a recording on a slow disk


def run(config_path: Path | None, fresh: bool = False) -> int:
    """Run until a signal, and return the exit status. With `fresh`, nothing is resumed."""
    for number in _SIGNALS:
        signal.signal(number, _stop_at_once)
    memory = Memory(config_path, fresh)
    pulse = shared_pulse()
    ours, theirs = socket.socketpair()
    # Forked before Numba is loaded and before any thread exists, so the helper is small and safe.
    helper = os.fork()
    if helper == 0:
        ours.close()
        _help(memory, Link(theirs), pulse)
    theirs.close()
    link = Link(ours)
    try:
        return _track(memory, link, pulse)
    finally:
        link.send(("farewell", None))
        _dismiss(link, helper)
        memory.held.release()


def _stop_at_once(number: int, _frame: object) -> None:
    """Before the loop runs, there is nothing to finish."""
    log.info("stopping on %s, before the loop has started", signal.Signals(number).name)
    os._exit(0)


def _help(memory: Memory, link: Link, pulse: "memoryview[float]") -> NoReturn:
    status = 1
    try:
        # It ends when the loop does, with everything written. systemd's watchdog sends SIGABRT to both.
        for number in (*_SIGNALS, signal.SIGABRT):
            signal.signal(number, signal.SIG_IGN)
        from tracker.service.helper import Helper

        Helper(memory, link, pulse).run()
        memory.held.release()
        status = 0
    except InputError as error:
        link.send(("failed", str(error)))
    except BaseException:
        log.exception("the helper process failed")
    finally:
        os._exit(status)


def _track(memory: Memory, link: Link, pulse: "memoryview[float]") -> int:
    settings, models = memory.settings, memory.models
    config = settings.config
    sockets = Sockets.for_daemon(settings)
    try:
        corrections = sockets.bind_for_all(config.endpoints.corrections, _CORRECTION_QUEUE)
        from tracker.core.tracker import Tracker
        from tracker.jit.cache import loop_runs
        from tracker.protocol.images import compile_sums
        from tracker.service.guide import Guide
        from tracker.service.loop import REPORT_S, Loop
        from tracker.service.metrology import Metrology
        from tracker.service.sources import frame_source

        frames = frame_source(sockets, settings, REPORT_S, config.realtime.busy_poll)
        _await_helper(link)
        compile_sums(every_type=bool(config.detector.pixel_map))  # a command may yet load a map
        tracker = Tracker(config, models, memory.starts_nm)
        for line, error_nm in zip(tracker.lines, memory.left_errors_nm, strict=True):
            line.resume(error_nm)
        loop = Loop(
            tracker,
            frames,
            corrections,
            link,
            memory.held.setpoints_nm,
            Notifier(),
            Guide(sockets, settings) if config.feedforward.corrections else None,
            Metrology(sockets, settings) if config.endpoints.metrology else None,
            pulse,
        )
        for order in resuming_orders(memory.commanded, config):
            try:
                loop.obey(order)
            except InputError as refusal:
                log.warning("the %s is not resumed: %s", order["command"], refusal)
        if not all(model.finds_central_fringe for model in models):
            log.warning("these passbands cannot tell the central fringe from others: the nearest will be tracked")
        apply_realtime(config.realtime)
        for number in _SIGNALS:
            signal.signal(number, lambda sign, _frame: setattr(loop, "stopped_by", signal.Signals(sign).name))
        log.info("ready: %s from %s", config.describe_shape(), config.endpoints.frames)
        loop_runs.set()
        loop.run()
        if link.closed:
            log.error("the helper process is gone, and with it commands and metrics: stopping")
        else:
            log.info("stopping on %s", loop.stopped_by)
        return int(link.closed)
    finally:
        sockets.close()


def _await_helper(link: Link) -> None:
    while not link.closed:
        link.wait(1)
        for kind, error in link.receive():
            if kind == "failed":
                raise InputError(error)
            return
    raise InputError("the helper process did not start: the log above may say why")


def _dismiss(link: Link, helper: int) -> None:
    deadline = time.monotonic() + _FAREWELL_S
    while link.backlog_bytes and time.monotonic() < deadline:
        link.wait(0.01)
        link.push()
    link.close()
    while os.waitpid(helper, os.WNOHANG)[0] == 0:
        if time.monotonic() > deadline:
            os.kill(helper, signal.SIGKILL)
            return
        time.sleep(0.005)

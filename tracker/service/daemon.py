"""Starting and stopping the daemon's two processes."""

import os
import signal
import socket
import time
from typing import NoReturn

import zmq

from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.logs import log
from tracker.optics.model import Model, build_models
from tracker.service.link import Link
from tracker.service.pulse import shared_pulse
from tracker.service.realtime import apply_realtime
from tracker.service.sockets import Sockets
from tracker.service.state_file import read_state, shared_setpoints
from tracker.service.systemd import Notifier

# SIGHUP too, unless nohup has turned it off.
_SIGNALS = (signal.SIGTERM, signal.SIGINT) + (signal.SIGHUP,) * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)
_CORRECTION_QUEUE = 1000
_FAREWELL_S = 5.0  # for the helper to finish a recording on a slow disk


def run(settings: Settings) -> int:
    """Run until a signal, and return the exit status."""
    for number in _SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))  # nothing to save yet
    models = build_models(settings)
    state_file = settings.config.control.state_file
    starts_nm = read_state(settings.path(state_file), settings.config.array.telescopes) if state_file else []
    setpoints = shared_setpoints(len(settings.config.moving_telescopes))
    pulse = shared_pulse()
    ours, theirs = socket.socketpair()
    # Forked before Numba is loaded and before any thread exists, so the helper is small and safe.
    helper = os.fork()
    if helper == 0:
        ours.close()
        _help(settings, models, Link(theirs), setpoints, pulse)
    theirs.close()
    link = Link(ours)
    try:
        return _track(settings, models, link, setpoints, pulse, starts_nm)
    finally:
        _dismiss(link, helper)


def _help(
    settings: Settings, models: list[Model], link: Link, setpoints: "memoryview[float]", pulse: "memoryview[float]"
) -> NoReturn:
    status = 1
    try:
        # It ends when the loop does, with everything written. systemd's watchdog sends SIGABRT to both.
        for number in (*_SIGNALS, signal.SIGABRT):
            signal.signal(number, signal.SIG_IGN)
        from tracker.service.helper import Helper

        Helper(settings, models, link, setpoints, pulse).run()
        status = 0
    except InputError as error:
        link.send(("failed", str(error)))
    except BaseException:
        log.exception("the helper process failed")
    finally:
        os._exit(status)


def _track(
    settings: Settings,
    models: list[Model],
    link: Link,
    setpoints: "memoryview[float]",
    pulse: "memoryview[float]",
    starts_nm: list[float],
) -> int:
    config = settings.config
    sockets = Sockets.for_daemon(settings)
    try:
        corrections = sockets.bind(zmq.PUB, config.endpoints.corrections, _CORRECTION_QUEUE)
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
        loop = Loop(
            Tracker(config, models, starts_nm),
            frames,
            corrections,
            link,
            setpoints,
            Notifier(),
            Guide(sockets, settings) if config.feedforward.corrections else None,
            Metrology(sockets, settings) if config.endpoints.metrology else None,
            pulse,
        )
        if config.recording.on_start:
            loop.obey({"type": "start", "name": None})
        if not all(model.finds_central_fringe for model in models):
            log.warning("these passbands cannot tell the central fringe from others: the nearest will be tracked")
        apply_realtime(config.realtime)
        for number in _SIGNALS:
            signal.signal(number, lambda *_: setattr(loop, "running", False))
        log.info("ready: %s from %s", config.describe_shape(), config.endpoints.frames)
        loop_runs.set()
        loop.run()
        if link.closed:
            log.error("the helper process is gone, and with it commands and metrics: stopping")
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

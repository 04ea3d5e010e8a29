"""The helper in this process, with the test in the loop's place."""

import socket
import threading
import time

import pytest

from sim_camera.processes import Stage
from support import PATIENCE_S, eventually
from tracker.protocol.counters import Counters
from tracker.service import helper as helping
from tracker.service import status as statuses
from tracker.service.link import Batch, Link
from tracker.service.memory import Memory
from tracker.service.pulse import FRAME, REPORT, STROKE, shared_pulse


class Clock:
    def __init__(self):
        self.now_s = time.monotonic()

    def monotonic(self):
        return self.now_s

    sleep, time_ns = staticmethod(time.sleep), staticmethod(time.time_ns)


@pytest.fixture
def parts(monkeypatch):
    """A helper that has heard one report, and is held up in an average until the event is set."""
    clock, busy, free = Clock(), threading.Event(), threading.Event()
    for module in (helping, statuses):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(helping, "yield_to_the_loop", lambda _: None)
    monkeypatch.setattr(helping.gc, "freeze", lambda: None)
    loop, own = map(Link, socket.socketpair())
    with Stage({}) as stage:
        pulse = shared_pulse()
        helper = helping.Helper(Memory(stage.config), own, pulse)
        helper.web.server_close()
        helper.web = helper.commands = None
        helper._finish_windows = lambda: busy.set() or free.wait(PATIENCE_S)

        def report():
            pulse[REPORT] = pulse[FRAME] = pulse[STROKE] = clock.now_s
            loop.send(Batch(helper.status._loop, Counters(), b"", [], [], [], [], {}, []))

        report()
        (thread := threading.Thread(target=helper.run)).start()
        assert busy.wait(PATIENCE_S)
        yield helper.status, clock, report, free
        free.set()
        loop.close()
        thread.join()
        own.close()
        helper.sockets.close()
        helper.memory.held.release()


def test_a_slow_average_is_blamed_on_neither_the_loop_nor_the_camera(parts):
    status, clock, report, free = parts
    clock.now_s += 2
    report()
    assert status.problem() is None
    clock.now_s += 4
    report()
    summary = status.summary()
    assert (summary["problem"][:20], summary["helper_behind"]) == ("the helper is behind", True)
    assert (summary["loop_stalled"], summary["camera_silent"], summary["frame_age_s"]) == (False, False, 0)
    free.set()
    eventually(lambda: status.problem() is None)


def test_a_loop_that_stalls_is_noticed_even_while_the_helper_is_busy(parts):
    status, clock, _, _ = parts
    clock.now_s += 0.6
    assert status.problem() == "the loop has stalled"

"""When the loop answers and when it waits, with frames that the test lets in."""

from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from sim_camera.publisher import pack_frame
from tracker.config.settings import Settings
from tracker.protocol import wire
from tracker.service import loop as service
from tracker.service import socket_source


class Camera:
    """Also the clock. A sleep overruns, as real ones do, and lets in one piece of any backlog."""

    def __init__(self, socket, counts, stroke_hz, rows):
        self.socket, self.parts, self.rows = socket, np.split(counts, len(counts) // rows), rows
        self.frame_hz, self.now_s, self.sent = stroke_hz * len(self.parts), 1.0, 0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds + 1e-4
        self.send(min(int((self.now_s - 1.0) * self.frame_hz) - self.sent, 10 * len(self.parts)))

    def send(self, frames):
        for _ in range(frames):
            stroke, part = divmod(self.sent, len(self.parts))
            self.socket.send(pack_frame(stroke, part * self.rows, self.parts[part], None))
            self.sent += 1


def source(socket, tracker):
    sockets = SimpleNamespace(subscriber=lambda *_: socket)
    return socket_source.SocketSource(sockets, Settings(tracker.config), 1.0, tracker.config.realtime.busy_poll, 0)


@pytest.fixture
def pipe():
    context = zmq.Context()

    def ends(name):
        sender, receiver = context.socket(zmq.PUSH), context.socket(zmq.PULL)
        receiver.rcvtimeo = 1000
        sender.bind(f"inproc://{name}")
        receiver.connect(f"inproc://{name}")
        return sender, receiver

    yield ends
    context.destroy(linger=0)


@pytest.mark.parametrize(("stroke_hz", "rows"), [(1000, 8), (1000, 1), (10_000, 8), (2000, 1)])
def test_after_a_pause_the_newest_stroke_is_answered_once_the_backlog_ends(bench, pipe, monkeypatch, stroke_hz, rows):
    (to_loop, frames), (corrections, from_loop) = pipe("frames"), pipe("corrections")
    camera = Camera(to_loop, bench(4).light.mean(0.0, 100.0, 0.9), stroke_hz, rows)
    for module in (service, socket_source):
        monkeypatch.setattr(module, "time", camera)
    tracker = bench(4).tracker({"modulation": {"stroke_hz": stroke_hz}})
    link = SimpleNamespace(busy=False, backlog_bytes=0, send=lambda _batch: None)
    loop = service.Loop(tracker, source(frames, tracker), corrections, link, [0.0], None)
    camera.send(8 // rows)
    loop._serve()
    assert wire.unpack(from_loop.recv())["stroke"] == 0

    camera.sleep(0.03)
    loop._serve()
    answered, complete = wire.unpack(from_loop.recv())["stroke"], int((camera.now_s - 1.0) * stroke_hz)
    assert answered == complete - 1
    assert answered < 0.04 * stroke_hz


def test_each_stroke_of_a_backlog_is_taken_with_its_own_counts(bench, pipe):
    (to_loop, frames), (corrections, _from_loop) = pipe("frames"), pipe("corrections")
    tracker, link = bench(4).tracker(), SimpleNamespace(busy=False)
    loop = service.Loop(tracker, source(frames, tracker), corrections, link, [0.0], None)
    for number in range(4):
        to_loop.send(pack_frame(number, 0, np.full((8, 4), 100 * (1 + number), "<u2"), None))
    to_loop.send(pack_frame(4, 0, np.full((8, 4), -2e9), None))
    loop._serve()
    assert (loop.counters.strokes_late, loop.counters.frames_rejected["counts"]) == (3, 1)
    assert tracker.take_samples()["flux_e"][:, 0] == pytest.approx([100, 200, 300, 400], rel=0.01)


@pytest.mark.parametrize(
    ("changes", "pauses"),
    [({}, 1), ({"modulation": {"stroke_hz": 10_000}}, 0), ({"realtime": {"busy_poll": True}}, 0)],
)
def test_with_time_to_spare_it_pauses_between_the_correction_and_the_learning(
    bench, pipe, monkeypatch, changes, pauses
):
    (to_loop, frames), (corrections, from_loop) = pipe("frames"), pipe("corrections")
    tracker, seen = bench(4).tracker(changes), []
    loop = service.Loop(tracker, source(frames, tracker), corrections, SimpleNamespace(busy=False), [0.0], None)
    monkeypatch.setattr(
        socket_source,
        "select",
        SimpleNamespace(select=lambda *_: seen.append((from_loop.poll(0), tracker.exchange.sampled))),
    )
    to_loop.send(pack_frame(0, 0, np.full((8, 4), 100, "<u2"), None))
    loop._serve()
    assert (seen, tracker.exchange.sampled) == ([(zmq.POLLIN, 0)] * pauses, 1)

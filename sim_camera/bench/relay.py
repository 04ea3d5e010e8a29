"""The floor for latency: a bare relay that answers each frame and computes nothing."""

import os
import sys
from pathlib import Path

import zmq

from tracker.config.schema import Config
from tracker.config.settings import load
from tracker.protocol import wire
from tracker.service.realtime import apply_realtime
from tracker.streams.follower import Follower
from tracker.streams.header import CURRENT, KEYWORD_BYTES, stream_path
from tracker.streams.setpoints import STATES, keywords
from tracker.streams.writer import VALUE_AT, Writer


def relay_messages(config: Config) -> None:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    frames, corrections = context.socket(zmq.SUB), context.socket(zmq.PUB)
    corrections.bind(config.endpoints.corrections)
    frames.subscribe(b"")
    frames.connect(config.endpoints.frames)
    apply_realtime(config.realtime)
    reply = wire.pack(wire.correction(-1, 0, ("tracking", 0.0, 0.0, 1.0, 1.0)))
    while True:
        while config.realtime.busy_poll and not frames.get(zmq.EVENTS):
            os.sched_yield()
        frames.recv()
        corrections.send(reply)


def relay_images(config: Config, setpoints: str) -> None:
    """It spins on a mapping of the counter, copies the newest image, and writes the stroke's number."""
    names, step = [config.telescope_names[t] for t in config.moving_telescopes], KEYWORD_BYTES // 8
    writer = Writer(stream_path(setpoints), (1, len(names)), "<f8", 0, keywords(names))
    values = writer.bytes[writer.layout.keywords_at + VALUE_AT :].cast("q")[::step]
    for line in range(len(names)):
        values[1 + line] = STATES.index("tracking")
    follower = Follower(stream_path(config.endpoints.frames))
    follower.begin()  # it claims a semaphore, which shows the camera that it is there
    assert follower.stream
    memory, layout = memoryview(follower.stream.memory), follower.stream.layout
    flag, answers = writer.bytes[CURRENT.flag :], writer.bytes[CURRENT.counters :].cast("q")
    counters, size = memory[CURRENT.counters :][:16].cast("q"), layout.pixel_bytes // layout.shape[0]
    apply_realtime(config.realtime)
    count, image = counters[0], bytearray(size)
    while True:
        while counters[0] == count:
            pass
        count, start = counters[0], layout.pixels_at + counters[1] * size
        image[:] = memory[start : start + size]
        flag[0], values[0], answers[0], flag[0] = 1, count - 1, answers[0] + 1, 0


if __name__ == "__main__":
    loaded = load(Path(sys.argv[-1])).config
    relay_images(loaded, loaded.endpoints.setpoints) if loaded.endpoints.setpoints else relay_messages(loaded)

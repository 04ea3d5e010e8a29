"""The floor for latency: a bare pyzmq relay that answers each frame and computes nothing."""

import os
import sys
from pathlib import Path

import zmq

from tracker.config.settings import load
from tracker.protocol import wire
from tracker.service.realtime import apply_realtime


def main() -> None:
    config = load(Path(sys.argv[-1])).config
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


if __name__ == "__main__":
    main()

"""The kernel that answers first must give what the loop's own path gives."""

from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from sim_camera.scene import Scene
from sim_camera.testbed import Testbed
from tracker.config.settings import from_dict
from tracker.core.tracker import Tracker
from tracker.optics.model import build_models
from tracker.protocol import wire
from tracker.service.loop import Loop
from tracker.service.outlets import Ring
from tracker.service.sources import frame_source
from tracker.streams.setpoints import SetpointReader


def answers(folder, busy_poll, rows, pictures):
    """Each stroke's correction and stream, and how many images took the usual path alone."""
    folder.mkdir()
    np.save(folder / "map.npy", np.tile(np.arange(8) // 2, (3, 1)))
    config = {
        "instrument": {"channels": 4},
        "detector": {"pixel_map": "map.npy"} if pictures else {},
        "realtime": {"busy_poll": busy_poll},
        "endpoints": {"frames": "shm://./frames", "setpoints": "shm://./setpoints"},
    }
    settings = from_dict(config, folder=folder)
    testbed, endpoints = Testbed(settings, Scene(flux_e=400, dtype="<u2")), settings.config.endpoints
    source, ring, link = frame_source(None, settings, 0.0), Ring(endpoints.frames), SimpleNamespace(busy=False)
    ring.prepare(testbed.expose().counts[:rows])
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender, context.socket(zmq.PULL) as receiver:
        sender.bind("inproc://corrections")
        receiver.connect("inproc://corrections")
        loop = Loop(Tracker(settings.config, build_models(settings)), source, sender, link, [0.0], None)
        source.connect(None)
        receive, usual, heard, reader = source.receive, [], [], SetpointReader(endpoints.setpoints)
        source.receive = lambda wait: usual.append(wait) or receive(wait)
        for _ in range(120):
            if (exposure := testbed.expose()).stroke == 100:
                continue
            for n, part in enumerate(np.split(exposure.counts, 8 // rows)):
                ring.send(exposure.stroke * 8 // rows + n, part, 0)
                loop._serve()
            heard.append([message | {"t_ns": 0} for message in (wire.unpack(receiver.recv()), reader.newest(0))])
            testbed.follow(heard[-1][1])
    return heard, len(usual) - len(heard) * (8 // rows - 1)


@pytest.mark.parametrize(("rows", "pictures"), [(8, False), (1, False), (8, True), (1, True)])
def test_it_answers_all_but_the_first_stroke_and_those_after_a_gap(tmp_path, rows, pictures):
    (plain, _), (express, usual) = (answers(tmp_path / str(busy), busy, rows, pictures) for busy in (False, True))
    assert express == plain
    assert (plain[-1][1]["state"], usual) == ("tracking", 3)

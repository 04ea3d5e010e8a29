import numpy as np
import pytest

from sim_camera.light import Light
from tracker.config.settings import from_dict
from tracker.core.tracker import Tracker
from tracker.optics.model import build_model
from tracker.optics.tables import coefficient_tables
from tracker.protocol.strokes import Stroke


def test_the_kernels_tables_equal_the_readable_ones():
    loaded = from_dict(
        {
            "instrument": {"channels": 4},
            "modulation": {"durations": [1, 2, 1, 1, 3, 1, 1, 2]},
            "control": {"closed": False},
        }
    )
    tracker = Tracker(loaded.config, [build_model(loaded)])
    for number in range(20):
        tracker.step(Stroke(number, Light(loaded).mean(640.0, 1e4, 0.9)))
    ours, phasors = tracker.models[0].response, tracker.baselines[0].sensor.phasors
    assert phasors.reference_nm == pytest.approx(640, abs=1)
    expected = coefficient_tables(
        ours.fringe(np.array([phasors.reference_nm]))[0], ours.exposure, phasors.weight / ours.exposure
    )
    np.testing.assert_allclose(phasors.rows.transpose(2, 0, 1), expected.rows, atol=1e-4)

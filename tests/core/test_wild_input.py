"""The core under any input at all."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_camera.scene import DRIFT
from tracker.averaging.average import finish
from tracker.errors import InputError
from tracker.protocol.strokes import Stroke

COUNTS = st.floats(-1e9, 1e11)
ACTIONS = st.one_of(
    st.tuples(st.just("fringe"), st.floats(-3000, 3000), st.sampled_from([0, 0.1, 30, 1e9]), st.integers(1, 60)),
    st.tuples(st.just("counts"), st.lists(COUNTS | st.sampled_from([0.0, np.nan, np.inf]), min_size=32, max_size=32)),
    st.tuples(st.just("metrology"), st.floats()),
    st.tuples(st.just("jump"), st.integers(-200, 200) | st.integers(0, 2**60)),
    st.tuples(st.just("command"), st.sampled_from(["open", "close", "search", "offset"]), st.none() | st.floats()),
)


@given(
    st.lists(ACTIONS, max_size=30),
    st.sampled_from(["predictive", "integrator"]),
    st.floats(1, 1e5),
    st.floats(0.01, 1e4),
    st.none() | st.floats(-3000, 3000),
)
@settings(max_examples=250)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_input_gives_a_wild_setpoint(bench, actions, kind, limit_nm, step_nm, slide_nm):
    """Even counts and metrology that the frame reader would have refused."""
    guide = bench(4)
    tracker = guide.tracker(
        {"control": {"kind": kind, "limit_nm": limit_nm, "max_step_nm": step_nm}, "average": {"strokes": 50}}
        | {"source": {"resolved": slide_nm is not None}}
    )
    number, metrology_nm, before = 0, np.nan, tracker.step(Stroke(0, np.zeros((8, 4)))).setpoint_nm
    for name, *values in actions:
        strokes = []
        if name == "fringe":
            strokes = [guide.light.mean(values[0], values[1], 0.9, slide_nm=slide_nm or 0.0)] * values[2]
        elif name == "counts":
            strokes = [np.reshape(values[0], (8, 4))]
        elif name == "metrology":
            metrology_nm = values[0]
        elif name == "jump":
            number = min(max(number + values[0], 0), 2**61)
        else:
            try:
                tracker.command(*values)
            except InputError:
                assert values[0] in ("search", "offset")
        for counts in strokes:
            number += 1
            setpoint_nm = tracker.step(Stroke(number, counts, metrology_nm)).setpoint_nm
            assert abs(setpoint_nm) <= limit_nm
            assert abs(setpoint_nm - before) <= step_nm
            before = setpoint_nm


@given(
    st.lists(st.lists(COUNTS | st.just(0.0), min_size=32, max_size=32), min_size=1, max_size=4),
    st.integers(1, 20),
    st.booleans(),
)
@settings(max_examples=20)
def test_after_any_valid_counts_the_loop_locks_again_and_averages_are_finite(bench, garbage, repeats, resolved):
    def spoil(exposure, _tracker):
        index = (exposure.stroke - 100) // repeats
        return exposure._replace(counts=np.reshape(garbage[index], (8, 4))) if 0 <= index < len(garbage) else exposure

    changes = {"average": {"strokes": 150}, "source": {"resolved": resolved}}
    run = bench(4).run(6000, changes, locked_for=400, flux_e=bench(4).flux(30), modes=DRIFT, alter=spoil)
    assert run.central[-1]
    for window in run.tracker.windows[:2]:
        average = finish(run.tracker.models[0], window)[0]
        assert all(np.isfinite(value) for value in average.values() if isinstance(value, float))

"""A line that is given a forecast, with no fringe and no belief."""

import math

import numpy as np
import pytest

from kernels import run
from sim_camera.seeds import seeded
from tracker.config.settings import from_dict
from tracker.control import steering
from tracker.control.guard import FIRST_LINE_NOISE, Guard, watch
from tracker.control.line import Line
from tracker.control.response import Response, assume_response, expected_nm
from tracker.control.servo import path_ahead_nm
from tracker.limits import HORIZON_STROKES

STROKES = np.arange(HORIZON_STROKES + 1.0)


def tracking(**control):
    line = Line()
    line.configure(from_dict({"control": control}).config.control)
    line.assign(closed=True, tracking=True)
    line.following = True
    return line


@pytest.mark.parametrize("delay", [1, 2, 7])
def test_the_setpoint_is_the_path_when_it_will_arrive_and_the_forecast_goes_on_from_there(delay):
    line, path_nm = tracking(delay_strokes=delay, forecast_strokes=5), 100 * np.sin(STROKES / 9)
    path_nm[run(steering.horizon, line) + 1 :] = math.nan
    run(steering.steer, line, path_nm, True)
    assert [line.servo.setpoint_nm, *line.forecast_nm[:5]] == pytest.approx(path_nm[delay : delay + 6])


@pytest.mark.parametrize("wild_nm", [1e12, -1e12, math.inf, math.nan])
def test_no_forecast_moves_the_line_beyond_its_limits(wild_nm):
    line, setpoints_nm = tracking(limit_nm=500, max_step_nm=200, forecast_strokes=4), [0.0]
    for _ in range(4):
        run(steering.steer, line, np.full(len(STROKES), wild_nm), True)
        setpoints_nm.append(line.servo.setpoint_nm)
    sent_nm = [*setpoints_nm, *line.forecast_nm[:4]]
    assert np.abs(np.diff(sent_nm)).max() <= 200
    assert np.abs(sent_nm).max() == (500 if math.isfinite(wild_nm) else 0)


def test_the_plain_integrator_ignores_the_forecast_and_an_outlier():
    line = tracking(kind="integrator", gain=0.25)
    for line.residual_nm, line.outlier in ((40.0, False), (300.0, True), (math.nan, False), (8.0, False)):
        run(steering.steer, line, 50 * STROKES, True)
    assert line.servo.setpoint_nm == 12


def test_a_stroke_with_no_answer_takes_the_next_of_the_last_forecast():
    line = tracking(forecast_strokes=2)
    for publish in (True, False, False, False):
        run(steering.steer, line, 10 * STROKES, publish)
    assert line.servo.setpoint_nm == 40


def test_a_lagging_line_lands_on_a_curved_path():
    response, path_nm = Response(), 3 * STROKES**2
    run(assume_response, response, 2, 0.5)
    response.setpoints[:] = [
        run(path_ahead_nm, path_nm, 29 - age + response.delay, response.spread)
        for age in range(len(response.setpoints))
    ]
    assert response.spread > 0
    assert run(expected_nm, response) == pytest.approx(path_nm[30])


def guarded(model_nm):
    """After an integrator has left 10 nm, and the model this much whenever it may drive."""
    guard, response, rng = Guard(), Response(), seeded(0)
    for stroke in range(1200):
        guard.modelled = stroke > 400 and guard.allows_model
        run(watch, guard, response, 2, rng.normal(0, model_nm if guard.modelled else 10), 3.0, 100.0)
    return guard


def test_a_model_that_does_better_than_the_integrator_grows_bolder():
    guard = guarded(5)
    assert guard.allows_model
    assert guard.line_noise < FIRST_LINE_NOISE / 2


def test_a_model_that_does_worse_is_tried_with_more_lag():
    guard = guarded(25)
    assert guard.failures > 0
    assert guard.relearn

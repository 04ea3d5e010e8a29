"""A line's response and skew, from probes of a loop that is known exactly."""

import numpy as np
import pytest

from kernels import run
from sim_camera.seeds import seeded
from tracker.acquisition.identify import best_skew, pure_delay, shares
from tracker.control.probe import Probe, dither_nm, record
from tracker.control.response import TAPS, Response


def probed(response, strokes=250):
    """An integrator holds a random walk meanwhile."""
    probe, line, rng, steady_nm = Probe(1), Response(), seeded(0), 0.0
    probe.start(40.0, True, strokes)
    for path_nm in np.cumsum(rng.normal(0, 8, strokes)):
        probe.opd_nm = path_nm - np.dot(response, line.setpoints[: len(response)]) + rng.normal(0, 3)
        steady_nm += 0.15 * probe.opd_nm
        setpoint_nm = steady_nm + run(dither_nm, probe)
        run(record, probe, line, np.nan, True)
        line.setpoints[:] = [setpoint_nm, *line.setpoints[:-1]]
    return probe


@pytest.mark.parametrize("response", [[0, 0.55, 0.7, -0.25], [0, 0, 0.3, 0.7], [0.6, 0.4]])
@pytest.mark.parametrize("gain", [1, 0.85])
def test_a_spread_response_is_found_in_closed_loop(response, gain):
    found = shares(probed(gain * np.array(response)), int(np.argmax(response)) + 1)
    np.testing.assert_allclose(found, np.pad(response, (0, TAPS - len(response))), atol=0.05)


def test_noise_adds_no_shares_to_a_pure_delay():
    assert shares(probed([0, 0, 1.0]), 3).tolist() == pure_delay(3).tolist()


@pytest.mark.parametrize("skew", [-3, -1, 0, 1, 4])
def test_the_skew_of_an_echo_with_no_clear_peak_is_found_from_its_shape(skew):
    reading = np.pad([0.4, 0.38, -0.75, 0.2], (5, TAPS - 9))
    opd = np.roll(reading, skew) + seeded(0).normal(0, 0.05, TAPS)
    best, sigmas = best_skew(opd, reading, 0)
    assert best == skew
    assert sigmas > 5 if skew else sigmas == 0

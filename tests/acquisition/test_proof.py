"""Reading a probe's echo, on responses that are known exactly."""

import numpy as np
import pytest

from tracker.acquisition.proof import Echo, _timing
from tracker.config.schema import Control
from tracker.control.line import Line
from tracker.control.response import TAPS


def echo_of(response, memory):
    gains = np.convolve([0.0, *response], [1, -memory])
    return Echo(rows=200, gains=gains, sigma=0.01, spread=0.01, noise_nm=10.0, memory=memory)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95])
@pytest.mark.parametrize(
    ("response", "leaks"),
    [
        ([1.0], False),
        ([0.5], False),
        ([0.15, 0.45, 0.35, 0.05], False),
        (0.15 * 0.85 ** np.arange(20), False),
        ([0.1], True),
        ([0.3, 0.05], True),
        ([0.09, 0.04], True),
        (0.3 * 0.7 ** np.arange(20), False),
    ],
)
def test_only_a_small_step_with_nothing_after_it_is_a_leak(response, leaks, memory):
    assert echo_of(response, memory).leaks == leaks


@pytest.mark.parametrize("memory", [0.0, 0.95])
def test_the_response_is_recovered_whatever_the_signals_memory(memory):
    echo = echo_of([0.15, 0.55, 0.3], memory)
    np.testing.assert_allclose(echo.response, [0.15, 0.55, 0.3])


@pytest.mark.parametrize("memory", [0.0, 0.95])
@pytest.mark.parametrize(
    ("response", "is_reversed"),
    [([1.0], False), ([-1.0], True), ([0.5, -1.1], False), ([0.8, 0, 0, 0, -0.5], False)],
)
def test_only_what_comes_with_the_lines_own_step_shows_a_reversed_reading(response, is_reversed, memory):
    assert echo_of(response, memory).opposes_by(2) == is_reversed


def test_a_negative_gain_that_the_opd_shares_is_no_reversed_reading():
    opd = echo_of([-0.42, 0.95, -0.42], 0.0)
    assert not echo_of([-0.48, 0.92, -0.42], 0.0).mirrors(opd)
    assert echo_of([0.2, -0.92, 0.2], 0.0).mirrors(opd)


@pytest.mark.parametrize("first_share", [1.0, 0.4])
@pytest.mark.parametrize(("true_gain", "excess_sigmas"), [(1.0, 3.4), (2.0, 0.0)])
def test_a_slow_line_does_not_make_noise_look_like_a_wrong_gain(first_share, true_gain, excess_sigmas):
    def echo(peak):
        return Echo(300, peak * (np.arange(TAPS) == 1), 0.02, spread, 10.0, 0.0, np.zeros(TAPS))

    spread, line = 0.06, Line()
    line.configure(Control(delay_strokes=2))
    line.radian_nm, line.sigma_nm = 350.0, 10.0
    found = _timing(line, echo(true_gain * first_share + excess_sigmas * spread), echo(first_share), 2)
    assert (found.gain or 1.0) == pytest.approx(true_gain)


@pytest.mark.parametrize("seed", [40, 56])
def test_sound_metrology_is_not_called_useless_when_the_line_follows_a_vibration(bench, seed):
    assert not bench(4).run(1000, flux_e=bench(4).flux(100), seed=seed).warned

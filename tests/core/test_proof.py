"""Reading a probe's echo, on responses that are known exactly."""

import numpy as np
import pytest

from tracker.acquisition.proof import Echo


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
    ],
)
def test_only_a_small_step_with_nothing_after_it_is_a_leak(response, leaks, memory):
    assert echo_of(response, memory).leaks == leaks


@pytest.mark.parametrize("memory", [0.0, 0.95])
def test_the_response_is_recovered_whatever_the_signals_memory(memory):
    echo = echo_of([0.15, 0.55, 0.3], memory)
    np.testing.assert_allclose(echo.response, [0.15, 0.55, 0.3])
    assert echo.lag_strokes == pytest.approx(1.15)

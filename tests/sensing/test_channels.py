"""Which channel is blamed for phases that wander."""

import numpy as np
import pytest

from kernels import run
from sim_camera.scene import SKY
from tracker.sensing.channels import PHASE, review_channels


def left_out(bench, fan, bad=None):
    """The phases fan out so that the band's edge has a χ² of `fan`, and one channel may have far more."""
    sensor = bench.tracker().baselines[0].sensor
    k, chi_square = sensor.phasors.camera.k, sensor.channels.chi_square[PHASE]
    squared = (k - np.average(k, weights=sensor.light.profile)) ** 2
    chi_square[:] = 1 + fan * squared / squared.max()
    if bad is not None:
        chi_square[bad] = 5 * max(chi_square[bad], chi_square.mean())
    run(review_channels, sensor.channels, sensor.phasors, sensor.light)
    return sensor.left_out


@pytest.mark.parametrize("channels", [4, 8, 80])
@pytest.mark.parametrize("fan", [0, 3, 30])
def test_a_channel_is_blamed_only_for_what_no_group_delay_explains(bench, channels, fan):
    assert left_out(bench(channels), fan) == []
    for bad in (0, channels - 1):
        assert left_out(bench(channels), fan, bad) == [bad]


@pytest.mark.parametrize("seed", [2, 10, 11])
def test_an_open_loop_whose_fringe_wanders_has_no_bad_channel(bench, seed):
    scene = {"flux_e": bench(8).flux(50), "modes": SKY, "start_nm": 3000.0, "seed": seed}
    assert not bench(8).run(1500, {"control": {"closed": False}}, **scene).ever_warned()

"""The simulator's stars and air, against closed forms and published figures."""

import numpy as np
import pytest

from sim_camera.scene import Scene
from sim_camera.testbed import Testbed
from tracker.config.settings import from_dict
from tracker.errors import InputError

STATIONS = {"site": {"stations_m": {"A": [0, 0, 0], "B": [100, 0, 0]}}}


def observatory(band_nm, *sections, **scene):
    config = {"instrument": {"band_nm": band_nm, "channels": 40}, "modulation": {"kind": "static", "bins": 4}}
    settings = from_dict(config | dict(*sections))
    return Testbed(settings, Scene(**{"modes": [], "flux_e": 1e12, "visibility": 1.0, "dtype": "<f8"} | scene))


def visibility(exposure):
    a, b, c, d = exposure.counts
    return (b - d + 1j * (a - c)) / (a + c)


def slide_nm(exposure, band_nm):
    """The group delay less the phase delay, at mid-band."""
    edges = np.linspace(*2 * np.pi / np.array(band_nm), 41)
    k = (edges[1:] + edges[:-1]) / 2
    _, _, slope, phase = np.polyfit(k - k.mean(), np.unwrap(np.angle(visibility(exposure))), 3)
    return slope - phase / k.mean()


@pytest.mark.parametrize(("band_nm", "mathar_nm"), [([1500, 1800], 873), ([2000, 2400], 483)])
def test_dry_air_slides_the_fringes_as_published(band_nm, mathar_nm):
    assert slide_nm(observatory(band_nm, air_m=0.5).expose(), band_nm) == pytest.approx(mathar_nm / 2, rel=0.025)


def test_the_slide_is_in_the_light_and_has_its_size():
    band_nm = [2000, 2400]
    humid = observatory(band_nm, vapour_nm=100.0, vapour_s=0.002, slide_nm_s=100.0)
    exposures = [humid.expose() for _ in range(4000)]
    slides_nm = np.array([exposure.slides_nm[1] for exposure in exposures])
    assert [slide_nm(exposure, band_nm) for exposure in exposures[::200]] == pytest.approx(slides_nm[::200], abs=0.1)
    vapour_nm = slides_nm - 0.1 * np.arange(4000)
    assert (vapour_nm.mean(), vapour_nm.std()) == pytest.approx((0, 100), abs=15)


def test_a_slew_brings_another_star():
    null_mas = 1.2197 * 2.2e-6 / 100 * 648e6 / np.pi
    slews = [{"start_s": 0.001, "star": {"diameter_mas": null_mas}, "flux_e": 1e10}]
    slewing = observatory([2000, 2400], STATIONS, slews=slews)
    point, disc = slewing.expose(), slewing.expose()
    assert visibility(point) == pytest.approx(1, abs=1e-4)
    assert disc.counts.mean() == pytest.approx(1e10, rel=1e-4)
    inverted = np.count_nonzero(visibility(disc).real < 0)
    assert inverted == round(40 * (1 / 2000 - 1 / 2200) / (1 / 2000 - 1 / 2400))
    with pytest.raises(InputError, match=r"site\.stations_m"):
        observatory([2000, 2400], slews=slews)

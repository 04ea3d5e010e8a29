"""A name that comes before or after its slew must not give one star's light to the other."""

import numpy as np
import pytest
from astropy.io import fits

from nights import Night
from recorded import SITE
from sim_camera.bench.lockstep import Bench
from support import invoke
from tracker.data import Recordings
from tracker.recording.naming import Naming


@pytest.mark.parametrize(
    ("names", "breaks", "doubted"),
    [
        ([20_000], [(19_900, 20_100)], []),
        ([20_000], [(20_700, 21_000)], [(20_000, 20_700)]),
        ([20_000], [(19_000, 19_300)], [(19_300, 20_000)]),
        ([20_000], [(20_100, 20_105), (31_000, 31_500)], []),  # a slip, and a cloud much later
        ([20_000], [(19_000, 19_300), (20_700, 21_000)], [(19_300, 20_700)]),  # either may be the slew
        ([20_000], [(19_900, 20_100), (20_700, 21_000)], []),  # named in its slew, so the other is a cloud
        ([20_000], [(20_700, 45_000)], [(20_000, 20_700)]),
        ([5000], [(0, 300)], []),  # the first search
        ([5000, 10_000], [(5700, 5900), (10_700, 10_900)], [(5000, 5700), (10_000, 10_700)]),
        ([5000, 10_000], [(4100, 4300), (9100, 9300)], [(4300, 5000), (9300, 10_000)]),
    ],
)
def test_the_strokes_between_a_name_and_its_break_are_doubted(names, breaks, doubted):
    def within(spans):
        inside = np.zeros(50_000, bool)
        for first, end in spans:
            inside[first:end] = True
        return inside.tolist()

    naming = Naming()
    for index, dark in enumerate(within(breaks)):
        if index in names:
            naming.name(index, is_new=True)
        naming.note(index, not dark, interrupted=False)
    naming.begin(50_000)
    assert list(map(naming.doubts, range(50_000))) == within(doubted)


@pytest.mark.parametrize("early", [700, -700])
def test_the_calibrated_visibility_is_that_of_its_own_star(tmp_path, early):
    known = {"name": "Known", "ra_deg": 100.0, "dec_deg": -70.0, "diameter_mas": 0.0}
    site = SITE | {"stations_m": {"A": [0, 0, 0], "B": [60, 40, 0]}}
    bench = Bench({"instrument": {"channels": 4}, "average": {"strokes": 100}, "target": known, "site": site})
    night = Night(bench, flux_e=bench.flux(50), visibility=0.8).record()
    for stroke in range(0, 6000, 100):
        if stroke == 3000 - early:
            night.name(name="Unknown", ra_deg=101.0, dec_deg=-70.0)
        if stroke == 3000:
            night.slew(100, visibility=0.4)
        night.run(100)
    path = night.save(tmp_path)
    assert "either star" in invoke("export", path, tmp_path / "a.oifits", "--calibrated", "--average").stderr
    assert fits.getdata(tmp_path / "a.oifits", "OI_VIS2")["VIS2DATA"][1].mean() == pytest.approx(0.25, abs=0.005)

    averages, strokes = (
        np.concatenate(list(rows)) for rows in (Recordings(path).averages(), Recordings(path).strokes())
    )
    between = averages[["between_stars" in flags for flags in averages["flags"]]]
    assert set(between["target"]) == {""}
    assert 5 <= len(between) <= 8
    for name, v2 in (("Known", 0.64), ("Unknown", 0.16)):
        own = np.concatenate(list(Recordings(path).averages(target=name)))
        np.testing.assert_allclose(own["v2"][own["flags"] == ""].mean(axis=1), v2, rtol=0.05)
        chosen = np.concatenate(list(Recordings(path).counts(target=name)))["stroke"]
        assert chosen.tolist() == strokes["stroke"][strokes["target"] == name].tolist()
    assert set(strokes["target"][3000 - early // 2 :][:100]) == {""}

import numpy as np
import pytest

from chance import first_case
from kernels import run as run_kernel
from sim_camera.bench import accuracy, grid, measured
from sim_camera.bench.bounds import MIDDLE_K, cramer_rao_nm
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.stars import observatory
from sim_camera.ccd import Ccd
from sim_camera.scene import LAB, SKY
from sim_camera.seeds import seeded
from support import SAMPLES
from tracker.averaging.accumulate import add_stroke
from tracker.averaging.fit import Means, fit_fringe
from tracker.averaging.misfit import measure_misfit
from tracker.averaging.motion import moving_mean
from tracker.averaging.order import explain_misfit
from tracker.averaging.sums import Averager, Sums
from tracker.protocol.strokes import Stroke

pytestmark = pytest.mark.filterwarnings("error")


def noisy(bench, opds_nm, flux_e, visibility=0.9, seed=0):
    ccd = Ccd(bench.settings.config, "<f8", seeded(seed))
    distinct, which = np.unique(opds_nm, return_inverse=True)
    return ccd.read(np.array([bench.light.mean(opd, flux_e, visibility) for opd in distinct])[which])


def column(averages, key):
    return np.array([average[key] for average in averages], float)


@pytest.mark.parametrize("channels", [4, 80])
def test_noise_free_error_is_under_a_picometre(channels):
    assert accuracy.noise_free(channels, None)[0].met


@pytest.mark.parametrize("channels", [4, 80])
def test_and_likewise_on_outside_optics(channels, shared):
    assert accuracy.noise_free(channels, shared)[0].met


EVERYTHING = {
    "instrument": {
        "passbands_nm": [[800, 900], [632.8, 632.8], [500, 560], [700, 790], [570, 620]],
        "leakage": 0.03,
        "dispersion": [-1, 40, 2e4],
        "throughput": [str(SAMPLES / "throughput.csv")],
        "bad_channels": [1],
    },
    "source": {"spectrum": str(SAMPLES / "star.txt"), "spectrum_units": "photons"},
    "modulation": {
        "waveform": "triangle",
        "bins": 6,
        "positions_nm": [-400, -220, -70, 90, 210, 430],
        "durations": [2, 1, 1, 1, 1, 3],
    },
    "detector": {
        "bias_adu": [10, 20, 30, 40, 50],
        "gain_e_per_adu": [1, 2, 3, 4, 0.5],
        "read_noise_e": [1, 2, 3, 4, 5],
        "excess_noise": 2,
    },
}


def test_every_key_of_the_model_at_once():
    bench, detector = Bench(EVERYTHING), EVERYTHING["detector"]
    forward = bench.light.mean(-333.0, 1e7, 0.8) / detector["gain_e_per_adu"] + detector["bias_adu"]
    forward[:, 1] = 1e9
    (average,) = bench.reduce([forward, forward[::-1]] * 2, 4)
    good = [0, 2, 3, 4]
    assert average["opd_nm"] == pytest.approx(-333, abs=1e-3)
    assert average["group_delay_nm"] == pytest.approx(-333, abs=1e-2)
    assert average["flux_e"][1] is average["v2"][1] is average["phase_rad"][1] is None
    np.testing.assert_allclose(column([average], "flux_e")[0, good], 1e7 * bench.light.share[good], rtol=1e-5)
    np.testing.assert_allclose(column([average], "v2")[0, good], 0.64, atol=2e-3)


def test_the_reported_sigma_is_honest_for_an_emccd():
    bench = Bench({"instrument": {"channels": 4}, "detector": {"excess_noise": 2, "read_noise_e": 3}})
    averages = bench.reduce(noisy(bench, [80.0] * 12_000, 30.0), 20)
    assert rms((column(averages, "opd_nm") - 80) / column(averages, "opd_sigma_nm")) == pytest.approx(1, abs=0.09)
    assert rms((column(averages, "group_delay_nm") - 80) / column(averages, "group_delay_sigma_nm")) == pytest.approx(
        1, abs=0.09
    )
    assert column(averages, "v2").mean() == pytest.approx(0.81, abs=0.01)


def test_the_reported_sigma_is_the_cramer_rao_bound(bench):
    guide = bench(4)
    averages = guide.reduce(noisy(guide, [150.0] * 500, 1000.0), 5)
    bound = cramer_rao_nm(guide.light, 150.0, 1000.0) / np.sqrt(5)
    assert column(averages, "opd_sigma_nm").mean() / bound == pytest.approx(1, abs=0.01)


def test_our_bound_is_the_outside_testbeds(bench, outside):
    assert cramer_rao_nm(bench(4).light, 150.0, 20.0) == pytest.approx(
        outside.Optics(channels=4).bound_nm(150.0, 20.0), rel=1e-3
    )


def test_delay_in_closed_loop_is_the_true_mean():
    assert accuracy.closed_loop(4, 1, 2000, 0).met


def test_delay_stays_the_mean_over_time_under_scintillation(bench):
    run = bench(4).run(7500, {"average": {"strokes": 500}}, flux_e=bench(4).flux(30), scintillation=0.6)
    averages = run.averages()[1:]
    errors = column(averages, "delay_nm") - run.external_nm.reshape(-1, 500).mean(axis=1)[1:]
    assert rms(errors / column(averages, "opd_sigma_nm")) < 1.5
    assert column(averages, "v2").mean() == pytest.approx(0.81, abs=0.01)


def test_the_sigma_covers_what_a_followed_tone_does_to_the_delay(bench):
    tone = {"kind": "pickup", "hz": 3072.0, "size": 2.1, "start_s": 1.0}
    run = bench(16).run(2500, {"average": {"strokes": 250}}, flux_e=bench(16).flux(8), modes=SKY, faults=[tone])
    averages = run.averages()[4:]
    errors = column(averages, "delay_nm") - run.external_nm.reshape(-1, 250).mean(axis=1)[4:]
    whole = (column(averages, "strokes") == 250) & [not average["flags"] for average in averages]
    assert np.abs(errors[whole]).max() > 3
    assert np.abs(errors / column(averages, "opd_sigma_nm"))[whole].max() < 3.5


def test_the_sigma_spans_two_estimates_that_disagree(bench):
    """Co-adding weights each OPD by its visibility, which here moves the mean by 40 nm × 0.25 / 2."""
    wave, flux_e = np.sin(2 * np.pi * np.arange(500) / 50), bench(16).flux(100)
    (average,) = bench(16).reduce([bench(16).light.mean(40 * x, flux_e, 0.7 * (1 + 0.25 * x)) for x in wave], 500)
    assert average["opd_nm"] == pytest.approx(0, abs=0.01)
    assert average["opd_sigma_nm"] == pytest.approx(5, rel=0.1)


def test_skewed_motion_leaves_the_sigma_at_the_bound(bench):
    path, flux_e = np.where(np.arange(500) % 10, 0.0, 180.0), bench(16).flux(100)
    (average,) = bench(16).reduce(noisy(bench(16), path, flux_e), 500)
    assert average["opd_sigma_nm"] == pytest.approx(1 / (100 * MIDDLE_K * 500**0.5), rel=0.1)
    assert average["opd_nm"] == pytest.approx(18, abs=0.15)


@pytest.mark.parametrize("channels", [4, 80])
def test_v2_and_opd_stay_right_while_the_fringe_moves(bench, channels):
    path = 100 + 1000 * np.sin(np.arange(2000) * 0.03) ** 3
    averages = bench(channels).reduce(noisy(bench(channels), path, bench(channels).flux(30)), 1000)
    assert column(averages, "v2").mean() == pytest.approx(0.81, abs=0.01)
    np.testing.assert_allclose(column(averages, "opd_nm"), path.reshape(2, -1).mean(axis=1), atol=0.4)


def test_with_no_fringe_the_opd_is_nil_and_v2_scatters_about_zero(bench):
    averages = bench(80).reduce(noisy(bench(80), [0.0] * 3000, 2.0, visibility=0), 300)
    assert {(a["opd_nm"], a["delay_nm"], a["group_delay_nm"]) for a in averages} == {(None, None, None)}
    v2 = column(averages, "v2")
    assert abs(v2.mean()) < 3 * v2.std() / np.sqrt(v2.size)


def test_with_no_light_v2_is_nil(bench):
    (average,) = bench(4).reduce(noisy(bench(4), [0.0] * 500, 0.0), 500)
    assert average["v2"] == [None] * 4


@pytest.mark.parametrize(("flux_e", "visibility"), [(2, 0.9), (100, 0.9), (100, 0.0)])
def test_v2_scatters_as_its_sigma_says(bench, flux_e, visibility):
    rng, mean = seeded(1), bench(4).light.mean(20.0, flux_e, visibility)
    cube = rng.poisson(mean, (20_000, *mean.shape)) + rng.normal(size=(20_000, *mean.shape))
    averages = bench(4).reduce_pieces([cube], 250)[4:]
    v2, sigma = (np.array([average[key] for average in averages]) for key in ("v2", "v2_sigma"))
    assert np.std((v2 - visibility**2) / sigma) == pytest.approx(1, abs=0.15)


def test_saturated_samples_get_no_weight():
    bench = Bench({"instrument": {"channels": 4}, "detector": {"saturation_adu": 1.6e6}})
    counts = np.minimum(bench.light.mean(123.0, 1e6, 0.9), 1.6e6)
    assert (counts == 1.6e6).sum() >= 4
    (average,) = bench.reduce([counts] * 3, 3)
    assert average["opd_nm"] == pytest.approx(123, abs=1e-3)
    np.testing.assert_allclose(average["v2"], 0.81, atol=1e-3)


@pytest.mark.parametrize("cosmic_ray_hz", [0, 50])
@pytest.mark.long
def test_on_a_bright_star_in_speckle_only_true_hits_are_masked_and_they_leave_no_misfit(cosmic_ray_hz):
    bench = observatory("K")
    rays = {"cosmic_ray_hz": cosmic_ray_hz, "cosmic_ray_e": 1e6}

    def counted(seed):
        done = bench.run(6000, flux_e=bench.flux(300), modes=LAB, speckle=0.2, seed=seed, **rays)
        misfits = [average for average in done.averages()[1:] if "misfit" in average["flags"]]
        return done.tracker.totals()[1], len(misfits)

    hits, misfits = np.median([counted(seed) for seed in range(7)], axis=0)
    assert hits == pytest.approx(6 * cosmic_ray_hz, rel=0.2, abs=10)
    assert misfits == 0


def test_a_saturated_sample_of_a_bright_stroke_does_not_bias_its_mean():
    bench = Bench({"instrument": {"channels": 4}, "detector": {"saturation_adu": 2.3e6}})
    counts = np.array([bench.light.mean(123.0, flux_e, 0.9) for flux_e in [1e6] * 99 + [1.5e6]])
    assert (counts[-1] > 2.3e6).sum() >= 4
    (average,) = bench.reduce(np.minimum(counts, 2.3e6), 100)
    assert average["opd_nm"] == pytest.approx(123, abs=1e-3)
    assert average["flux_e"] == pytest.approx(bench.reduce(counts / 2, 100)[0]["flux_e"] * np.array(2.0), rel=1e-6)


def test_a_misfit_that_is_only_just_significant_is_not_blamed_on_an_order_that_fits_as_well():
    """A resolved star may have any phase, and a shift of four static outputs is only a phase."""
    bench = observatory("K")
    mean, significant = bench.light.mean(0.0, 1000.0, 0.9), 0
    for seed in range(200):
        noise = seeded(seed).normal(size=mean.shape) * np.sqrt(mean / 250)
        data = Means(mean + 2.6 * noise, np.full(mean.shape, 250.0), 1.0, 1.0)
        significant += measure_misfit(bench.model, data, fit_fringe(bench.model, data, 0.0)[0], 0.0, True).significant
        assert explain_misfit(bench.model, data, 0.0, resolved=True, backward=False).order is None
    assert significant > 20


def test_group_delay_ignores_a_phase_offset_that_the_phase_delay_shows(bench):
    shifted = Bench({"instrument": {"dispersion": [0.5, 0, 0]}})
    (average,) = bench(80).reduce([shifted.light.mean(20_000.0, 1e6, 0.9)], 1)
    assert average["group_delay_nm"] == pytest.approx(20_000, abs=0.1)
    assert average["opd_nm"] - 20_000 == pytest.approx(0.5 * 610 / (2 * np.pi), rel=0.1)


def test_one_broad_channel_finds_its_opd_and_has_no_group_delay(bench):
    opds_nm = np.linspace(-600, 600, 9)
    averages = bench(1).reduce([bench(1).light.mean(opd, 1e6, 0.9) for opd in opds_nm], 1)
    np.testing.assert_allclose(column(averages, "opd_nm"), opds_nm, atol=1e-3)
    assert averages[0]["group_delay_nm"] is None


def test_it_agrees_with_measured_laser_phases(shared):
    assert (row := measured.two_lasers(shared, 150)).met, row


@pytest.mark.parametrize(
    ("channels", "flux_e", "windows"), [pytest.param(80, 0.01, 64, marks=pytest.mark.long), (16, 0.3, 1)]
)
def test_a_photon_counters_v2_is_right_from_the_first_window(channels, flux_e, windows):
    bench, rng = (
        Bench({"instrument": {"channels": channels}, "detector": {"read_noise_e": 0}}),
        seeded(0),
    )
    strokes, mean = 6000 if windows > 1 else 50_000, bench.light.mean(55.0, flux_e, 0.9)
    averages = bench.reduce_pieces((rng.poisson(mean, (strokes, *mean.shape)) for _ in range(windows)), strokes)
    assert column(averages, "v2").mean() == pytest.approx(0.81, abs=0.05 if windows > 1 else 0.01)


def test_a_faint_lock_that_slips_does_not_spoil_the_average(bench):
    assert (row := grid.cell(bench(16), 1.0, 0.3, 10**5, 400, 0)).met, row


def test_a_held_baseline_with_no_lock_of_its_own_gives_the_window_no_single_strokes_opd(bench):
    tracker = bench(4).tracker()
    tracker.step(Stroke(0, bench(4).light.mean(100.0, 1e4, 0.9)))
    sensor, averager = tracker.baselines[0].sensor, Averager(8, 4)
    assert sensor.measurement.likelihood.valid
    for sensor.locked in (False, True):
        run_kernel(add_stroke, averager, sensor, True, 0.0, 0.0, 0.0, False)
    assert (averager.locked.strokes, averager.locked.measured) == (2, 1)


def test_a_stroke_on_another_fringe_is_left_out_of_a_tracked_window(bench):
    flux_e = bench(80).flux(30)

    def flash(exposure, _tracker):
        elsewhere = bench(80).light.mean(exposure.opd_nm + 1250, flux_e, 0.9)
        return exposure._replace(counts=elsewhere) if exposure.stroke == 600 else exposure

    done = bench(80).run(750, {"average": {"strokes": 250}}, flux_e=flux_e, alter=flash)
    last = done.averages()[-1]
    assert last["strokes"] == 249
    assert last["delay_nm"] == pytest.approx(
        np.delete(done.external_nm[500:], 100).mean(), abs=4 * last["opd_sigma_nm"]
    )


@pytest.mark.parametrize(("scene", "strokes"), [({"modes": []}, 190), ({"atmosphere_nm": 5000.0}, 189)])
def test_the_stroke_after_a_gap_is_left_out_if_its_fringe_is_in_doubt(bench, scene, strokes):
    def gap(exposure, _tracker):
        return None if 1550 <= exposure.stroke < 1610 else exposure

    def lock_that_survives(seed):
        done = bench(80).run(
            1750, {"average": {"strokes": 250}}, flux_e=bench(80).flux(30), alter=gap, seed=seed, **scene
        )
        return done if done.tracking[1610:].all() else None

    assert first_case(lock_that_survives).averages()[-1]["strokes"] == strokes


def test_in_speckle_a_motion_that_the_noise_hides_does_not_bias_the_average(bench):
    """The fringe is a little higher whenever it is brighter."""
    rng, swing = seeded(0), np.sin(np.arange(2000) / 8)
    flux_e = bench(4).flux(15)
    means = np.tile([bench(4).light.mean(5 * s, flux_e * (1 + 0.7 * s), 0.9) for s in swing], (9, 1, 1))
    averages = bench(4).reduce(rng.poisson(means) + rng.normal(size=means.shape), 2000)
    assert column(averages, "opd_nm").mean() == pytest.approx(5 * swing.mean(), abs=1.5 * averages[0]["opd_sigma_nm"])


def test_sigma_covers_the_strokes_that_a_fade_hid():
    totals = dict.fromkeys(Sums.scalars, 0.0) | {"strokes": 100, "measured": 90, "opd_squared": 90 * 100.0**2}
    totals |= {"opd_variance": 90 * 3.0**2, "hidden_nm": 10 * 300.0, "flux": 100.0, "flux_squared": 100.0}
    assert moving_mean(totals, 0.01, None, 1.0) == pytest.approx((0, np.hypot(3 / np.sqrt(90), 30)))


@pytest.mark.long
def test_sigma_allows_for_the_motion_that_deep_fades_hide():
    k_band = Bench({"instrument": {"band_nm": [2000, 2400], "channels": 5}, "average": {"strokes": 250}})
    pulls = []
    for seed in range(4):
        run = k_band.run(20_000, flux_e=k_band.flux(7), modes=SKY, speckle=0.7, speckle_s=0.02, seed=seed)
        for average in run.averages():
            span = slice(average["first_stroke"], average["first_stroke"] + 250)
            if not average["flags"] and average["strokes"] == 250:
                pulls.append((average["delay_nm"] - run.external_nm[span].mean()) / average["opd_sigma_nm"])
    assert len(pulls) >= 30
    assert rms(np.array(pulls)) < 1.5

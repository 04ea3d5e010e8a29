"""The sweep, judged by optics that the tracker was not told."""

import itertools
import json
import signal
from unittest.mock import Mock

import numpy as np
import pytest

from chance import usually
from sim_camera.bench import sweep
from sim_camera.bench.lockstep import Bench
from sim_camera.seeds import seeded
from support import PATIENCE_S, SAMPLES, Rig, eventually, invoke
from tracker.calibration import sweep_report
from tracker.calibration.sweep import learn
from tracker.calibration.sweep_channel import ChannelFit
from tracker.calibration.sweep_data import LEAST_STROKES, SweepData, gather
from tracker.calibration.sweep_timing import LONG_DWELL, Timing, find_timing, positions_nm
from tracker.client import Refused
from tracker.errors import InputError
from tracker.protocol import wire
from tracker.protocol.strokes import Stroke
from tracker.recording.reader import Recording
from tracker.recording.replay import replay
from tracker.service import sweeping

FOUR = {"instrument": {"channels": 4}}
STROKES = 10_000


@pytest.fixture(scope="module")
def as_built():
    sections, flaws = {"instrument": {"channels": 8}}, sweep.AS_BUILT | {"stretch": -0.97}
    told = Bench(sections)
    taken = sweep.sweep(told, flaws, STROKES)
    with sweep.calibrated(sections, *taken) as bench:
        yield told, flaws, taken, bench


def test_a_flawed_instrument_is_learned_to_picometres(as_built):
    told, flaws, _, bench = as_built
    assert sweep.error_pm(bench, sweep.true_light(told, flaws)) < 30 * (60_000 / STROKES) ** 0.5
    assert sweep.error_pm(told, sweep.true_light(told, flaws)) > 10_000


def test_a_star_of_another_colour_does_not_bring_the_error_back(as_built):
    told, flaws, _, bench = as_built
    assert sweep.error_pm(bench, sweep.true_light(told, flaws | {"source": {"temperature_k": 10_000}})) < 120


def test_the_report_gives_what_was_built(as_built):
    told, _, taken, _ = as_built
    (learned,) = learn(*taken, told.settings, lambda: None)
    found = {what: value for what, _, value in sweep_report.differences(learned, told.settings.config)}
    assert found["Direction of the stroke"] == "backward"
    assert float(found["Length of the stroke, nm"]) == pytest.approx(0.97 * 900, rel=0.005)
    assert float(found["Dispersion f2, nm²"]) == pytest.approx(3e5, rel=0.1)
    assert float(found["Visibility"]) == pytest.approx(0.9, abs=0.05)
    assert list(sweep_report.line_advice(taken[1], told.settings.config)) == []


def test_half_the_quick_steps_stay_within_two_wavelengths_of_the_fringe(as_built):
    told, _, (data, _), _ = as_built
    waves = data.setpoints_nm[:, 1] / sweep.wavelength_nm(told.settings.config)
    far, near = waves[-7500:-4500], waves[-3500:]
    assert np.ptp(far) == pytest.approx(8, abs=0.2)
    assert np.ptp(near) == pytest.approx(4, abs=0.2)
    assert near.mean() == pytest.approx(3, abs=0.5)  # where the fringe is


@pytest.mark.parametrize(("quick", "first"), [(1000, 1600), (100, 17)])
def test_long_dwells_are_fitted_only_when_there_is_little_else(quick, first):
    setpoints_nm = np.append(np.arange(1600) // LONG_DWELL, 100 + np.arange(quick))[:, None] * [0.0, 1.0]
    data = SweepData(np.arange(len(setpoints_nm)), np.zeros(0), setpoints_nm, setpoints_nm)
    fitted = positions_nm(data, Timing(2, 2, [None, None]))[1]
    assert np.flatnonzero(fitted).tolist() == list(range(first, 1600 + quick))


@pytest.mark.long
def test_a_static_combiner_is_learned_and_then_tracked():
    told = Bench(sweep.STATIC)
    light = sweep.true_light(told, sweep.STATIC_AS_BUILT)
    with sweep.calibrated(sweep.STATIC, *sweep.sweep(told, sweep.STATIC_AS_BUILT, STROKES)) as bench:
        assert sweep.error_pm(bench, light) < 108 * (60_000 / STROKES) ** 0.5
        run = bench.run(2000, flaws=sweep.STATIC_AS_BUILT, flux_e=30.0, start_nm=10_000.0)
    assert run.tracking[1000:].all()
    assert np.abs(run.opd_nm[1000:]).max() < 1100
    assert not run.ever_warned()


def test_a_static_combiner_as_configured_needs_no_sweep():
    bench = Bench(sweep.STATIC, {"modulation": {"phases_rad": [0, 3.1, 1.5, 4.8]}})
    assert sweep.error_pm(bench, bench.light) < 0.01


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("no metrology", ["setpoints are taken as the scale"]),
        ("a resonance as well", ["which the loop allows for"]),
        ("a lagging line", ["set control.delay_strokes to 3"]),
        ("a line of the wrong sign and gain", ["negate the setpoint", "moves 0.950"]),
        ("late pictures", ["delay_strokes to 3", "trail delay_line_nm by 1"]),
    ],
)
def test_it_says_what_to_change_in_a_real_line(line, advice):
    told = Bench(FOUR)
    _, timing = sweep.sweep(told, {}, 3000, **sweep.REAL_LINES[line][0])
    said = sweep_report.line_advice(timing, told.settings.config)
    assert all(words in sentence for words, sentence in zip(advice, said, strict=True))


@pytest.mark.parametrize(
    ("scene", "doubted"),
    [
        ({"hysteresis": 0.15}, False),
        ({"hysteresis": 0.15, "metrology": False}, True),
        ({"following_error": [[2.0, 0.7, 20.0]], "metrology": False}, False),
    ],
)
def test_an_ordinary_line_gives_the_scale_or_the_sweep_says_that_it_could_not(scene, doubted):
    told = Bench(FOUR)
    data, timing = sweep.sweep(told, {}, 4000, **scene)
    (learned,) = learn(data, timing, told.settings, lambda: None)
    doubts = list(sweep_report.fit_doubts(learned, timing, told.settings.config))
    assert ["could not be learned" in doubt for doubt in doubts] == [True] * doubted
    assert scale_error(told, learned) < (5 * sweep_report.memory_of_moves(learned) if doubted else 0.002)


def scale_error(told, learned):
    return abs(np.mean([channel.mean_k for channel in learned.channels]) / told.light.middle_k - 1)


@pytest.mark.parametrize(("metrology", "words"), [(True, "of the setpoints came late"), (False, "were left out")])
@pytest.mark.long
def test_late_setpoints_leave_the_scale_right_and_are_named(metrology, words):
    told = Bench(FOUR)
    config, late = told.settings.config, {"late_share": 0.38, "late_strokes": 10}

    def has_the_right_scale(seed):
        data, timing = sweep.sweep(told, {}, 4000, metrology=metrology, seed=seed, **late)
        (learned,) = learn(data, timing, told.settings, lambda: None)
        said = [*sweep_report.line_advice(timing, config), *sweep_report.fit_doubts(learned, timing, config)]
        assert any(words in sentence for sentence in said)
        assert len(said) == 1 or not metrology
        return words in said[-1] and scale_error(told, learned) < 0.002

    assert has_the_right_scale(0) if metrology else usually(has_the_right_scale)


def test_a_few_strays_far_from_the_fringe_leave_its_wavelength_alone():
    """A line comes in from wherever its long dwells ended, and those first strokes are placed worst."""
    rng, k = seeded(0), 2 * np.pi / 2200
    opd_nm = np.concatenate([np.linspace(20_000, 9000, 12), rng.uniform(-8000, 8000, 3000)])
    electrons = 3000 + 2700 * np.sin(k * opd_nm[:, None] + np.arange(4) * np.pi / 2)
    fitted_nm = opd_nm + np.maximum(opd_nm - 8000, 0) / 400
    fit = ChannelFit(1.002 * k, k / 30, (fitted_nm.min(), fitted_nm.max()))
    fit.fit(electrons, fitted_nm, np.ones(len(opd_nm), bool), (1.0, 1.0), True)
    assert fit.mean_k(fitted_nm) == pytest.approx(k, rel=0.1 / 400)  # a tenth of the strays' own error of scale


@pytest.mark.parametrize("seed", range(8))
def test_lines_that_are_late_as_often_as_not_are_all_timed_alike(seed):
    rng, times = seeded(seed), np.arange(LEAST_STROKES)
    setpoints_nm = np.cumsum(rng.uniform(-900, 900, (100, 4)), axis=0)[times // LONG_DWELL]
    delays = rng.integers(2, 4, 100)[times // LONG_DWELL]
    positions = setpoints_nm[np.maximum(times - delays, 0)]
    pictures = np.sin(np.diff(positions)[:, None] / 100 + np.arange(4)[:, None]) + rng.normal(0, 0.01, (1000, 4, 3))
    data = SweepData(times, pictures[..., None], setpoints_nm, positions)
    timing = find_timing(data)
    assert timing.late_share == pytest.approx(min(np.mean(delays == 2), np.mean(delays == 3)), abs=0.2)
    assert positions_nm(data, timing)[0].tolist() == positions.tolist()


def test_a_line_that_is_seldom_in_time_gives_pictures_and_readings_the_same_lag():
    rng, steps = seeded(0), np.arange(4000) // LONG_DWELL
    setpoints_nm = np.cumsum(rng.uniform(-900, 900, 250))[steps]
    lags = np.where(rng.random(250) < 0.12, 2, 3)[steps]  # early enough for the pictures' test, and not the readings'
    positions = setpoints_nm[np.maximum(np.arange(4000) - lags, 0)]
    pictures = np.sin(positions[:, None] / 100 + np.arange(4)) + rng.normal(0, 0.01, (4000, 4))
    data = SweepData(
        np.arange(4000), pictures[..., None, None], *np.array([setpoints_nm, positions])[..., None] * [0, 1]
    )
    timing = find_timing(data)
    assert (timing.first_lag, timing.metrology[1]) == (3, pytest.approx((1, 3, 3)))
    assert positions_nm(data, timing)[0][:, 1].tolist() == positions.tolist()


def test_a_sweep_whose_positions_are_mostly_wrong_is_refused_for_lateness():
    told = Bench(FOUR)
    data, timing = sweep.sweep(told, {}, 3000, metrology=False)
    held = np.where(
        np.arange(len(data.times)) % 10 < 7, np.arange(len(data.times)) // 10 * 10, np.arange(len(data.times))
    )
    data.electrons[2000:] = data.electrons[held[2000:] - 3]
    with pytest.raises(InputError, match="setpoints may come late"):
        learn(data, timing, told.settings, lambda: None)


@pytest.mark.parametrize(
    ("sections", "scene", "message"),
    [
        ({}, {"visibility": 0.0}, "no fringe within five wavelengths"),
        ({}, {"faults": [{"kind": "line_stuck"}]}, "does not move"),
        ({"detector": {"saturation_adu": 1200}}, {"flux_e": 1000.0}, "saturates"),
    ],
)
def test_each_refusal_names_its_cause(sections, scene, message):
    with pytest.raises(InputError, match=message):
        sweep.sweep(Bench(FOUR, sections), {}, 3000, **scene)


def test_the_released_sweep_format_still_loads():
    bench = Bench(FOUR, {"instrument": {"calibration": str(SAMPLES / "sweep-v2.npz")}})
    assert sweep.error_pm(bench, sweep.true_light(Bench(FOUR), {"stretch": 1.04})) < 200


def test_a_corrupt_stroke_number_does_not_end_a_sweep():
    numbers = [2**31 if n == 70 else n for n in range(LEAST_STROKES + 1)]
    data = gather(((Stroke(n, np.ones((8, 4))), [float(n % 7)]) for n in numbers), Bench(FOUR).settings)
    assert data.times.tolist() == [n for n in numbers if n < 2**31]


def test_strokes_that_were_queued_before_an_order_do_not_count_toward_it(monkeypatch):
    first, counts = 2**16 - 8, np.zeros((8, 4))  # the counter wraps meanwhile
    strokes, answers = ((n % 2**16 for n in itertools.count(first)) for _ in range(2))
    corrections = Mock(recv=lambda: wire.pack(wire.correction(next(answers), 0, ("searching", 0.0, 0.0, 0.0, 0.0))))
    listener, daemon = Mock(next=lambda _timeout_s: Stroke(next(strokes), counts)), Mock()
    listener.sockets.subscriber.return_value = corrections
    monkeypatch.setattr(sweeping, "connect", Mock())
    session, taken = sweeping._Session(Bench(FOUR).settings, listener, daemon, Mock(refusal=None), 1.0, Mock()), []
    for ordered_at in (3, 10):
        daemon.request.return_value = {"stroke": (first + ordered_at) % 2**16, "sweep_homes_nm": [0.0]}
        session.order()
        taken.append([(stroke.number - first) % 2**16 for stroke, _ in session.take(2)])
    assert taken == [[4, 5], [6, 7, 8, 9, 10, 11, 12]]


def test_a_stall_is_waited_for_and_its_strokes_do_not_count(monkeypatch):
    strokes, answers = itertools.count(1), itertools.chain([2, 3], itertools.count(5000))
    corrections = Mock(recv=lambda: wire.pack(wire.correction(next(answers), 0, ("searching", 0.0, 0.0, 0.0, 0.0))))
    listener, daemon = Mock(next=lambda _timeout_s: Stroke(next(strokes), np.zeros((8, 4)))), Mock()
    listener.sockets.subscriber.return_value = corrections
    daemon.request.side_effect = [Refused("the loop has stalled"), {"stroke": 1, "sweep_homes_nm": [7.0]}]
    monkeypatch.setattr(sweeping, "connect", Mock())
    session = sweeping._Session(Bench(FOUR).settings, listener, daemon, Mock(refusal=None), 1.0, Mock())
    assert session.order() == [7.0]
    assert [stroke.number for stroke, _ in session.take(20)] == [*range(2, 4 + LONG_DWELL), 5000, 5001]


def start_sweep(rig, *more):
    return rig.start("tracker", "calibrate", "sweep", "--output", rig.folder / "sweep.npz", *more)


LIVE = {
    "control": {"limit_nm": 3500, "max_step_nm": 700},
    "simulator": {"flux_e": 1000, "modes": sweep.CALM, "start_nm": 900},
}


@pytest.mark.long
def test_the_command_keeps_the_limits_rides_out_a_stall_comes_home_and_fits_its_recording_alike():
    with Rig(LIVE, {"recording": {"on_start": True}, "access": {"folders": ["."]}}) as rig:
        rig.run(300)
        process, answers = start_sweep(rig, "--strokes", "3000", "--plot", rig.folder / "sweep.png"), []
        while sum(answer["state"] == "searching" for answer in answers) < 500:
            answers += rig.run(20)
        with rig.frozen():
            last = [rig.send() for _ in range(1200)][-1]
            eventually(lambda: rig.commands.status()["loop_stalled"])
        while answers[-1]["stroke"] != last:
            answers.append(rig.receive())
        while process.poll() is None and answers[-1]["state"] != "open":
            answers += rig.run(20)
        assert process.wait(PATIENCE_S) == 0, rig.output(process)
        assert "Length of the stroke" in rig.output(process)
        setpoints = np.array([answer["setpoint_nm"] for answer in answers])
        first = [answer["state"] for answer in answers].index("searching")
        assert (answers[-1]["state"], setpoints[-1]) == ("open", setpoints[first - 1])
        assert np.abs(setpoints).max() == 3500
        assert np.abs(np.diff(setpoints)).max() <= 700
        rig.commands.load_calibration("sweep.npz")
        rig.commands.close_loop()
        assert rig.run(600)[-1]["state"] == "tracking"
        rig.commands.stop_recording()
        (recording,) = rig.recordings()
        assert replay(Recording(recording)).different == 0
        invoke("calibrate", "sweep", recording, "--output", rig.folder / "again.npz")
        live, again = (np.load(rig.folder / name) for name in ("sweep.npz", "again.npz"))
        np.testing.assert_allclose(again["mean_k"], live["mean_k"], rtol=2e-3)
        assert json.loads(str(live["about"]))["version"] == 2
        assert (rig.folder / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("ending", ["interrupted", "killed", "silent camera"])
def test_the_line_goes_home_however_the_sweep_ends(ending):
    with Rig(LIVE, {"control": {"closed": False}}) as rig:
        process = start_sweep(rig, "--strokes", "1000000", "--timeout", "60")
        eventually(lambda: abs(rig.run(20)[-1]["setpoint_nm"]) > 1000)
        if ending == "silent camera":
            eventually(lambda: "goes back to where it started" in rig.log)
        else:
            process.send_signal(signal.SIGINT if ending == "interrupted" else signal.SIGKILL)
        assert eventually(lambda: (last := rig.run(20)[-1])["state"] == "open" and last)["setpoint_nm"] == 0
        assert not (rig.folder / "sweep.npz").exists()

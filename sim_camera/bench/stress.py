"""Late corrections, speckle, a moving fringe and faint stars."""

from collections.abc import Iterator

import numpy as np

from sim_camera.bench.bounds import MIDDLE_K, kalman_limit_nm, varying_limit_nm
from sim_camera.bench.lockstep import Bench, as_stroke, rms
from sim_camera.bench.report import Row
from sim_camera.processes import Sections
from sim_camera.scene import DRIFT, LAB, SKY, Scene
from sim_camera.seeds import seeded
from sim_camera.testbed import Exposure, Testbed

FORECAST: Sections = {"control": {"forecast_strokes": 32}}
QUIET = [[0.02, 1.5, 300.0]]
_LEARNING = 10_000  # strokes


def rows(quick: bool, seed: int) -> Iterator[Row]:
    bench, strokes = Bench({"instrument": {"channels": 16}}), 5000 if quick else 30_000
    yield late(bench, strokes, seed)
    yield speckle(bench, strokes, seed)
    yield moving(bench, seed)
    yield guided(bench, strokes, seed)
    yield faint(bench, "SKY", SKY, 1.5, 2 * strokes, seed)
    yield faint(bench, "DRIFT", DRIFT, 0.5, 2 * strokes, seed)
    for name, modes, snr in (("SKY", SKY, 1.2), ("DRIFT", DRIFT, 0.4)):  # beyond what is promised
        yield faint(bench, name, modes, snr, 2 * strokes, seed)._replace(target="", met=None)


def late(bench: Bench, strokes: int, seed: int) -> Row:
    rng, ages = seeded(seed), [0] * 2000
    while len(ages) < _LEARNING + strokes:
        ages += [*range(1, rng.integers(2, 17)), *[0] * rng.integers(5, 40)]
    ours, held = (
        rms(
            bench.run(
                _LEARNING + strokes, changes, late=lambda n: ages[n] > 0, flux_e=bench.flux(30), modes=LAB, seed=seed
            ).opd_nm[_LEARNING:]
        )
        for changes in (FORECAST, None)
    )
    limits = np.array([kalman_limit_nm(LAB, 1 / (30 * MIDDLE_K), 2 + age) for age in range(max(ages) + 1)])
    ratio = ours / rms(limits[ages[_LEARNING : _LEARNING + strokes]])
    return Row(
        f"{np.mean(np.array(ages[_LEARNING:]) > 0):.0%} of the corrections late in bursts, LAB, SNR 30",
        f"{ours:.1f} nm = {ratio:.2f} × the limit for forecasts of that age; {held:.1f} nm with none",
        "≤ 1.15 ×",
        ratio <= 1.15,
    )


def speckle(bench: Bench, strokes: int, seed: int) -> Row:
    usual, arms = bench.flux(30), []
    scene = {"flux_e": usual, "modes": SKY, "speckle": 0.5, "speckle_s": 0.0032, "seed": seed}

    def note(exposure: Exposure, _tracker: object) -> Exposure:
        arms.append(exposure.fluxes)
        return exposure

    run = bench.run(_LEARNING + strokes, alter=note, **scene)  # type: ignore[arg-type]
    one, other = np.transpose(arms)
    noise_nm = np.sqrt((usual * (one + other) / 2 + 1) / (usual + 1) / (one * other)) / (30 * MIDDLE_K)
    ours, limit = rms(run.opd_nm[_LEARNING:]), rms(varying_limit_nm(SKY, noise_nm)[_LEARNING:])
    return Row(
        "half the light in speckle, SKY, SNR 30, every stroke",
        f"{ours:.1f} nm = {ours / limit:.2f} × the limit; tracking {run.tracking[_LEARNING:].mean():.2%}",
        "≤ 1.5 ×",
        ours <= 1.5 * limit,
    )


def moving(bench: Bench, seed: int) -> Row:
    changes: Sections = {"control": {"limit_nm": 1e9, "max_step_nm": 4000, "forecast_strokes": 32}}
    run = bench.run(
        12_000,
        changes,
        flux_e=bench.flux(30),
        modes=LAB,
        start_nm=20_000.0,
        speed_nm_s=3e6,
        feedforward=True,
        dropouts=[[5.0, 2.0]],
        seed=seed,
    )
    before, after = rms(run.opd_nm[3000:5000]), rms(run.opd_nm[7500:])
    return Row(
        "3 mm/s with feed-forward, LAB, SNR 30",
        f"{before:.1f} nm before 2 s of darkness, and {after:.1f} nm from 0.5 s after it",
        "< 10 nm",
        max(before, after) < 10,
    )


def guided(bench: Bench, strokes: int, seed: int) -> Row:
    guide, allowed = Bench({"instrument": {"channels": 4}}), 25_000
    first = Testbed(guide.settings, Scene(flux_e=guide.flux(30), modes=LAB, seed=seed), guide.light)
    faint_star = Scene(flux_e=bench.flux(0.2), modes=QUIET, start_nm=2000.0, within_stroke=False, seed=seed + 1)
    second, leader, follower, taken = (
        Testbed(bench.settings, faint_star, bench.light),
        guide.tracker(),
        bench.tracker(),
        [],
    )
    for number in range(allowed + strokes):
        lead_nm = leader.step(as_stroke(bright := first.expose())).setpoint_nm
        exposure = second.expose(bright.external_nm)
        answer = follower.step(as_stroke(exposure._replace(feedforward_nm=lead_nm)))
        first.obey(number, [lead_nm])
        second.obey(number, [answer.setpoint_nm])
        taken.append((exposure.opd_nm, answer.state == "tracking"))
    opd_nm, tracking = np.transpose(taken)
    limit = np.hypot(kalman_limit_nm(QUIET, 1 / (0.2 * MIDDLE_K)), kalman_limit_nm(LAB, 1 / (30 * MIDDLE_K)))
    ratio = rms(opd_nm[allowed:]) / limit
    return Row(
        "SNR 0.2 behind a guide",
        f"locked after {np.flatnonzero(tracking == 0).max() / 1000:.1f} s; {ratio:.2f} × the limit",
        "≤ 25 s; ≤ 1.4 ×",
        tracking[allowed:].all() and ratio <= 1.4,
    )


def faint(bench: Bench, name: str, modes: list[list[float]], snr: float, strokes: int, seed: int) -> Row:
    run = bench.run(_LEARNING + strokes, flux_e=bench.flux(snr), modes=modes, seed=seed)
    tracking, central = run.tracking[_LEARNING:].mean(), run.central[_LEARNING:].mean()
    return Row(
        f"{name} at SNR {snr:g}, after 10 s",
        f"tracking for {tracking:.1%} of the strokes, and {tracking - central:.2%} of all were over half a fringe off",
        "≥ 99%",
        tracking >= 0.99,
    )

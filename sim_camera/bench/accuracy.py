"""Bias and scatter of the averaged delay."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sim_camera.bench import grid, measured, sweep
from sim_camera.bench.bounds import cramer_rao_nm
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.report import Row
from sim_camera.bench.shared import not_run, outside_testbed
from sim_camera.ccd import Ccd
from sim_camera.scene import LAB
from sim_camera.seeds import seeded
from tracker.arrays import Array, Complexes, Floats

AWKWARD: dict[str, Any] = {"centre_nm": 170.0, "temperature_k": 3500.0, "leakage": 0.05, "dispersion": [0.4, 60.0, 3e4]}
_BRIGHT_E = 1e6


def rows(quick: bool, shared: Path | None, seed: int) -> Iterator[Row]:
    for channels in (4, 80):
        yield from noise_free(channels, shared)
    for channels in (4, 80):
        yield scatter(channels, 2000 if quick else 10_000, seed)
    yield from faint(200 if quick else 3000, seed)
    yield from grid.rows(quick, seed)
    for channels in (4, 80):
        yield closed_loop(channels, 2 if quick else 10, 30_000, seed)
    yield from sweep.rows(quick, seed)
    yield measured.white_led(shared, seed) if shared else not_run("lock on a measured white LED")
    yield measured.mirau(shared) if shared else not_run("mean wavelength of Mirau pixels")
    yield measured.two_lasers(shared) if shared else not_run("phases of two lasers")


def noise_free(channels: int, shared: Path | None) -> list[Row]:
    bench = Bench(
        {
            "instrument": {"channels": channels, "leakage": AWKWARD["leakage"], "dispersion": AWKWARD["dispersion"]},
            "source": {"temperature_k": AWKWARD["temperature_k"]},
            "modulation": {"centre_nm": AWKWARD["centre_nm"]},
        }
    )
    mean: Callable[[float, float, float], Floats] = bench.light.mean
    if shared:
        mean = outside_testbed(shared).Optics(channels=channels, **AWKWARD).mean
    opds_nm = np.linspace(-1200, 1200, 97)
    cube = np.array([mean(opd, _BRIGHT_E, 0.9) for opd in opds_nm])
    error_pm = 1000 * np.abs(np.array([a["opd_nm"] for a in bench.reduce(cube, 1)], float) - opds_nm).max()
    simple_pm = (
        1000 * np.abs(_phase_delay(bench, np.angle(_monochromatic_phasors(bench, cube)), opds_nm) - opds_nm).max()
    )
    case = f"{channels} channels, noise-free, ±1.2 µm, off-centre stroke, 3,500 K, leakage, dispersion"
    return [
        Row(
            f"{case} ({'outside' if shared else 'own'} optics)",
            f"largest error {error_pm:.2g} pm",
            "≤ 1 pm",
            error_pm <= 1,
        ),
        Row("… through monochromatic tables, given the right fringe", f"largest error {simple_pm:,.0f} pm"),
    ]


def _centre_k(bench: Bench) -> Floats:
    instrument = bench.settings.config.instrument
    short, long = instrument.band_nm
    edges = np.linspace(2 * np.pi / short, 2 * np.pi / long, instrument.channels + 1)
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _monochromatic_phasors(bench: Bench, cube: Array) -> Complexes:
    """[stroke, channel], from unweighted tables for each channel's central wavenumber, less the known dispersion."""
    config, k = bench.settings.config, _centre_k(bench)
    bins, stroke_nm = config.modulation.bins, config.modulation.stroke_nm
    centres_nm = config.modulation.centre_nm + (np.arange(bins) + 0.5 - bins / 2) * stroke_nm / bins
    splitter = np.polyval(np.array(config.instrument.dispersion)[::-1] * [0.5, 1, 1], k - k.mean())
    angles = k[:, None] * centres_nm + splitter[:, None]
    tables = np.linalg.pinv(np.stack([np.ones_like(angles), np.sin(angles), np.cos(angles)], axis=-1))
    return np.asarray(np.einsum("ci,sic->sc", tables[:, 1] + 1j * tables[:, 2], cube))


def _phase_delay(bench: Bench, phases: Floats, near_nm: Floats) -> Floats:
    """The paper's mean of φ/k over channels, with each phase unwrapped about the truth."""
    k = _centre_k(bench)
    return np.asarray(near_nm + (np.angle(np.exp(1j * (phases - k * near_nm[:, None]))) / k).mean(axis=1))


def _noisy(bench: Bench, opd_nm: float, flux_e: float, strokes: int, seed: int) -> Callable[[], Array]:
    ccd, mean = (Ccd(bench.settings.config, "<f8", seeded(seed)), bench.light.mean(opd_nm, flux_e, 0.9))
    return partial(ccd.read, np.broadcast_to(mean, (strokes, *mean.shape)))


def scatter(channels: int, windows: int, seed: int) -> Row:
    bench, opd_nm, strokes = Bench({"instrument": {"channels": channels}}), 150.0, 30
    flux_e = 4000 / channels
    window = _noisy(bench, opd_nm, flux_e, strokes, seed)
    averages = bench.reduce((counts for _ in range(windows) for counts in window()), strokes)
    bound = cramer_rao_nm(bench.light, opd_nm, flux_e) / np.sqrt(strokes)
    ratio = rms(np.array([a["opd_nm"] for a in averages]) - opd_nm) / bound
    reported = np.mean([a["opd_sigma_nm"] for a in averages]) / bound
    return Row(
        f"{channels} channels, scatter of {windows} averages at V = 0.9, over the Cramér–Rao bound",
        f"{ratio:.3f} ± {(2 * windows) ** -0.5:.3f}; reported sigma {reported:.3f}",
        "≤ 1.03; within 5%",
        ratio <= 1.03 and abs(reported - 1) <= 0.05,
    )


def faint(windows: int, seed: int) -> list[Row]:
    bench, opd_nm, strokes = Bench(), 40.0, 1000
    window = _noisy(bench, opd_nm, 0.5, strokes, seed)
    co_added, averaged_phases = [], []

    def cube() -> Iterator[Array]:
        for _ in range(windows):
            counts = window()
            phasors = _monochromatic_phasors(bench, counts)
            co_added.append(np.angle(phasors.sum(axis=0)))
            averaged_phases.append(np.angle(phasors).mean(axis=0))
            yield from counts

    def bias(values: Any) -> tuple[float, str]:
        mean_pm, error_pm = 1000 * (np.mean(values) - opd_nm), 1000 * np.std(values) / np.sqrt(windows)
        return float(mean_pm), f"bias {mean_pm:+,.0f} ± {error_pm:.0f} pm"

    averages = bench.reduce(cube(), strokes)
    bias_pm, text = bias([a["opd_nm"] for a in averages])
    v2 = np.mean([a["v2"] for a in averages])
    near = np.full(windows, opd_nm)
    return [
        Row(
            f"80 channels, 0.5 e⁻ a bin, OPD 40 nm, {windows * strokes:,} strokes",
            f"{text}; V² {v2:.4f} for 0.81",
            "< 30 pm; within 1%",
            abs(bias_pm) < 30 and abs(v2 / 0.81 - 1) < 0.01,
        ),
        Row("… through monochromatic tables", bias(_phase_delay(bench, np.array(co_added), near))[1]),
        Row("… through averaged phases", bias(_phase_delay(bench, np.array(averaged_phases), near))[1]),
    ]


def closed_loop(channels: int, runs: int, strokes: int, seed: int) -> Row:
    """The second window of each run, since the first holds the acquisition."""
    bench, errors, sigmas = (Bench({"instrument": {"channels": channels}, "average": {"strokes": strokes}}), [], [])
    for index in range(runs):
        run = bench.run(2 * strokes, flux_e=bench.flux(30), modes=LAB, seed=1000 * seed + index)
        average = run.averages()[1]
        errors.append(1000 * (average["delay_nm"] - run.external_nm[strokes:].mean()))
        sigmas.append(1000 * average["opd_sigma_nm"])
    worst = np.abs(np.divide(errors, sigmas)).max()
    return Row(
        f"{channels} channels, closed loop under LAB at SNR 30: delay_nm less the true mean, "
        f"{runs} × {strokes / 1000:g} s",
        f"{rms(np.array(errors)):.0f} pm rms; reported sigma {np.mean(sigmas):.0f} pm; worst {worst:.1f} sigma",
        "within 3 sigma",
        worst <= 3,
    )

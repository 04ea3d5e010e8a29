"""Learning a flawed instrument by a sweep, in lockstep."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sim_camera.bench.bounds import cramer_rao_nm, flux_for_snr, kalman_limit_nm
from sim_camera.bench.compute import stroke_cost_us
from sim_camera.bench.lockstep import Bench, Lockstep, rms
from sim_camera.bench.report import Row
from sim_camera.flaws import Flaws
from sim_camera.light import Light
from sim_camera.processes import Sections
from sim_camera.scene import CALM, LAB, ORDINARY_LINE, Scene
from sim_camera.testbed import Testbed
from tracker.calibration.sweep import learn, make_sweep, wavelength_nm
from tracker.calibration.sweep_data import SweepData
from tracker.calibration.sweep_timing import Timing
from tracker.optics.measured import save_sweep

AS_BUILT: dict[str, Any] = {
    "stretch": 1.04,
    "bow_nm": 14.0,
    "throughput_scatter": 0.01,
    "instrument": {"band_nm": [456, 941], "leakage": 0.04, "dispersion": [0.3, 0, 3e5]},
    "source": {"temperature_k": 3500},
}
STATIC: Sections = {
    "instrument": {"band_nm": [1960, 2440], "channels": 6},
    "modulation": {"kind": "static", "bins": 4},
    "control": {"max_step_nm": 3000},
}
STATIC_AS_BUILT: dict[str, Any] = {"throughput_scatter": 0.15, "modulation": {"phases_rad": [0.4, 3.6, -1.0, 2.2]}}
# A scene, and the most error in pm after a short sweep.
REAL_LINES: dict[str, tuple[dict[str, Any], float]] = {
    "LAB's vibration": ({"modes": LAB, "start_nm": -3000.0}, 150),
    "no metrology": ({"metrology": False}, 150),
    "hysteresis, creep and following error": (ORDINARY_LINE | {"resonance": None}, 150),
    "a resonance as well": (ORDINARY_LINE, 600),
    "a lagging line": ({"response": [0.15, 0.55, 0.35, 0.0, -0.05]}, 600),
    "a line of the wrong sign and gain": ({"faults": [{"kind": "line_gain", "size": -0.95}]}, 150),
    "late pictures": ({"faults": [{"kind": "late_pictures"}]}, 150),
}


def sweep(bench: Bench, flaws: dict[str, Any], strokes: int, **scene: Any) -> tuple[SweepData, Timing]:
    """At SNR 90 under gentle vibration, with the fringe three wavelengths away, unless told otherwise."""
    config = bench.settings.config
    usual = {"modes": CALM, "start_nm": 3 * wavelength_nm(config), "flux_e": flux_for_snr(true_light(bench, flaws), 90)}
    testbed = Testbed(bench.settings, Scene.model_validate(usual | scene | {"flaws": flaws}))
    return make_sweep(Lockstep(bench.tracker({"control": {"closed": False}}), testbed), bench.settings, strokes)


def true_light(bench: Bench, flaws: dict[str, Any]) -> Light:
    return Light(bench.settings, Flaws(**flaws))


@contextmanager
def calibrated(sections: Sections, data: SweepData, timing: Timing) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory() as folder:
        results = learn(data, timing, Bench(sections).settings, lambda: None)
        save_sweep(path := Path(folder, "sweep.npz"), [learned.channels for learned in results], {})
        yield Bench(sections, {"instrument": {"calibration": str(path)}})


def error_pm(bench: Bench, light: Light) -> float:
    """Rms over ± one wavelength, about the mean, since the zero is a convention."""
    opds_nm = np.linspace(-1, 1, 49) * wavelength_nm(bench.settings.config)
    averages = bench.reduce([light.mean(opd, 1e6, 0.9) for opd in opds_nm], 1)
    return float(1000 * np.std(np.array([average["opd_nm"] for average in averages], float) - opds_nm))


def rows(quick: bool, seed: int) -> Iterator[Row]:
    eight: Sections = {"instrument": {"channels": 8}}
    for name, sections, flaws in (
        ("8 channels as built", eight, AS_BUILT),
        ("8 channels, with the stroke running backward", eight, AS_BUILT | {"stretch": -0.97}),
        ("a static combiner at 2.2 µm, with unequal outputs in another order", STATIC, STATIC_AS_BUILT),
    ):
        told = Bench(sections)
        light, most_pm = true_light(told, flaws), 30 * wavelength_nm(told.settings.config) / 611
        with calibrated(sections, *sweep(told, flaws, 60_000, seed=seed)) as bench:
            error = error_pm(bench, light)
            yield Row(
                f"sweep of 60,000 strokes at SNR 90: {name}",
                f"{error:.0f} pm rms",
                f"≤ {most_pm:.0f} pm",
                error <= most_pm,
            )
            star = true_light(told, flaws | {"source": {"temperature_k": 10_000}})
            yield Row("… on a 10,000 K star", f"{error_pm(bench, star):.0f} pm rms")
            yield _tracking(bench, flaws, light, 10_000 if quick else 30_000, seed)
    yield from (real_line(name, seed) for name in REAL_LINES)
    yield from _cost(seed)


def real_line(name: str, seed: int) -> Row:
    four: Sections = {"instrument": {"channels": 4}}
    told, (scene, most_pm) = Bench(four), REAL_LINES[name]
    with calibrated(four, *sweep(told, {}, 10_000, seed=seed, **scene)) as bench:
        error = error_pm(bench, told.light)
    return Row(f"sweep of 10,000 strokes with {name}", f"{error:.0f} pm rms", f"< {most_pm} pm", error < most_pm)


def _tracking(bench: Bench, flaws: dict[str, Any], light: Light, strokes: int, seed: int) -> Row:
    flux_e = flux_for_snr(light, 8)
    run = bench.run(10_000 + strokes, flaws=flaws, flux_e=flux_e, modes=LAB, start_nm=10_000.0, seed=seed)
    residuals_nm = run.opd_nm[10_000:]
    ratio = rms(residuals_nm - residuals_nm.mean()) / kalman_limit_nm(LAB, cramer_rao_nm(light, 0.0, flux_e))
    warned = sorted(run.ever_warned())
    return Row(
        "… tracking LAB at SNR 8",
        f"{ratio:.2f} × the limit; warnings {warned}",
        "≤ 1.15 ×; none",
        ratio <= 1.15 and not warned,
    )


def _cost(seed: int) -> Iterator[Row]:
    told = Bench()
    data, timing = sweep(told, {}, 60_000, seed=seed)
    tracemalloc.start()
    began_s = time.monotonic()
    with calibrated({}, data, timing) as bench:
        seconds, peak_mb = (
            time.monotonic() - began_s,
            (tracemalloc.get_traced_memory()[1] + data.electrons.nbytes) / 1e6,
        )
        tracemalloc.stop()
        yield Row(
            "the fit at 80 channels × 8 bins",
            f"{seconds:.0f} s; {peak_mb:.0f} MB of arrays",
            "< 60 s; < 1 GB",
            seconds < 60 and peak_mb < 800,
        )
        yield Row("… its error", f"{error_pm(bench, told.light):.0f} pm rms")
        swept, modelled = np.min([[stroke_cost_us(one, 0.9, 5000) for one in (bench, told)] for _ in range(3)], axis=0)
    yield Row(
        "compute for a stroke, swept over modelled", f"{swept / modelled:.2f} ×", "≤ 1.2 ×", swept <= 1.2 * modelled
    )

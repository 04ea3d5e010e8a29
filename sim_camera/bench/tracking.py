"""Acquisition, residuals and recovery, all with the default configuration."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sim_camera.bench import arrays, stress
from sim_camera.bench.bounds import MIDDLE_K, best_integrator_nm, kalman_limit_nm
from sim_camera.bench.lockstep import OFF_FRINGE_NM, Bench, Run, rms
from sim_camera.bench.report import Row
from sim_camera.bench.shared import measured_line_response, not_run
from sim_camera.scene import DRIFT, LAB, SKY
from sim_camera.seeds import seeded
from sim_camera.testbed import Exposure

WAVELENGTH_NM = 2 * np.pi / MIDDLE_K
_LEARNING = 15_000  # strokes


def rows(quick: bool, shared: Path | None, seed: int) -> Iterator[Row]:
    for channels in (4, 80):
        bench = Bench({"instrument": {"channels": channels}})
        trials, strokes = (5, 5000) if quick else (20, 30_000)
        cases = [
            *(partial(acquisition, snr=snr, runs=10 if quick else 100) for snr in (3, 100)),
            *(partial(no_fringe, snr=snr, strokes=10_000 if quick else 600_000) for snr in (3, 100)),
            partial(residual, name="LAB", modes=LAB, strokes=strokes),
            partial(residual, name="SKY", modes=SKY, strokes=strokes),
            *(partial(long_delay, delay=delay, strokes=strokes) for delay in (4, 8)),
            partial(faint_drift, strokes=20_000 if quick else 60_000),
            partial(measured_vibration, shared=shared, strokes=strokes),
            *(
                partial(measured_line, shared=shared, metrology=metrology, strokes=strokes)
                for metrology in (True, False)
            ),
            *(partial(recovery, event=event, trials=trials) for event in ("darkness", "step")),
            partial(cosmic_ray, trials=trials),
        ]
        for case in cases:
            row = case(bench, seed=seed)
            yield row._replace(case=f"{channels} channels: {row.case}")
    yield from stress.rows(quick, seed)
    yield from arrays.rows(quick, seed)


def acquisition(bench: Bench, snr: float, runs: int, seed: int) -> Row:
    times_s, wrong, flux_e = [], 0, bench.flux(snr)
    for index, start_nm in enumerate(seeded(seed).uniform(-40_000, 40_000, runs).tolist()):
        run = bench.run(5300, locked_for=300, flux_e=flux_e, start_nm=start_nm, modes=LAB, seed=1000 * seed + index)
        wrong += bool((run.tracking & ~run.central).any())
        times_s.append(np.argmax(run.central) / 1000 if run.central.any() else np.inf)
    found = sum(time_s <= 5 for time_s in times_s)
    return Row(
        f"start within ±40 µm, LAB, SNR {snr:g}",
        f"{found} of {runs} within 5 s (median {np.median(times_s):.2f} s, longest {max(times_s):.2f} s); "
        f"{wrong} on another fringe",
        "99%; none on another",
        found >= 0.99 * runs and not wrong,
    )


def no_fringe(bench: Bench, snr: float, strokes: int, seed: int) -> Row:
    run = bench.run(strokes, flux_e=bench.flux(snr), visibility=0.0, seed=seed)
    alarms = sum(change.state == "verifying" for change in run.tracker.take_changes())
    return Row(
        f"{strokes / 1000:g} s of light with no fringe, flux of SNR {snr:g}",
        f"{run.tracking.sum()} strokes tracking; {alarms} false alarms verified",
        "never tracking",
        not run.tracking.any(),
    )


def residual(bench: Bench, name: str, modes: list[list[float]], strokes: int, seed: int) -> Row:
    run = bench.run(_LEARNING + strokes, flux_e=bench.flux(10), modes=modes, seed=seed)
    limit, ours = kalman_limit_nm(modes, 0.1 / MIDDLE_K), rms(run.opd_nm[_LEARNING:])
    integrator = best_integrator_nm(run.external_nm, 0.1 / MIDDLE_K, _LEARNING)
    return Row(
        f"{name}, SNR 10, after 15 s",
        f"{ours:.1f} nm = {ours / limit:.2f} × the Kalman limit (best integrator {integrator / limit:.1f} ×)",
        "≤ 1.15 ×",
        ours <= 1.15 * limit,
    )


def long_delay(bench: Bench, delay: int, strokes: int, seed: int) -> Row:
    changes = {"control": {"delay_strokes": delay}}
    run = bench.run(_LEARNING + strokes, changes, flux_e=bench.flux(10), modes=LAB, metrology=False, seed=seed)
    limit, ours = kalman_limit_nm(LAB, 0.1 / MIDDLE_K, delay), rms(run.opd_nm[_LEARNING:])
    return Row(
        f"LAB at a delay of {delay} strokes, no metrology, SNR 10",
        f"{ours:.1f} nm = {ours / limit:.2f} × the Kalman limit at that delay",
        "≤ 1.2 ×",
        ours <= 1.2 * limit,
    )


def faint_drift(bench: Bench, strokes: int, seed: int) -> Row:
    """Counted from the moment of lock, so that it includes the learning."""
    run = bench.run(strokes + 20_000, locked_for=strokes, flux_e=bench.flux(1), modes=DRIFT, seed=seed)
    first = int(np.argmax(run.tracking))
    held = bool(run.central[first:].all())
    ratio = rms(run.opd_nm[first:]) / kalman_limit_nm(DRIFT, 1 / MIDDLE_K)
    return Row(
        f"DRIFT, SNR 1, {strokes / 1000:g} s",
        f"{'held' if held else 'LOST'} from {first / 1000:.1f} s; {ratio:.2f} × the Kalman limit",
        "held; ≤ 1.25 ×",
        held and ratio <= 1.25,
    )


def _against_integrator(case: str, run: Run, integrator_nm: float, more: str = "") -> Row:
    ours = rms(run.opd_nm[_LEARNING:])
    return Row(case, f"{ours:.1f} nm; best integrator {integrator_nm:.1f} nm{more}", "better", ours < integrator_nm)


def measured_vibration(bench: Bench, shared: Path | None, strokes: int, seed: int) -> Row:
    case = "VLTI vibration of 150 nm rms, SNR 10"
    if shared is None:
        return not_run(case)
    spectrum = str(shared.absolute() / "data/vlti/gravity-opd-spectrum.npy")
    run = bench.run(
        _LEARNING + strokes, flux_e=bench.flux(10), modes=[], spectrum=spectrum, spectrum_nm=150.0, seed=seed
    )
    return _against_integrator(case, run, best_integrator_nm(run.external_nm, 0.1 / MIDDLE_K, _LEARNING))


def measured_line(bench: Bench, shared: Path | None, metrology: bool, strokes: int, seed: int) -> Row:
    """The integrator here is the one on a pure delay of three strokes, the nearest to this line's."""
    case = f"LAB on the VLTI delay line, {'with' if metrology else 'no'} metrology, SNR 10"
    if shared is None:
        return not_run(case)
    run = bench.run(
        _LEARNING + strokes,
        flux_e=bench.flux(10),
        modes=LAB,
        response=measured_line_response(shared),
        metrology=metrology,
        seed=seed,
    )
    delay = run.tracker.status()["measured_delay_strokes"]
    return _against_integrator(
        case,
        run,
        best_integrator_nm(run.external_nm, 0.1 / MIDDLE_K, _LEARNING, 3),
        f"; measured delay {delay:.2f} strokes" if delay else "",
    )


def recovery(bench: Bench, event: str, trials: int, seed: int) -> Row:
    """Counted from the step, or from the light's return, to the last stroke off the central fringe."""
    times_ms, at = [], 2000
    for trial in range(trials):
        scene: dict[str, Any] = (
            {"dropouts": [[(at - 150) / 1000, 0.15]]}
            if event == "darkness"
            else {"steps": [[at / 1000, (-1) ** trial * WAVELENGTH_NM]]}
        )
        run = bench.run(at + 600, flux_e=bench.flux(10), modes=LAB, seed=1000 * seed + trial, **scene)
        times_ms.append(int(np.flatnonzero(~run.central[at:]).max(initial=-1)) + 1)
    return Row(
        "150 ms of darkness, LAB, SNR 10" if event == "darkness" else "a step of one wavelength, LAB, SNR 10",
        f"back within {max(times_ms)} ms in all of {trials}",
        "≤ 250 ms",
        max(times_ms) <= 250,
    )


def cosmic_ray(bench: Bench, trials: int, seed: int, at: int = 3000) -> Row:
    """The kick is the difference that a hit in stroke `at` makes to an otherwise identical run."""
    rng = seeded(seed)
    scene: dict[str, Any] = {"flux_e": bench.flux(10), "modes": LAB, "seed": seed}
    clean = bench.run(at + 100, **scene)
    kicks, held = [], True
    for electrons in np.geomspace(30, 30_000, trials):

        def hit(exposure: Exposure, _tracker: object, electrons: float = electrons) -> Exposure:
            if exposure.stroke == at:
                exposure.counts.flat[rng.integers(exposure.counts.size)] += electrons
            return exposure

        run = bench.run(at + 100, alter=hit, **scene)
        # Poisson draws part ways once the runs differ, so compare only until the first has acted.
        kicks.append(np.abs(run.setpoint_nm - clean.setpoint_nm)[at : at + 2].max())
        held &= bool(run.tracking[at:].all() and np.abs(run.opd_nm[at:]).max() < OFF_FRINGE_NM)
    ratio = max(kicks) / rms(clean.opd_nm[at // 2 :])
    return Row(
        "a cosmic-ray hit of 30 to 30,000 e⁻, LAB, SNR 10",
        f"lock {'held' if held else 'LOST'}; largest kick of {trials}: {ratio:.2f} × the residual",
        "held; ≤ 3 ×",
        held and ratio <= 3,
    )

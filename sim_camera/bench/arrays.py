"""Arrays of telescopes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sim_camera.bench.bounds import MIDDLE_K, kalman_limit_nm
from sim_camera.bench.lockstep import Bench, Run, rms
from sim_camera.bench.report import Row
from sim_camera.processes import Sections
from sim_camera.scene import LAB, Star
from sim_camera.seeds import seeded
from sim_camera.star import coherence, projected_m
from tracker.arrays import Floats

NAMES = "ABCDEFGH"
STATIONS: Sections = {"site": {"stations_m": {"A": [0, 0, 0], "B": [7, 9, 0], "C": [16, 12, 0], "D": [25, -3, 0]}}}
BINARY = {"companion": 0.4, "companion_mas": [4.0, -2.5]}
_SLICES = 16  # of each channel


def array(telescopes: int = 4, *configs: Sections) -> Bench:
    return Bench({"array": {"telescopes": list(NAMES[:telescopes])}, "instrument": {"channels": 8}}, *configs)


def scattered(bench: Bench, apart_nm: float, seed: int) -> dict[str, dict[str, Any]]:
    rng = seeded(seed)
    return {name: {"start_nm": rng.uniform(-apart_nm, apart_nm)} for name in bench.settings.config.telescope_names}


def rows(quick: bool, seed: int) -> Iterator[Row]:
    bench, strokes = array(4, STATIONS), 3000 if quick else 10_000
    yield acquisition(bench, 3 if quick else 20, seed)
    yield residual(bench, strokes, seed)
    yield bootstrapping(bench, strokes, seed)
    for name in NAMES[: 1 if quick else 4]:
        yield one_goes_dark(bench, name, seed)
    for snr in (15, 2.5):
        yield binary(bench, snr, 2 * strokes, seed)


def acquisition(bench: Bench, runs: int, seed: int) -> Row:
    times_s, wrong = [], 0
    for own in range(1000 * seed, 1000 * seed + runs):
        run = bench.run(
            5300, locked_for=300, flux_e=bench.flux(3), modes=LAB, telescopes=scattered(bench, 15_000, own), seed=own
        )
        times_s.append(np.argmax(run.central) / 1000 if run.central.any() else np.inf)
        wrong += bool((run.tracking & ~run.central).any())
    return Row(
        f"{run.states.shape[1]} telescopes within ±15 µm, LAB, SNR 3",
        f"all central after {np.median(times_s):.2f} s (median of {runs}), at most {max(times_s):.2f} s; "
        f"{wrong} on another fringe",
        "≤ 5 s; none on another",
        max(times_s) <= 5 and not wrong,
    )


def residual(bench: Bench, strokes: int, seed: int) -> Row:
    run = bench.run(12_000 + strokes, flux_e=bench.flux(3), modes=LAB, seed=seed)
    ours, noise_nm = rms(run.opd_nm[-strokes:]), 1 / (3 * MIDDLE_K)
    limit, alone = (2**0.5 * kalman_limit_nm(LAB, noise_nm / count**0.5) for count in (run.states.shape[1], 2))
    return Row(
        "… their residual after 12 s",
        f"{ours:.1f} nm = {ours / limit:.2f} × the array's limit, where a baseline alone could reach {alone:.1f} nm",
        "≤ 1.2 ×",
        ours <= 1.2 * limit,
    )


def bootstrapping(bench: Bench, strokes: int, seed: int) -> Row:
    scene: dict[str, Any] = {"visibilities": [0.9, 0, 0, 0.9, 0, 0.9], "telescopes": scattered(bench, 15_000, seed)}
    run = bench.run(5000 + strokes, flux_e=bench.flux(10), modes=LAB, seed=seed, **scene)
    worst = max(map(rms, run.opd_nm[-strokes:].T))
    return Row("only AB, BC and CD show a fringe, SNR 10", f"worst baseline {worst:.1f} nm", "< 25 nm", worst < 25)


def one_goes_dark(bench: Bench, name: str, seed: int) -> Row:
    dark = {name: {"dropouts": [[6.0, 2.0]], "steps": [[7.0, 8000.0]]}}
    run, index = bench.run(9500, flux_e=bench.flux(10), modes=LAB, telescopes=dark, seed=seed), NAMES.index(name)
    others = run.opd_nm[:, [index not in pair for pair in bench.settings.config.pairs]]
    ratio, back_ms = rms(others[6000:9000]) / rms(others[4000:6000]), np.flatnonzero(~run.central).max() - 7999
    stayed = (np.delete(run.states[4000:], index, axis=1) == "tracking").all()
    return Row(
        f"{name} dark for 2 s, and back 8 µm away, SNR 10",
        f"the others {'stay' if stayed else 'DO NOT stay'} at {ratio:.2f} × their residual; "
        f"it is back after {back_ms} ms",
        "≤ 1.3 ×; ≤ 1 s",
        stayed and ratio <= 1.3 and 0 < back_ms <= 1000,
    )


def closure_pulls(bench: Bench, run: Run, star: Star) -> tuple[Floats, Floats]:
    """The error of each unflagged closure phase after the first two windows, over its sigma; and that sigma."""
    config, (short_nm, long_nm) = bench.settings.config, bench.settings.config.instrument.band_nm
    edges = np.linspace(2 * np.pi / short_nm, 2 * np.pi / long_nm, _SLICES * config.instrument.channels + 1)
    k, places_m = ((edges[1:] + edges[:-1]) / 2).reshape(-1, _SLICES), projected_m(bench.settings, 0)
    pulls, sigmas = [], []
    for message in run.closures()[2:]:
        # A channel's phase is that of its mean visibility, which depends a little on where the fringe is held.
        held_nm = run.opd_nm[message["first_stroke"] :][: config.average.strokes].mean(axis=0)
        means = [(coherence(star, uv, k) * np.exp(1j * k * d)).mean(1) for uv, d in zip(places_m, held_nm, strict=True)]
        truth = dict(zip(config.baseline_names, means, strict=True))
        for (a, b, c), phase, sigma, flags in zip(
            *(message[key] for key in ("triangles", "phase_rad", "phase_sigma_rad", "flags")), strict=True
        ):
            if not flags:
                product = truth[f"{a}-{b}"] * truth[f"{b}-{c}"] * truth[f"{a}-{c}"].conj()
                pulls.append(np.angle(np.exp(1j * np.array(phase)) / product) / sigma)
                sigmas.append(sigma)
    return np.ravel(pulls), np.ravel(sigmas)


def binary(bench: Bench, snr: float, strokes: int, seed: int) -> Row:
    run = bench.run(2000 + strokes, flux_e=bench.flux(snr), modes=LAB, star=BINARY, seed=seed)
    pulls, sigmas = closure_pulls(bench, run, Star.model_validate(BINARY))
    pull, tracking = rms(pulls), run.tracking[2000:].mean()
    return Row(
        f"a binary star, at the flux of SNR {snr:g}",
        f"{np.size(pulls)} closure phases err by {pull:.2f} × their sigma of {np.median(sigmas):.3f} rad; "
        f"tracking {tracking:.1%}; warnings {sorted(run.ever_warned())}",
        "≤ 1.15 ×; none",
        pull <= 1.15 and not run.ever_warned(),
    )

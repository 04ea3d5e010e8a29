"""Resolved stars and unequal air: the lock must stay put, and move only when the air has carried it far."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sim_camera.bench.arrays import STATIONS, closure_pulls
from sim_camera.bench.lockstep import Bench, Run, rms
from sim_camera.bench.report import Row
from sim_camera.processes import Sections
from sim_camera.scene import LAB, Star
from sim_camera.seeds import seeded

BANDS: dict[str, Sections] = {
    "visible": {"instrument": {"channels": 16}},
    "H": {"instrument": {"band_nm": [1500, 1800], "channels": 5}, "modulation": {"kind": "static", "bins": 4}},
    "K": {"instrument": {"band_nm": [2000, 2400], "channels": 5}, "modulation": {"kind": "static", "bins": 4}},
}
ONE_BASELINE: Sections = {"site": {"stations_m": {"A": [0, 0, 0], "B": [25, 0, 0]}}}
WINDOW, SETTLED = 250, 3000  # strokes
_NULL_MAS = 1.2197e-9 / 25 * 648e6 / np.pi  # of a disc, for each nm of the wavelength of its first null


@cache
def observatory(band: str, telescopes: int = 1) -> Bench:
    """One telescope stands for one baseline, with no [array]."""
    array = {"array": {"telescopes": list("ABCD"[:telescopes])}} | STATIONS if telescopes > 1 else ONE_BASELINE
    return Bench(BANDS[band], array, {"source": {"resolved": True}, "average": {"strokes": WINDOW}})


def fringe_nm(bench: Bench) -> float:
    return 2 * np.pi / bench.light.middle_k


def disc(null_nm: float) -> dict[str, Any]:
    return {"diameter_mas": _NULL_MAS * null_nm}


def random_binary(rng: np.random.Generator) -> dict[str, Any]:
    return {"companion": rng.uniform(0.2, 0.9), "companion_mas": rng.uniform(-35, 35, 2).tolist()}


class Held(NamedTuple):
    """How a star was held, once the lock had settled."""

    tracking: float  # share of the strokes
    clean: float  # and of the windows
    sliding_nm: float  # the range of the true OPD's means over 500 strokes, on the worst baseline
    apart_nm: float  # the largest OPD of an unflagged average
    warnings: set[str]  # ever

    @classmethod
    def of(cls, run: Run) -> "Held":
        settled = [average for average in run.averages() if average["first_stroke"] >= SETTLED]
        opds_nm = [abs(average["opd_nm"]) for average in settled if not average["flags"]]
        means_nm = run.opd_nm[SETTLED:].reshape((len(run.opd_nm) - SETTLED) // 500, 500, -1).mean(axis=1)
        sliding_nm, apart_nm = float(np.ptp(means_nm, axis=0).max()), max(opds_nm, default=np.inf)
        return cls(run.tracking[SETTLED:].mean(), len(opds_nm) / len(settled), sliding_nm, apart_nm, run.ever_warned())


def _row(name: str, bench: Bench, helds: list[Held]) -> Row:
    tracking, clean = min(held.tracking for held in helds), min(held.clean for held in helds)
    sliding_nm, apart_nm = max(held.sliding_nm for held in helds), max(held.apart_nm for held in helds)
    warnings, alone = sorted(set().union(*(held.warnings for held in helds))), not bench.settings.config.is_array
    steady = sliding_nm < fringe_nm(bench) / 10 and (apart_nm < fringe_nm(bench) / 4 or not alone)
    return Row(
        name,
        f"at worst tracking {tracking:.1%}, {clean:.1%} of windows unflagged, sliding {sliding_nm:.0f} nm"
        + f", averages within {apart_nm:.0f} nm of the lock" * alone
        + f"; warnings {warnings}",
        "> 99%, > 90%, < λ/10" + ", < λ/4" * alone + "; none",
        bool(tracking > 0.99 and clean > 0.9 and steady and not warnings),
    )


def nulls(band: str, nulls_nm: list[int], snr: float, strokes: int, seed: int) -> Row:
    bench = observatory(band)
    scene: dict[str, Any] = {"flux_e": bench.flux(snr), "modes": LAB, "start_nm": 4000.0}
    runs = (bench.run(strokes, star=disc(null_nm), seed=seed + n, **scene) for n, null_nm in enumerate(nulls_nm))
    name = f"{len(nulls_nm)} discs with a null from {nulls_nm[0]:g} to {nulls_nm[-1]:g} nm, at the flux of SNR {snr:g}"
    return _row(name, bench, list(map(Held.of, runs)))


def binaries(band: str, count: int, strokes: int, seed: int) -> Iterator[Row]:
    bench, rng, helds, pulls = observatory(band, 4), seeded(seed), [], []
    for n in range(count):
        star = random_binary(rng)
        run = bench.run(strokes, flux_e=bench.flux(20), modes=LAB, atmosphere_nm=2000.0, star=star, seed=seed + n)
        helds.append(Held.of(run))
        pulls.append(closure_pulls(bench, run, Star(**star))[0])
    yield _row(f"{count} close binaries on four telescopes, {band} band", bench, helds)
    pull, worst = rms(np.concatenate(pulls)), max(map(rms, pulls))
    measured = f"{pull:.2f} × their sigma, and {worst:.2f} × on the worst star"
    yield Row("… errors of their closure phases", measured, "≤ 1.15 ×", pull <= 1.15)


def moves(run: Run) -> list[int]:
    """The strokes at which the tracker says that it moved by a whole fringe."""
    return [change.stroke for change in run.tracker.acquisition.changes if change.reason == "fringe_recentred"]


def sliding_air(band: str, telescopes: int, snr: float, strokes: int, seed: int) -> Row:
    bench = observatory(band, telescopes)
    air = {"slide_nm_s": 3 * fringe_nm(bench) / strokes * 1000}
    scene: dict[str, Any] = {"telescopes": {"B": air}} if telescopes > 1 else air
    run = bench.run(strokes, flux_e=bench.flux(snr), modes=LAB, seed=seed, **scene)
    held, fringes = run.tracking[1000:].mean(), np.abs(run.opd_nm[1000:]).max() / fringe_nm(bench)
    return Row(
        f"air slides by three fringes in {strokes / 1000:g} s: {band} band, {telescopes} moving, SNR {snr:g}",
        f"{len(moves(run))} moves; tracking {held:.1%}, within {fringes:.2f} fringes of the envelope; "
        f"warnings {sorted(run.ever_warned())}",
        "3; 100%, < 1.25; none",
        bool(len(moves(run)) == 3 and held == 1 and fringes < 1.25 and not run.ever_warned()),
    )


def rows(quick: bool, seed: int) -> Iterator[Row]:
    strokes, few = 5000 if quick else 10_000, slice(None, None, 4 if quick else 1)
    yield nulls("visible", list(range(520, 801, 20))[few], 40, strokes, seed)
    yield nulls("H", list(range(1500, 1801, 50))[few], 150, strokes, seed)
    for band in ("K", "H"):
        yield from binaries(band, 3 if quick else 20, strokes, seed)
    for band, telescopes in (("visible", 1), ("H", 1), ("K", 1), ("K", 4)):
        yield sliding_air(band, telescopes, 10, 20_000, seed)
    yield sliding_air("K", 1, 3, 60_000, seed)  # a faint star's slide is learned more slowly

"""Faults of random kind, size, onset and instrument: how many end silently wrong."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sim_camera.bench.lockstep import OFF_FRINGE_NM, Bench, Run
from sim_camera.bench.report import Row
from sim_camera.faults import KINDS
from sim_camera.processes import Sections
from sim_camera.scene import DRIFT, LAB, ORDINARY_LINE, SKY
from sim_camera.seeds import seeded
from tracker.arrays import Floats

WINDOW = 250
_LYING_STROKES = 100  # that may pass before a fault is noticed
_WRONG_SIGMAS, _WRONG_NM = 5.0, 3.0
_AFTER_ONSET = 1500  # strokes
# Sizes are drawn evenly in the logarithm.
_SIZES = {
    "frozen_picture": (1, 16),
    "late_pictures": (1, 5),
    "bin_slip": (1, 5),
    "counter_glitch": (1, 40),
    "lost_frames": (0.01, 0.5),
    "lost_corrections": (0.01, 1),
    "pickup": (0.05, 5),
    "laser_leak": (0.5, 30),
    "flickering_pixel": (5, 1000),
    "metrology_jump": (10, 10_000),
    "metrology_drift": (5, 2000),
    "metrology_noise": (5, 1000),
    "metrology_late": (1, 5),
}
_GAIN_ERRORS = (0.002, 0.3)
_LEAST_SCALE_ERROR = 0.025
TOLERANCE: Sections = {"control": {"metrology_tolerance_nm": 3.0}}  # which only an ideal line can keep to
_WHOLE = ("frozen_picture", "late_pictures", "bin_slip", "counter_glitch", "metrology_late")


class Outcome(NamedTuple):
    lying: int  # strokes `tracking` off the central fringe
    error_nm: float  # of the worst average that has no flags, and is wrong
    tracking: float  # share of the last 500 strokes
    warnings: list[str]
    flags: list[str]

    @property
    def silently_wrong(self) -> bool:
        return self.error_nm > 0 or (self.lying > _LYING_STROKES and not self.warnings)


def _spans(run: Run, averages: list[dict[str, Any]]) -> list[tuple[int, int]]:
    """Where each window lies in the run, whatever the camera's counter did."""
    firsts = [-1]
    for average in averages:
        after = firsts[-1] + 1
        # A window that begins at a wrap, or at a corrupt number, is named for a number that never came.
        named = np.flatnonzero(run.number[after:] == average["first_stroke"])
        firsts.append(after + int(named[0]) if len(named) else firsts[-1] + WINDOW)
    return [(first, min(first + WINDOW, end)) for first, end in pairwise([*firsts[1:], len(run.state)])]


def silent_error_nm(average: dict[str, Any], paths_nm: list[Floats]) -> float:
    """Its delay's error, or 0 if it is right for one of these paths. Each is the truth in the strokes that tracked."""
    if not (tracked := len(paths_nm[0])):
        return math.inf
    # Each tracked stroke that was not averaged may have been any of them.
    slack_nm = abs(tracked - average["strokes"]) / average["strokes"] * np.ptp(paths_nm[0])
    error_nm = min(abs(average["delay_nm"] - float(path_nm.mean())) for path_nm in paths_nm)
    return error_nm if error_nm > max(_WRONG_SIGMAS * average["opd_sigma_nm"], _WRONG_NM) + slack_nm else 0.0


def outcome(run: Run, skew: int = 0) -> Outcome:
    """`skew` is how many strokes old the pictures may be, and with them the path that they measured."""
    errors, flags, averages = [0.0], set(), run.averages()
    for average, (first, end) in zip(averages, _spans(run, averages), strict=True):
        flags |= set(average["flags"])
        if average["flags"]:
            continue
        used = first + np.flatnonzero(run.tracking[first:end])
        errors.append(silent_error_nm(average, [run.external_nm[np.maximum(used - age, 0)] for age in range(skew + 1)]))
    lying = int((run.tracking & (np.abs(run.opd_nm) > OFF_FRINGE_NM)).sum())
    return Outcome(lying, max(errors), float(run.tracking[-500:].mean()), sorted(run.warnings()), sorted(flags))


@cache
def _bench(channels: int, kind: str, read_noise_e: float) -> Bench:
    return Bench(
        {
            "instrument": {"channels": channels},
            "modulation": {"kind": kind},
            "detector": {"read_noise_e": read_noise_e},
            "average": {"strokes": WINDOW},
        }
    )


def needs_tolerance(fault: dict[str, Any]) -> bool:
    """Whether the fringe cannot contradict it: a drift, a zero that was always wrong, or a slight error of scale."""
    kind, size = fault["kind"], fault.get("size", KINDS[fault["kind"]][0])
    slight = kind == "metrology_gain" and abs(size - 1) < _LEAST_SCALE_ERROR
    return slight or kind == "metrology_drift" or (kind == "metrology_jump" and not fault["start_s"])


def trial(seed: int) -> tuple[dict[str, Any], Outcome]:
    """What was drawn, and how it ended."""
    rng = seeded(seed)

    def spread(low: float, high: float) -> float:
        return float(low * (high / low) ** rng.random())

    kind, channels = list(KINDS)[seed % len(KINDS)], int(rng.choice([4, 8, 16, 80]))
    onset = 0 if rng.random() < 0.25 else int(rng.integers(800, 1800))
    fault: dict[str, Any] = {"kind": kind, "start_s": onset / 1000, "channel": int(rng.integers(channels))}
    fault["hz"] = float(rng.choice([1000, 2000, 1000 + rng.uniform(-100, 100), rng.uniform(50, 4000)]))
    if kind in _SIZES:
        fault["size"] = int(spread(*_SIZES[kind])) if kind in _WHOLE else spread(*_SIZES[kind])
    elif kind.endswith("_gain"):
        fault["size"] = 1 + float(rng.choice([-1, 1])) * spread(*_GAIN_ERRORS)
    bench, snr = _bench(channels, str(rng.choice(["ramp", "step"])), float(rng.choice([0.3, 1, 3]))), spread(4, 100)
    scene: dict[str, Any] = {
        "modes": [DRIFT, LAB, SKY][rng.integers(3)],
        "start_nm": float(rng.uniform(-5000, 5000)),
        # A line that errs and has no metrology is a true OPD, as far as anyone can tell.
        "metrology": kind.startswith(("metrology", "line")) or bool(rng.random() < 0.7),
    }
    changes = TOLERANCE if needs_tolerance(fault) else None
    ordinary = scene["metrology"] and not changes and bool(rng.random() < 0.5)
    strokes, line = onset + _AFTER_ONSET + 1000 * (onset == 0), ORDINARY_LINE if ordinary else {}
    run = bench.run(strokes, changes, flux_e=bench.flux(snr), faults=[fault], seed=seed, **scene, **line)
    drawn = {**fault, **scene, "channels": channels, "snr": snr, "modes": len(scene["modes"]), "ordinary": ordinary}
    return drawn, outcome(run, fault["size"] if kind == "late_pictures" else 0)


def rows(count: int, seed: int) -> Iterator[Row]:
    tallies: dict[str, Counter[str]] = {kind: Counter() for kind in KINDS}
    for number in range(seed * 10**6, seed * 10**6 + count):
        drawn, end = trial(number)
        said = bool(end.warnings or set(end.flags) - {"no_fringe", "not_tracking"})
        tallies[drawn["kind"]].update(
            runs=1, said=int(said), tracking=int(end.tracking > 0.8), wrong=int(end.silently_wrong)
        )
        if end.silently_wrong:
            yield Row(f"trial {number}: {drawn}", f"{end}")
    for kind, tally in tallies.items():
        yield Row(
            kind,
            f"{tally['runs']} runs: {tally['said']} said so, {tally['tracking']} ended tracking, "
            f"{tally['wrong']} wrong",
        )
    wrong = sum(tally["wrong"] for tally in tallies.values())
    yield Row(f"{count:,} random faults", f"{wrong} ended silently wrong", "none", not wrong)


def false_alarms(strokes: int, seed: int) -> Iterator[Row]:
    for channels, snr, modes in ((80, 1, DRIFT), (4, 3, LAB), (16, 30, SKY), (4, 300, LAB)):
        bench = _bench(channels, "ramp", 1.0)
        run = bench.run(strokes, flux_e=bench.flux(snr), modes=modes, seed=seed)
        averages = run.averages()[int(np.argmax(run.tracking)) // WINDOW + 1 :]
        flagged = Counter(flag for average in averages for flag in average["flags"])
        doubted = sum(bool(average["flags"]) for average in averages)
        yield Row(
            f"a sound instrument for {strokes / 1000:g} s: {channels} channels at SNR {snr}",
            f"warnings {sorted(run.ever_warned())}; {doubted} of {len(averages)} windows flagged {dict(flagged)}",
            "none; under 1 in 1,000",
            not run.ever_warned() and doubted < 1e-3 * len(averages),
        )


def scale_errors(runs: int, seed: int) -> Iterator[Row]:
    """How small an error of the metrology's scale is noticed behind an ordinary line."""
    bench, seeds = _bench(8, "ramp", 1.0), range(seed * runs, (seed + 1) * runs)
    for snr, error in ((30, 0.0), (30, 0.015), (30, 0.02), (30, 0.03), (10, 0.03), (10, 0.05), (3, 0.2)):
        scene: dict[str, Any] = {"faults": [{"kind": "metrology_gain", "size": 1 + error}], **ORDINARY_LINE}
        done = (bench.run(10_000, flux_e=bench.flux(snr), modes=LAB, seed=own, **scene) for own in seeds)
        named = sum("metrology_scale" in run.ever_warned() for run in done)
        yield Row(f"a reading that is {error:.1%} too long, at SNR {snr}", f"named in {named} of {runs} runs")

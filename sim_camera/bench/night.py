"""An ordinary night with nothing broken: how much of it is tracked, unflagged and right."""

import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from typing import Any

import numpy as np

from sim_camera.bench.faults import silent_error_nm
from sim_camera.bench.lockstep import as_stroke
from sim_camera.bench.report import Row
from sim_camera.bench.stars import WINDOW, disc, observatory, random_binary
from sim_camera.bench.truth import Fringes
from sim_camera.faults import Fault
from sim_camera.scene import LAB, ORDINARY_LINE, Scene, Star
from sim_camera.seeds import seeded
from sim_camera.testbed import Testbed
from tracker.acquisition.inspector import Panel
from tracker.acquisition.states import Reason, State
from tracker.arrays import Integers

MISHAPS = ("cloud", "beam", "slew", "offload", "lost_frames", "lost_corrections")
_WEATHER: dict[str, Any] = {"modes": LAB, "atmosphere_nm": 5000.0, "speckle": 0.2, "vapour_nm": 350.0, "vapour_s": 10.0}
_AIR_M, _SLIDE_NM_S = 20.0, 15.0  # the most in one arm, either way
_NULLS_NM = (1800.0, 5000.0)  # the wavelength of a disc's first null, on 25 m
# Resolved stars are bright: the weakest baseline gets at least the signal that this visibility would give.
_LEAST_VISIBILITY, _MADE_UP_VISIBILITY = 0.05, 0.5
_SNR, _BRIGHTNESS = 20.0, (0.5, 4.0)  # of the first star; and the others' flux over its own
_APART_STROKES, _OVERLAP_STROKES = (3000, 12_000), 300  # between two groups of mishaps, and within one
_OUTAGE_STROKES = (3, 2000)
_SLEW_NM, _OFFLOAD_NM, _OFFLOAD_STROKES = 6000.0, 1500.0, 20  # the worst pointing; an offload's rms, and its length
_GRACE_STROKES = 500  # after a mishap, before time is fair again
_HELD_STROKES = 100  # on the central fringe without a break, to count as back
_KEPT_STROKES = 4096  # of the truth: a window may be finished only after an outage
_POLL_STROKES = 50  # between two readings of the warnings


@dataclass
class Tally:
    mishaps: int = 0
    resolved: int = 0  # stars
    moves: int = 0  # by a whole fringe
    fair: int = 0  # strokes
    tracked: int = 0  # of those, with every telescope `tracking` near the middle of the envelope
    windows: int = 0  # wholly in fair time, of all the baselines
    good: int = 0  # of those, the unflagged and right ones
    wrong: list[str] = field(default_factory=list)  # each unflagged wrong window, at any time
    longest: int = 0  # strokes from the end of a mishap until the lock was back
    flags: Counter[str] = field(default_factory=Counter)  # of the fair windows
    warnings: set[str] = field(default_factory=set)  # in fair time


class Night:
    def __init__(self, telescopes: int, seed: int) -> None:
        """One telescope stands for one baseline, with no [array]."""
        self._bench, self._rng = observatory("K", telescopes), seeded(seed, telescopes)
        airs = [
            {"air_m": self._rng.uniform(-_AIR_M, _AIR_M), "slide_nm_s": self._rng.uniform(-_SLIDE_NM_S, _SLIDE_NM_S)}
            for _ in range(telescopes)
        ]
        air: dict[str, Any] = {"telescopes": dict(zip("ABCD", airs, strict=False))} if telescopes > 1 else airs[0]
        self._scene = Scene(flux_e=self._bench.flux(_SNR), seed=seed, **_WEATHER, **ORDINARY_LINE, **air)
        self.testbed, self.tracker = (
            Testbed(self._bench.settings, self._scene, self._bench.light),
            self._bench.tracker(),
        )
        self._panel, self._arms = Panel(self.tracker.config), self.testbed.arms[-telescopes:]
        self._first, self._second = np.transpose(self.tracker.config.pairs)
        self._paths_nm, self._slides_nm = np.zeros((2, _KEPT_STROKES, len(self.testbed.arms)))
        self._fringes = self._fringes_of(Star())
        self._crests: dict[tuple[int, int], float] = {}  # of whole unflagged windows, by baseline and the next stroke
        self._tracking, self._lit = np.ones((2, *self._paths_nm.shape), bool)
        self._fair = np.zeros(_KEPT_STROKES, bool)
        self._jumped_nm = np.zeros(telescopes)
        self._due: dict[int, list[str]] = {}  # mishaps, by the stroke at which they begin
        self._offloads: list[tuple[int, float]] = []  # steps that are still to come, each for one telescope
        self._next = self._rng.integers(*_APART_STROKES)  # the next group's stroke
        self._well_from, self._held, self._back = 0, 0, True
        self.tally = Tally()

    def run(self, strokes: int) -> Tally:
        for _ in range(strokes):
            self._cause_mishaps(self.testbed.stroke)
            self._step(self.testbed.stroke)
        if not self._back:
            self.tally.longest = max(self.tally.longest, self.testbed.stroke - self._held - self._well_from)
        return self.tally

    def _cause_mishaps(self, now: int) -> None:
        rng = self._rng
        if now == self._next:
            self._next = now + rng.integers(*_APART_STROKES)
            for kind in rng.choice(MISHAPS, rng.integers(1, 3), replace=False):
                self._due.setdefault(now + int(rng.integers(_OVERLAP_STROKES)), []).append(str(kind))
        for kind in self._due.pop(now, ()):
            strokes = _OFFLOAD_STROKES if kind == "offload" else round(_log_uniform(rng, *_OUTAGE_STROKES))
            self._begin(kind, strokes, int(rng.integers(len(self._arms))))
            self._well_from, self._back = max(self._well_from, now + strokes), False
            self.tally.mishaps += 1
        if self._offloads:
            self._jump(*self._offloads.pop())

    def _begin(self, kind: str, strokes: int, who: int) -> None:
        rng = self._rng
        if kind == "offload":
            self._offloads += [(who, rng.normal(0, _OFFLOAD_NM) / strokes)] * strokes
        elif kind.startswith("lost"):
            self.testbed.inject(Fault(kind=kind, seconds=strokes / 1000))
        else:
            for arm in [self._arms[who]] if kind == "beam" else self.testbed.arms:
                arm.block(strokes)
        if kind == "slew":
            for t, pointing_nm in enumerate(rng.uniform(-_SLEW_NM, _SLEW_NM, len(self._arms))):
                self._jump(t, pointing_nm - self._jumped_nm[t])
            self._change_star()

    def _fringes_of(self, star: Star) -> Fringes:
        return Fringes(self._bench.settings, star, [arm.air_m for arm in self.testbed.arms])

    def _change_star(self) -> None:
        """To a point, a disc or a close binary."""
        rng, tracker = self._rng, self.tracker
        tracker.configure(tracker.config, new_target=True)
        self._judge_windows()
        self._crests.clear()
        while True:
            star = Star(**({}, disc(rng.uniform(*_NULLS_NM)), random_binary(rng))[rng.integers(3)])
            self._fringes = self._fringes_of(star)
            if (least := self._fringes.least_visibility) > _LEAST_VISIBILITY:
                break
        brightness = _log_uniform(rng, *_BRIGHTNESS) * max(_MADE_UP_VISIBILITY / least, 1.0) ** 2
        self.testbed.point_at(star, self._scene.flux_e * brightness)
        self.tally.resolved += star != Star()

    def _jump(self, t: int, by_nm: float) -> None:
        self._arms[t].jump(by_nm)
        self._jumped_nm[t] += by_nm

    def _step(self, now: int) -> None:
        tracker, tally, exposure, lines = self.tracker, self.tally, self.testbed.expose(), len(self._arms)
        row, tracking = now % _KEPT_STROKES, [False] * lines
        if not exposure.lost:
            tracker.step(as_stroke(exposure))
            self.testbed.obey(now, tracker.exchange.setpoints_nm[-lines:].tolist())
            tracking = [state == State.TRACKING for state in tracker.states]
        self._paths_nm[row, -lines:], self._tracking[row, -lines:] = exposure.external_nm, tracking
        self._slides_nm[row], self._lit[row] = exposure.slides_nm, exposure.fluxes
        central = all(tracking) and np.abs(exposure.opd_nm).max() < self._fringes.near_nm
        self._held = self._held + 1 if central and now >= self._well_from else 0
        if self._held == _HELD_STROKES and not self._back:
            self._back, tally.longest = True, max(tally.longest, now + 1 - self._held - self._well_from)
        fair = self._fair[row] = now >= self._well_from + _GRACE_STROKES
        tally.fair, tally.tracked = tally.fair + fair, tally.tracked + bool(fair and central)
        self._judge_windows()
        if now % _POLL_STROKES == 0:
            tally.moves += sum(change.reason == Reason.RECENTRED for change in tracker.take_changes())
            tally.warnings.update([*self._panel.warnings, *tracker.warnings()] if fair else ())

    def _judge_windows(self) -> None:
        for window in self.tracker.take_windows():
            self._judge(window.baseline, self._panel.finish(self.tracker.models, window)[0])

    def _error_nm(self, baseline: int, average: dict[str, Any], rows: Integers) -> float:
        """The delay counts from a crest near the envelope's middle, and from the same one as in the last window."""
        ends, fringes = [self._first[baseline], self._second[baseline]], self._fringes
        used = rows[self._tracking[rows][:, ends].all(axis=1)]
        paths_nm, slides_nm = (np.diff(truth[used][:, ends])[:, 0] for truth in (self._paths_nm, self._slides_nm))
        lit_nm = paths_nm[self._lit[used][:, ends].all(axis=1)]  # a lock rides through the start of a slew's darkness
        if not len(lit_nm):
            return math.inf
        guess_nm = self._crests.pop((baseline, average["first_stroke"]), lit_nm.mean() - average["delay_nm"])
        crest_nm = fringes.crest_nm(baseline, slides_nm.mean(), min(max(guess_nm, -fringes.near_nm), fringes.near_nm))
        if len(used) == WINDOW:
            self._crests[baseline, average["first_stroke"] + WINDOW] = crest_nm
        return abs(crest_nm) if abs(crest_nm) > fringes.near_nm else silent_error_nm(average, [paths_nm - crest_nm])

    def _judge(self, baseline: int, average: dict[str, Any]) -> None:
        tally, start = self.tally, average["first_stroke"]
        rows = np.arange(start, min(start + WINDOW, self.testbed.stroke)) % _KEPT_STROKES
        error_nm = 0.0 if average["flags"] else self._error_nm(baseline, average, rows)
        if error_nm:
            sigmas = error_nm / average["opd_sigma_nm"]
            tally.wrong.append(f"baseline {baseline} from stroke {start}: {error_nm:.1f} nm, {sigmas:.1f} σ")
        if self._fair[rows].all():
            tally.windows, tally.good = tally.windows + 1, tally.good + (not (average["flags"] or error_nm))
            tally.flags.update(average["flags"])


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _run(telescopes: int, strokes: int, seed: int) -> Tally:
    return Night(telescopes, seed).run(strokes)


def rows(minutes: float, seed: int) -> Iterator[Row]:
    names, strokes = {1: "one baseline", 4: "four telescopes"}, round(60_000 * minutes)
    with ProcessPoolExecutor(len(names), get_context("spawn")) as pool:
        runs = {name: pool.submit(_run, telescopes, strokes, seed) for telescopes, name in names.items()}
        for name, run in runs.items():
            yield from _rows(f"{name}, {minutes:g} minutes", run.result())


def _rows(name: str, tally: Tally) -> Iterator[Row]:
    tracked, good = tally.tracked / max(tally.fair, 1), tally.good / max(tally.windows, 1)
    yield Row(f"{name} with {tally.mishaps} mishaps: fair time tracked", f"{tracked:.3%}", "≥ 99%", tracked >= 0.99)
    measured = f"{good:.2%} of {tally.windows:,}; flags {dict(tally.flags.most_common())}"
    yield Row("… its windows that are unflagged and right", measured, "≥ 98%", good >= 0.98)
    yield Row("… unflagged wrong windows", "; ".join([str(len(tally.wrong)), *tally.wrong]), "none", not tally.wrong)
    yield Row("… resolved stars, and moves by a whole fringe", f"{tally.resolved}, and {tally.moves}")
    yield Row("… longest recovery", f"{tally.longest} strokes")
    yield Row("… warnings in fair time", ", ".join(sorted(tally.warnings)) or "none")

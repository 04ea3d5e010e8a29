"""An instrument in lockstep, to which anything may happen at any time, and the verdict on whether it comes back."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sim_camera.bench.arrays import NAMES
from sim_camera.bench.lockstep import Bench, as_stroke
from sim_camera.faults import Fault
from sim_camera.processes import Sections, merged
from sim_camera.scene import LAB, SKY, Scene
from sim_camera.testbed import Testbed
from tracker.acquisition.inspector import Panel
from tracker.acquisition.states import State
from tracker.acquisition.warnings import EVENT_STROKES
from tracker.config.settings import from_dict
from tracker.core.tracker import Tracker
from tracker.errors import InputError

# The promises, in strokes from when all is well: for the lock, and for the warnings after that.
BACK_STROKES, CLEAR_STROKES = 3000, 2000
_HELD_STROKES = 100  # on the central fringe without a break, to count as back
_POLL_STROKES = 50  # between two readings of the warnings
INSTRUMENTS: dict[str, Sections] = {
    "visible": {"instrument": {"channels": 8}},
    "K band": {"instrument": {"band_nm": [2000, 2400], "channels": 5}, "modulation": {"kind": "static", "bins": 4}},
}
WEATHERS: dict[str, dict[str, Any]] = {
    "laboratory": {"modes": LAB},
    "sky": {"modes": SKY},
    "speckle": {"modes": LAB, "atmosphere_nm": 1500.0, "speckle": 0.15},
}
RELOADS: dict[str, Sections] = {
    "nothing": {},
    "integrator": {"control": {"kind": "integrator"}},
    "forecasts": {"control": {"forecast_strokes": 8}},
    "tight limit": {"control": {"limit_nm": 4000}},
    "short range": {"search": {"range_nm": 3000}},
    "short windows": {"average": {"strokes": 100}},
}
# How far a path may have jumped in all. Two telescopes' jumps add, and so do two moments, within a range of 50 µm.
_MOST_JUMP_NM, _MOST_ARRAY_JUMP_NM = 18_000.0, 7000.0


class Setup(NamedTuple):
    telescopes: int  # 1 is one baseline, with no [array]
    instrument: str
    weather: str
    snr: float
    metrology: bool
    seed: int


@dataclass
class Verdict:
    back: int | None = None  # strokes until every telescope was tracking the central fringe for good
    cleared: int | None = None  # and from then until the warnings had gone
    left: list[str] = field(default_factory=list)  # the warnings that had not
    raised: set[str] = field(default_factory=set)  # at any time

    @property
    def holds(self) -> bool:
        return self.back is not None and self.cleared is not None


def _sections(telescopes: int, instrument: str) -> Sections:
    array = {"array": {"telescopes": list(NAMES[:telescopes])}} if telescopes > 1 else {}
    return merged(INSTRUMENTS[instrument], array, {"average": {"strokes": 250}})


@cache
def instrument(telescopes: int, name: str) -> Bench:
    return Bench(_sections(telescopes, name))


class Mishaps:
    """Each mishap begins now, and overlaps whatever is still going on. `who` is a telescope, or None for all."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._bench = setup, instrument(setup.telescopes, setup.instrument)
        self.sections = _sections(setup.telescopes, setup.instrument)
        scene = Scene(
            flux_e=self._bench.flux(setup.snr), metrology=setup.metrology, seed=setup.seed, **WEATHERS[setup.weather]
        )
        self.testbed, self.tracker = Testbed(self._bench.settings, scene, self._bench.light), self._bench.tracker()
        self._panel, self._arms = Panel(self.tracker.config), self.testbed.arms[-setup.telescopes :]
        self._most_jump_nm = _MOST_ARRAY_JUMP_NM if setup.telescopes > 1 else _MOST_JUMP_NM
        self._jumped_nm, self._paths_nm, self._setpoints_nm = np.zeros((3, setup.telescopes))
        self._common_nm = 0.0  # the lines' positions less the paths, when any were last in lock
        self._well_from = 0  # the stroke at which the last outage ends
        self._stuck_until = self._deaf_until = 0  # likewise for a stuck line; and for that or lost corrections
        self._starts_nm: dict[int, float] = {}  # of new searches, by telescope, until their fringes are in range
        self._central = False
        self._events: set[str] = set()  # the warnings of a single event that may rightly have been raised
        self.verdict = Verdict()

    def wait(self, strokes: int) -> None:
        for _ in range(strokes):
            self._step()

    def _step(self) -> None:
        tracker, exposure = self.tracker, self.testbed.expose()
        self._central, self._paths_nm = False, np.array(exposure.external_nm, ndmin=1)
        if exposure.lost:
            return
        tracker.step(as_stroke(exposure))
        self._setpoints_nm = tracker.exchange.setpoints_nm[-len(self._arms) :].copy()
        if not np.abs(self._setpoints_nm).max() <= tracker.config.control.limit_nm:
            raise AssertionError(f"wild setpoints: {self._setpoints_nm}")
        self.testbed.obey(exposure.stroke, self._setpoints_nm.tolist(), [f.tolist() for f in tracker.forecasts_nm])
        for window in tracker.take_windows():
            self._panel.finish(tracker.models, window)
        if self.testbed.stroke % _POLL_STROKES == 0:
            self.verdict.raised.update(self.warnings())
        if self._starts_nm:
            self._bring_in_range()
        tracking = np.array(tracker.states) == State.TRACKING
        if tracking.sum() > 1:
            self._common_nm = float((self._setpoints_nm - self._paths_nm)[tracking].mean())
        if tracking.all():
            offsets_nm = [line.servo.slewed_offset_nm for line in tracker.machine.lines]
            held_nm = [offsets_nm[second] - offsets_nm[first] for first, second in tracker.config.pairs]
            self._central = np.abs(np.subtract(exposure.opd_nm, held_nm)).max() < np.pi / self._bench.light.middle_k

    def warnings(self) -> set[str]:
        return {*self._panel.warnings, *self.tracker.warnings()}

    def _chosen(self, who: int | None) -> list[int]:
        return list(range(len(self._arms))) if who is None else [who % len(self._arms)]

    def _lasts(self, strokes: int) -> None:
        self._well_from = max(self._well_from, self.testbed.stroke + strokes)

    def darken(self, who: int | None, strokes: int) -> None:
        """One telescope's beam is blocked, or all are."""
        self._lasts(strokes)
        for arm in self.testbed.arms if who is None else [self.testbed.arms[who % len(self.testbed.arms)]]:
            arm.block(strokes)

    def fail(self, kind: str, strokes: int, who: int = 0, size: float | None = None) -> None:
        """One of the simulator's faults."""
        self._lasts(strokes)
        if kind == "line_stuck":
            self._stuck_until = max(self._stuck_until, self.testbed.stroke + strokes)
        if kind in ("line_stuck", "lost_corrections") and not self.setup.metrology:
            self._deaf_until = max(self._deaf_until, self.testbed.stroke + strokes)
            self._events.add("other_packet")  # the setpoints run on, and the fringe is back where they were not
        self.testbed.inject(Fault(kind=kind, seconds=strokes / 1000, telescope=who, size=size))

    def jump(self, who: int, share: float) -> None:
        """To that share of the furthest that keeps the fringes in range."""
        (t,) = self._chosen(who)
        self._arms[t].jump(share * self._most_jump_nm - self._jumped_nm[t])
        self._jumped_nm[t] = share * self._most_jump_nm
        self._events.add("other_packet")

    def command(self, name: str, who: int | None) -> None:
        """A refusal is no mishap."""
        chosen, was_open = self._chosen(who), [state == State.OPEN for state in self.tracker.states]
        telescope = NAMES[chosen[0]] if who is not None and self.setup.telescopes > 1 else None
        plan = {"strokes": 60, "centres_nm": [0.0] * len(self._arms), "range_nm": 2000.0, "step_nm": 500.0}
        with suppress(InputError):
            self.tracker.command(
                name, 400.0 if name == "offset" else None, plan | {"dwell": 4, "onward": False}, telescope
            )
            self._note_starts([t for t in chosen if name == "search" or (name == "close" and was_open[t])])

    def reload(self, changes: str, optics: bool) -> None:
        config = from_dict(merged(self.sections, RELOADS[changes])).config
        with suppress(InputError):
            self.tracker.configure(config, self._bench.models if optics else None)

    def restart(self) -> None:
        """The daemon, which starts from the metrology or else from its state file."""
        self.tracker = Tracker(self.tracker.config, self._bench.models, self._setpoints_nm.tolist())
        self._panel = Panel(self.tracker.config)
        if self.testbed.stroke < self._stuck_until:
            self._events.add("metrology_jump")  # a line may leap to a setpoint that this daemon never sent
        self._step()
        self._note_starts(self._chosen(None))

    def _note_starts(self, telescopes: list[int]) -> None:
        self._starts_nm |= {t: self.tracker.lines[t].servo.target_nm for t in telescopes}
        self._bring_in_range()

    def _bring_in_range(self) -> None:
        """Searches have begun anew from where their lines were sent, so the paths move as an offload would move them.

        With no metrology, a line that does not obey may be anywhere. So this waits until all of them do.
        """
        while self._starts_nm and self.testbed.stroke >= self._deaf_until:
            t, start_nm = self._starts_nm.popitem()
            last, state = self.tracker.telescopes[t].memory.last, self.tracker.states[t]
            if state == State.TRACKING:
                continue
            start_nm = start_nm if last.position_nm is None else last.position_nm  # it may have locked meanwhile
            away_nm = start_nm - self._paths_nm[t] - self._common_nm
            excess_nm = away_nm - np.clip(away_nm, -self._most_jump_nm, self._most_jump_nm)
            self._arms[t].jump(excess_nm)
            self._paths_nm[t] += excess_nm
            self._events.update(["other_packet"] if excess_nm else [])

    def recover(self) -> Verdict:
        """Let every outage end, restore the settings, close the loop, and judge."""
        verdict = self.verdict
        self.wait(max(self._well_from - self.testbed.stroke, 0))
        while self.tracker.sweep:
            self._step()
        self.reload("nothing", optics=False)
        self.command("close", None)
        held = 0
        for strokes in range(BACK_STROKES + _HELD_STROKES):
            self._step()
            if (held := held + 1 if self._central else 0) == _HELD_STROKES:
                verdict.back = strokes + 1 - held
                break
        for strokes in range(0, CLEAR_STROKES + 1, _POLL_STROKES):
            if not (left := self.warnings() - self._events):
                verdict.cleared = strokes
                break
            self.wait(_POLL_STROKES)
        if self.warnings() and not left and self.setup.telescopes == 1:  # with an array, that would take too long
            self.wait(EVENT_STROKES)
            verdict.cleared = None if (left := self.warnings()) else verdict.cleared
        verdict.left = sorted(left)
        return verdict

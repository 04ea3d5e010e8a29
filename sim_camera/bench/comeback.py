"""A stateful property test: after any sequence of mishaps, the lock comes back and the warnings clear."""

import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import hypothesis
import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from sim_camera.bench.mishaps import (
    BACK_STROKES,
    CLEAR_STROKES,
    INSTRUMENTS,
    RELOADS,
    WEATHERS,
    Mishaps,
    Setup,
    Verdict,
)
from sim_camera.bench.report import Row
from sim_camera.seeds import shifted

_MOST_MISHAPS = 8  # in a sequence
_BATCH = 20  # sequences for one process at a time
# Small arrays come more often, since the simulator's time goes as the number of baselines.
_TELESCOPES = (1, 1, 1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 5, 6, 7, 8)
_WHO = st.integers(0, 7)
_LENGTHS = st.sampled_from([3, 1, 10, 30, 60, 70, 100, 300, 700, 2000])  # strokes, on both sides of each deadline
_PAUSES = st.sampled_from([0, 1, 5, 20, 60, 150, 400])
_SETUPS = st.builds(
    Setup,
    st.sampled_from(_TELESCOPES),
    st.sampled_from(list(INSTRUMENTS)),
    st.sampled_from(list(WEATHERS)),
    st.sampled_from([15, 7, 50]),
    st.sampled_from([True, True, False]),
    st.integers(0, 2**20),
)
Script = list[tuple[Any, ...]]  # each a method of `Mishaps`, and its arguments


class Sequence(NamedTuple):
    setup: Setup
    script: Script
    verdict: Verdict


def replay(setup: Setup, script: Script) -> Verdict:
    mishaps = Mishaps(setup)
    for name, *arguments in script:
        getattr(mishaps, name)(*arguments)
    return mishaps.recover()


class Night(RuleBasedStateMachine):
    def __init__(self) -> None:
        super().__init__()
        self._script = Script()
        self._mishaps: Mishaps | None = None

    @abstractmethod
    def judge(self, sequence: Sequence) -> None: ...

    def _do(self, pause: int, *call: Any) -> None:
        for name, *arguments in (call, ("wait", pause)):
            self._script.append((name, *arguments))
            getattr(self._mishaps, name)(*arguments)

    @initialize(setup=_SETUPS, strokes=st.sampled_from([500, 500, 500, 60, 0]))
    def begin(self, setup: Setup, strokes: int) -> None:
        self._mishaps = Mishaps(setup)
        self._do(0, "wait", strokes)

    @rule(who=st.none() | _WHO, strokes=_LENGTHS, pause=_PAUSES)
    def darken(self, who: int | None, strokes: int, pause: int) -> None:
        self._do(pause, "darken", who, strokes)

    @rule(
        kind=st.sampled_from(["lost_corrections", "lost_frames"]),
        strokes=_LENGTHS,
        share=st.sampled_from([1.0, 1.0, 0.5]),
        pause=_PAUSES,
    )
    def lose(self, kind: str, strokes: int, share: float, pause: int) -> None:
        self._do(pause, "fail", kind, strokes, 0, share)

    @rule(who=_WHO, strokes=_LENGTHS, pause=_PAUSES)
    def stick(self, who: int, strokes: int, pause: int) -> None:
        self._do(pause, "fail", "line_stuck", strokes, who)

    @rule(who=_WHO, percent=st.integers(-100, 100), pause=_PAUSES)
    def jump(self, who: int, percent: int, pause: int) -> None:
        self._do(pause, "jump", who, percent / 100)

    @rule(name=st.sampled_from(["open", "close", "search", "offset", "sweep"]), who=st.none() | _WHO, pause=_PAUSES)
    def command(self, name: str, who: int | None, pause: int) -> None:
        self._do(pause, "command", name, who)

    @rule(changes=st.sampled_from(list(RELOADS)), optics=st.booleans(), pause=_PAUSES)
    def reload(self, changes: str, optics: bool, pause: int) -> None:
        self._do(pause, "reload", changes, optics)

    @rule(what=st.sampled_from(["daemon", "camera_restart", "counter_glitch"]), pause=_PAUSES)
    def restart(self, what: str, pause: int) -> None:
        self._do(pause, *(["restart"] if what == "daemon" else ["fail", what, 1]))

    def teardown(self) -> None:
        if self._mishaps:
            self.judge(Sequence(self._mishaps.setup, self._script, self._mishaps.recover()))


def explore(sequences: int, seed: int, judge: Callable[[Sequence], None]) -> None:
    """Hypothesis shortens a sequence for which `judge` raises an error."""
    settings = hypothesis.settings(
        max_examples=sequences,
        stateful_step_count=_MOST_MISHAPS + 1,
        derandomize=False,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )

    @hypothesis.seed(shifted(seed))
    class Judged(Night):
        def judge(self, sequence: Sequence) -> None:
            judge(sequence)

    run_state_machine_as_test(Judged, settings=settings)


def _batch(sequences: int, seed: int) -> list[Sequence]:
    """Hypothesis begins with the simplest sequence, and repeats some. Those do not count."""
    done: dict[str, Sequence] = {}
    for attempt in range(_BATCH):
        if len(done) < sequences:
            explore(sequences - len(done) + 1, seed * _BATCH + attempt, lambda new: _keep(new, done))
    return list(done.values())[:sequences]


def _keep(sequence: Sequence, done: dict[str, Sequence]) -> None:
    if sequence.setup.seed:
        done[repr(sequence[:2])] = sequence


def rows(sequences: int, seed: int) -> Iterator[Row]:
    sizes, done = [min(_BATCH, sequences - first) for first in range(0, sequences, _BATCH)], list[Sequence]()
    with ProcessPoolExecutor(min(os.cpu_count() or 1, len(sizes)), get_context("spawn")) as pool:
        for batch in pool.map(_batch, sizes, range(seed * 10**6, seed * 10**6 + len(sizes))):
            done += batch
            yield from (Row(f"replay({s.setup}, {s.script})", f"{s.verdict}") for s in batch if not s.verdict.holds)
    for telescopes in sorted({s.setup.telescopes for s in done}):
        times = [s.verdict.back for s in done if s.setup.telescopes == telescopes and s.verdict.back is not None]
        median, usual, longest = np.percentile(times or [0], [50, 95, 100], method="higher")
        yield Row(
            f"{telescopes} telescopes" if telescopes > 1 else "one baseline",
            f"{len(times)} came back: half within {median} strokes, 95% within {usual}, all within {longest}",
        )
    back = sum(s.verdict.back is not None for s in done)
    yield Row(f"{len(done):,} sequences", f"{back} came back", f"all, within {BACK_STROKES}", back == sequences)
    times = [s.verdict.cleared for s in done if s.verdict.cleared is not None]
    yield Row(
        "their warnings",
        f"{len(times)} cleared, within {max(times, default=0)} strokes; raised on the way: "
        f"{dict(Counter(name for s in done for name in sorted(s.verdict.raised)).most_common())}",
        f"all, within {CLEAR_STROKES}",
        len(times) == sequences,
    )

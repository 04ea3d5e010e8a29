"""The daemon in shared memory, beside bare relays in shared memory and over ZeroMQ."""

import ctypes
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from sim_camera.bench.driver import DETECTOR, Pictures, Streamed
from sim_camera.bench.report import Row
from sim_camera.bench.turns import RELAY, TRACKER, Side, percentiles, round_trips
from sim_camera.processes import Sections, merged
from tracker.client import Commands

_STREAMS = "frames", "setpoints"
_BUSY: Sections = {"realtime": {"busy_poll": True}}
_FOUR: Sections = {
    "array": {"telescopes": list("ABCD")},
    "instrument": {"channels": 6, "band_nm": [1960, 2440]},
    "modulation": {"kind": "static", "bins": 4},
}
_FAST_HZ, _TURN_S = 10_000, 1.0
_PR_SET_TIMERSLACK = 29
_MOST_TRIP, _LEAST_SHARE = 1 / 8, 0.9  # of the ZeroMQ relay's, and of the shared-memory relay's


def rows(one: Pictures, blocks: int, turns: int) -> Iterator[Row]:
    four = Pictures(merged(DETECTOR, _FOUR))
    cases: dict[str, tuple[tuple[str, ...], Pictures, Sections, tuple[str, ...]]] = {
        "tracker, busy polling": (TRACKER, one, _BUSY, _STREAMS),
        "relay over tcp": (RELAY, one, {}, ()),
        "relay, busy polling": (RELAY, one, _BUSY, _STREAMS),
        "tracker, with metrology in a stream too": (TRACKER, one, _BUSY, (*_STREAMS, "metrology")),
        "tracker, on a semaphore": (TRACKER, one, {}, _STREAMS),
        f"tracker, 4 telescopes, {four.config.describe_shape()}": (TRACKER, four, _BUSY, _STREAMS),
    }
    with ExitStack() as stack:
        sides = [Side(stack, *case[:3], streams=case[3]) for case in cases.values()]
        times_us = [times[:, 0] for times in round_trips(sides, blocks)]
    ratio = float(np.median(times_us[0]) / np.median(times_us[1]))
    yield Row("shm: median round trip over the tcp relay's", f"{ratio:.3f} ×", f"≤ {_MOST_TRIP} ×", ratio <= _MOST_TRIP)
    for name, own_us in zip(cases, times_us, strict=True):
        yield Row(f"… {name}: p50 / p99 / p99.9 / max", f"{percentiles(own_us)} µs")
    yield answered_in_time("one baseline", one, turns, _FAST_HZ, has_target=True)
    yield answered_in_time("likewise, with no CPU kept for the loop or the camera", one, turns, _FAST_HZ, apart=False)
    for stroke_hz in (_FAST_HZ, _FAST_HZ // 2):
        yield answered_in_time("4 telescopes", four, turns, stroke_hz)


@contextmanager
def _punctual(cpus: set[int]) -> Iterator[str]:
    """A real camera keeps time whatever the computer does, so this process comes first on those CPUs, if it may."""
    before, prctl, note = os.sched_getaffinity(0), ctypes.CDLL(None).prctl, ""
    os.sched_setaffinity(0, cpus or before)
    prctl(_PR_SET_TIMERSLACK, 1)
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1)) if cpus else None
    except PermissionError:
        note = "; the camera may not have a real-time priority, so it is late at times"
    try:
        yield note
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        prctl(_PR_SET_TIMERSLACK, 0)
        os.sched_setaffinity(0, before)


def answered_in_time(
    name: str, pictures: Pictures, turns: int, stroke_hz: int, has_target: bool = False, apart: bool = True
) -> Row:
    """If they are `apart`, the loop has one CPU, and the camera shares the rest with the daemon's helper."""
    *others, own = sorted(os.sched_getaffinity(0))
    config: Sections = {"realtime": {"busy_poll": True, "cpus": [own] * apart}, "modulation": {"stroke_hz": stroke_hz}}
    with ExitStack() as stack:
        tracker, relay = (Side(stack, command, pictures, config, streams=_STREAMS) for command in (TRACKER, RELAY))
        note = stack.enter_context(_punctual(set(others * apart)))
        commands = stack.enter_context(Commands(tracker.stage.endpoints["commands"]))

        def taken() -> int:
            with tracker.turn():
                time.sleep(0.3)
                status = commands.status()
            return int(status["strokes_answered"] + status["strokes_late"])

        before, runs = taken(), {tracker: list[Streamed](), relay: list[Streamed]()}
        for _ in range(turns):
            for side, done in runs.items():
                with side.turn():
                    done.append(side.driver.stream(_TURN_S, stroke_hz))
        (sent, in_time, rate_hz), (_, relayed, _) = (np.sum(done, axis=0) for done in runs.values())
        lost, state, ratio = int(sent) - (taken() - before), tracker.driver.state, in_time / relayed
    return Row(
        f"shm, {name}, at {stroke_hz:,} Hz: answered before the next stroke",
        f"{in_time / sent:.1%}, or {ratio:.2f} × the relay's {relayed / sent:.1%}; "
        f"{rate_hz / turns:,.0f} a second; {lost} lost; {state}{note}",
        f"≥ {_LEAST_SHARE} ×; none lost" * has_target,
        (ratio >= _LEAST_SHARE and not lost and state == "tracking") if has_target else None,
    )

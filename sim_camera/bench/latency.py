"""The daemon against a bare relay, from another process."""

import importlib.util
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import product
from typing import Any

import numpy as np

from sim_camera.bench import compute, stalls, streams
from sim_camera.bench.driver import DETECTOR, Driver, Pictures
from sim_camera.bench.load import cpu_ticks, resident_mb
from sim_camera.bench.report import Row
from sim_camera.bench.turns import RELAY, TRACKER, Side, percentiles, round_trips
from sim_camera.processes import Sections, Stage, free_addresses
from tracker.arrays import Floats
from tracker.client import Commands

_WATCHERS_START_S = 3.0
_RATES_HZ = (500, 1000, 2000, 3000, 5000, 7000, 10_000, 14_000, 20_000, 28_000, 40_000)
_ON_SCHEDULE = 0.995


def rows(quick: bool) -> Iterator[Row]:
    yield from stream_rows(quick)
    pictures, blocks, seconds = Pictures(), 10 if quick else 100, 3 if quick else 30
    before = cpu_ticks()
    for transport in ("tcp", "ipc"):
        times = compare(pictures, blocks, transport)[0][0]
        yield from _round_trip_rows(transport, times, most_p50=1.5)
    times = compare(pictures, blocks, "tcp", forecast_strokes=32)[0][0]
    yield from _round_trip_rows("tcp, with a 32-stroke forecast", times, most_p50=1.35)
    if importlib.util.find_spec("plotly"):
        yield from _round_trip_rows(
            "tcp, recording, scraped and monitored", compare(pictures, blocks, "tcp", loaded=True)[0][0], None
        )
    else:
        yield Row("under load", "not run: needs the `monitor` extra")
    yield sustained(pictures, seconds, 10_000, by_bin=False)
    yield sustained(pictures, seconds, 2000, by_bin=True)
    yield eight_telescopes(seconds)
    yield highest_rates(pictures, seconds / 10)
    yield stalls.residuals(2 if quick else 10)
    yield _stolen_since(before)
    yield from start_up(pictures)
    yield from compute.rows(quick)


def stream_rows(quick: bool) -> Iterator[Row]:
    before = cpu_ticks()
    yield from streams.rows(Pictures(), 10 if quick else 100, 3 if quick else 30)
    yield _stolen_since(before)


def realtime_rows(quick: bool) -> Iterator[Row]:
    pictures, cpu = Pictures(), max(os.sched_getaffinity(0))
    settings: list[dict[str, Any]] = [
        {},
        {"cpus": [cpu]},
        {"priority": 50},
        {"lock_memory": True},
        {"busy_poll": True},
        {"cpus": [cpu], "priority": 50, "lock_memory": True, "busy_poll": True},
    ]
    before = cpu_ticks()
    results = compare(pictures, 10 if quick else 50, "tcp", realtime=settings)
    for realtime, (times, log) in zip(settings, results, strict=True):
        name = ", ".join(f"{key} = {str(value).lower()}" for key, value in realtime.items()) or "none"
        refused = " (not permitted here)" if "was not applied" in log else ""
        yield Row(f"{name}{refused}: p50 / p99 / p99.9 / max", _side_by_side(times, 0))
    yield _stolen_since(before)


def _stolen_since(before: tuple[int, int]) -> Row:
    stolen, wanted = np.subtract(cpu_ticks(), before)
    return Row("CPU time withheld by a hypervisor meanwhile", f"{stolen / wanted:.1%} of that wanted")


def _side_by_side(times: list[Floats], column: int) -> str:
    tracker, relay = (percentiles(side[:, column]) for side in times)
    return f"tracker {tracker} µs; relay {relay} µs"


def _round_trip_rows(name: str, times: list[Floats], most_p50: float | None) -> Iterator[Row]:
    p50, p99 = np.percentile(times[0][:, 0], (50, 99)) / np.percentile(times[1][:, 0], (50, 99))
    yield Row(
        f"{name}: round trip over the relay's",
        f"p50 {p50:.2f} ×, p99 {p99:.2f} ×",
        f"≤ {most_p50} ×, ≤ 2 ×" if most_p50 else "p99 ≤ 2 ×",
        p50 <= (most_p50 or np.inf) and p99 <= 2,
    )
    yield Row("… round trip, p50 / p99 / p99.9 / max", _side_by_side(times, 0))
    yield Row("… lateness against the schedule, likewise", _side_by_side(times, 1))


def compare(
    pictures: Pictures,
    blocks: int,
    transport: str,
    loaded: bool = False,
    realtime: Sequence[dict[str, Any]] = ({},),
    forecast_strokes: int = 0,
) -> list[tuple[list[Floats], str]]:
    """For each real-time setting: the tracker's times and the relay's, and the tracker's log."""
    with ExitStack() as stack:
        shared: Sections = {"recording": {"on_start": loaded}, "control": {"forecast_strokes": forecast_strokes}}
        sides = [
            Side(stack, command, pictures, shared | {"realtime": setting}, transport=transport)
            for setting, command in product(realtime, (TRACKER, RELAY))
        ]
        if loaded:
            _watch(sides[0].stage, blocks + 60)
            time.sleep(_WATCHERS_START_S)
        times = round_trips(sides, blocks)
        return [(times[n : n + 2], sides[n].stage.output(sides[n].process)) for n in range(0, len(sides), 2)]


def _watch(stage: Stage, seconds: float) -> None:
    page = free_addresses(1)[0]
    stage.start("tracker", "monitor", "--listen", page)
    stage.start("sim_camera.bench.load", seconds, f"http://{stage.endpoints['metrics']}/metrics", f"http://{page}/data")


def _stream(pictures: Pictures, seconds: float, stroke_hz: int, by_bin: bool) -> tuple[int, int, int, float]:
    """The strokes that were sent, answered and only averaged, and the messages a second."""
    with Stage(DETECTOR, {"modulation": {"stroke_hz": stroke_hz}}) as stage, Driver(stage, pictures) as driver:
        stage.start("tracker", "run")
        driver.connect()
        with Commands(stage.endpoints["commands"]) as commands:
            time.sleep(0.3)
            before = commands.status()
            sent, _, rate = driver.stream(seconds, stroke_hz, by_bin)
            time.sleep(0.3)
            after = commands.status()
    answered, late = (after[key] - before[key] for key in ("strokes_answered", "strokes_late"))
    return sent, answered, late, rate


def highest_rates(pictures: Pictures, seconds: float) -> Row:
    whole = prompt = 0
    for stroke_hz in _RATES_HZ:
        sent, answered, late, rate = _stream(pictures, seconds, stroke_hz, by_bin=False)
        if answered + late < sent or rate < _ON_SCHEDULE * stroke_hz:
            break
        whole, prompt = stroke_hz, stroke_hz if answered >= 0.99 * sent else prompt
    end = "strokes were lost" if answered + late < sent else "the driver goes no faster"
    return Row(
        "highest rate with no stroke lost, and with 99% answered", f"{whole:,} ({end} above it) and {prompt:,} a second"
    )


def sustained(pictures: Pictures, seconds: float, stroke_hz: int, by_bin: bool) -> Row:
    sent, answered, late, rate = _stream(pictures, seconds, stroke_hz, by_bin)
    wanted = stroke_hz * (8 if by_bin else 1)
    return Row(
        f"{'single-bin' if by_bin else 'whole-stroke'} frames for {seconds:g} s",
        f"{rate:,.0f} a second; {sent - answered - late} lost or still queued; "
        f"{late / sent:.1%} averaged but not answered",
        f"{wanted:,}; none lost",
        rate > _ON_SCHEDULE * wanted and answered + late == sent,
    )


def eight_telescopes(seconds: float) -> Row:
    pictures = Pictures(DETECTOR | {"array": {"telescopes": list("ABCDEFGH")}, "instrument": {"channels": 8}})
    with Stage(pictures.sections) as stage, Driver(stage, pictures) as driver:
        stage.start("tracker", "run")
        driver.connect()
        driver.round_trips(6000)
        with Commands(stage.endpoints["commands"]) as commands:
            time.sleep(0.1)
            before = commands.status()
            sent, _, rate = driver.stream(seconds, 1000, by_bin=False)
            time.sleep(0.3)
            after = commands.status()
    answered, late, dropped, losses = (
        after[key] - before[key] for key in ("strokes_answered", "strokes_late", "averages_dropped", "lock_losses")
    )
    return Row(
        f"8 telescopes, {pictures.config.describe_shape()}, for {seconds:g} s",
        f"{rate:,.0f} a second; {sent - answered - late} lost; {late / sent:.1%} averaged but not answered; "
        f"{dropped} averages dropped; {losses} losses of lock; {driver.state}",
        "1,000; none lost",
        rate > _ON_SCHEDULE * 1000 and answered + late == sent and not dropped and driver.state == "tracking",
    )


def start_up(pictures: Pictures) -> Iterator[Row]:
    starts_s = []
    for _ in range(5):
        with Stage(DETECTOR) as stage, Driver(stage, pictures) as driver:
            began_s = time.monotonic()
            tracker = stage.start("tracker", "run")
            driver.connect()
            starts_s.append(time.monotonic() - began_s)
            driver.round_trips(1200)
            memory_mb = resident_mb(tracker)
    yield Row(
        "start to first correction, warm cache, slowest of 5", f"{max(starts_s):.2f} s", "< 2 s", max(starts_s) < 2
    )
    yield Row("resident memory, with the helper process", f"{memory_mb:.0f} MB", "< 400 MB", memory_mb < 400)

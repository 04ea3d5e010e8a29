"""From counts and cues to measurements and windows. The loop and the reading of a recording share these kernels."""

from collections.abc import Sequence

from tracker.averaging.accumulate import add_stroke, add_to_excerpt
from tracker.averaging.scatter import add_scatter
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.core.cues import HELD, LEFT_OUT
from tracker.core.machine import Baseline, Exchange
from tracker.jit.compiler import kernel
from tracker.sensing import sensor as sensing
from tracker.sensing.beams import Beams, add_baseline, balance, begin_fit, end_fit


@kernel
def measure(baselines: list[Baseline], beams: Beams, exchange: Exchange, number: int, full_scale: float) -> None:
    for b in range(len(baselines)):
        sensor, cue = baselines[b].sensor, exchange.cues[b]
        sensing.read_counts(sensor, exchange.counts, b, full_scale, number % 2 == 1)
        sensing.expect(sensor, cue["expected_nm"], cue["expected_variance"])
    if beams.fitted:
        _balance_beams(baselines, beams)
    for b in range(len(baselines)):
        sensing.measure(baselines[b].sensor)


@kernel
def _balance_beams(baselines: list[Baseline], beams: Beams) -> None:
    begin_fit(beams)
    for b in range(len(baselines)):
        add_baseline(beams, b, baselines[b].sensor.phasors, not baselines[b].sensor.freshness.stale)
    end_fit(beams)
    for b in range(len(baselines)):
        sensor = baselines[b].sensor
        balance(beams, b, baselines[b].first, baselines[b].second, sensor.phasors, sensor.light, sensor.pair)


@kernel
def accumulate(baseline: Baseline, exchange: Exchange, b: int) -> None:
    """Add the measured stroke to the baseline's window, and let its sensor learn from it."""
    sensor, averager, cue = baseline.sensor, baseline.averager, exchange.cues[b]
    counted = cue["use"] != LEFT_OUT
    if counted:
        baseline.saturated += sensor.phasors.saturated
        baseline.hits += sensor.phasors.hits
        held, moving = cue["use"] == HELD, cue["moving"] != 0
        add_stroke(averager, sensor, held, cue["position_nm"], cue["position_variance"], cue["error_nm"], moving)
        if not averager.locked.strokes:
            add_to_excerpt(averager, sensor, cue["still"] != 0)
    sensing.learn(sensor, cue["misplaced"] != 0)
    if counted and sensor.duty == sensing.WATCH:
        add_scatter(averager.scatter, sensor)


def take_windows(
    baselines: Sequence[Baseline], config: Config, first_stroke: int, flags: Sequence[list[str]]
) -> list[Window]:
    """End each baseline's window, with that baseline's flags."""
    windows = []
    for index, (baseline, doubts) in enumerate(zip(baselines, flags, strict=True)):
        window, star = baseline.averager.take(first_stroke, doubts), baseline.sensor.star
        if star.has_phases:
            window = window._replace(star=star.visibility.copy(), slide_nm=star.slide_nm)
        windows.append(
            window._replace(
                tolerance_nm=config.average.tolerance_nm,
                resolved=config.is_resolved,
                baseline=index,
                target=config.target.name,
            )
        )
    return windows

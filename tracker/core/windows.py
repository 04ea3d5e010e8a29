"""Where averaging windows begin and end, in the camera's numbers, and what an ended one takes with it."""

from tracker.acquisition.array import Acquisition
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.core.machine import Machine
from tracker.protocol.numbering import Leap

_LARGEST_INT = 2**63 - 1  # that a part can hold


def begin_window(machine: Machine, config: Config, first: int) -> None:
    machine.window_start = min(first, _LARGEST_INT)
    machine.window_end = min(first + config.average.strokes - 1, _LARGEST_INT)


def window_goes_on(machine: Machine, config: Config, leap: Leap) -> bool:
    """Keep its end in step with a counter that wraps. False if the counter has left the window."""
    machine.window_end -= leap.wrapped
    return leap.lost >= 0 and 0 <= machine.window_end - leap.number < config.average.strokes


def end_window(machine: Machine, config: Config, acquisition: Acquisition) -> list[Window]:
    """One for each baseline, unless it has no strokes."""
    if machine.baselines[0].averager.empty:
        return []
    windows, flags = [], acquisition.take_flags(config.average.tolerance_nm * config.average.strokes)
    for index, (baseline, doubts) in enumerate(zip(machine.baselines, flags, strict=True)):
        window, star = baseline.averager.take(machine.window_start, doubts), baseline.sensor.star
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

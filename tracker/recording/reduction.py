"""Averages from stored strokes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tracker.averaging.average import finish
from tracker.averaging.sums import Window
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import build_model
from tracker.protocol.strokes import Strokes
from tracker.recording.stored import StoredStrokes

Averages = Iterator[dict[str, Any]]


def reduce(strokes: StoredStrokes) -> Averages:
    """The averages that the daemon would publish with the loop open. What comes before any damage is still given."""
    return _of_cube(strokes) if strokes.is_cube else _of_recording(strokes)


def _of_cube(strokes: StoredStrokes) -> Averages:
    """One thread runs the kernels, while this one reads ahead and finishes windows."""
    tracker = _measuring(strokes.settings)

    def run(piece: Strokes) -> list[Window]:
        tracker.run(piece)
        return tracker.take_windows()

    damage = None
    with ThreadPoolExecutor(1) as worker:
        running = worker.submit(tracker.take_windows)
        try:
            for piece in strokes.pieces():
                counts = np.ascontiguousarray(piece.counts, float)
                before, running = running, worker.submit(run, piece._replace(counts=counts))
                yield from _finished(tracker, before.result())
        except InputError as error:
            damage = error
        yield from _finished(tracker, running.result())
    yield from _last_averages(tracker)
    if damage:
        raise damage


def _of_recording(strokes: StoredStrokes) -> Averages:
    settings = strokes.settings
    tracker = _measuring(settings)
    try:
        for stroke in strokes:
            if strokes.settings is not settings:
                before, settings = settings, strokes.settings
                if not settings.same_optics(before) or settings.config.average != before.config.average:
                    yield from _last_averages(tracker)
                    tracker = _measuring(settings)
            tracker.answer(stroke)
            tracker.absorb()
            if tracker.windows:
                yield from _finished(tracker, tracker.take_windows())
    except InputError:
        yield from _last_averages(tracker)
        raise
    yield from _last_averages(tracker)


def _measuring(settings: Settings) -> Tracker:
    tracker = Tracker(settings.config, build_model(settings))
    tracker.command("open")
    return tracker


def _finished(tracker: Tracker, windows: list[Window]) -> Averages:
    return (finish(tracker.model, window) for window in windows)


def _last_averages(tracker: Tracker) -> Averages:
    tracker.flush()
    return _finished(tracker, tracker.take_windows())

"""Averages from stored strokes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tracker.acquisition.inspector import Inspector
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


class _Reducer:
    def __init__(self, settings: Settings) -> None:
        self.tracker, self._inspector = Tracker(settings.config, build_model(settings)), Inspector()
        self.tracker.command("open")

    def run(self, piece: Strokes) -> list[Window]:
        self.tracker.run(piece)
        return self.tracker.take_windows()

    def finished(self, windows: list[Window]) -> Averages:
        return (self._inspector.finish(self.tracker.model, window) for window in windows)

    def last(self) -> Averages:
        self.tracker.flush()
        return self.finished(self.tracker.take_windows())


def _of_cube(strokes: StoredStrokes) -> Averages:
    """One thread runs the kernels, while this one reads ahead and finishes windows."""
    reducer, damage = _Reducer(strokes.settings), None
    with ThreadPoolExecutor(1) as worker:
        running = worker.submit(reducer.tracker.take_windows)
        try:
            for piece in strokes.pieces():
                counts = np.ascontiguousarray(piece.counts, float)
                before, running = running, worker.submit(reducer.run, piece._replace(counts=counts))
                yield from reducer.finished(before.result())
        except InputError as error:
            damage = error
        yield from reducer.finished(running.result())
    yield from reducer.last()
    if damage:
        raise damage


def _of_recording(strokes: StoredStrokes) -> Averages:
    settings = strokes.settings
    reducer = _Reducer(settings)
    try:
        for stroke in strokes:
            if strokes.settings is not settings:
                before, settings = settings, strokes.settings
                if not settings.same_optics(before) or settings.config.average != before.config.average:
                    yield from reducer.last()
                    reducer = _Reducer(settings)
            reducer.tracker.answer(stroke)
            for flag in strokes.doubts:
                reducer.tracker.doubt(flag)
            reducer.tracker.absorb()
            if reducer.tracker.windows:
                yield from reducer.finished(reducer.tracker.take_windows())
    except InputError:
        yield from reducer.last()
        raise
    yield from reducer.last()

"""Averages from stored strokes."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tracker.acquisition.inspector import Panel
from tracker.averaging.sums import Window
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import Model, build_models
from tracker.protocol.strokes import Stroke, Strokes
from tracker.recording.averages import reduce_recordings
from tracker.recording.stored import StoredStrokes

Averages = Iterator[dict[str, Any]]


def reduce(strokes: StoredStrokes) -> Averages:
    """The averages and closure phases. Those before any damage are still given."""
    if strokes.is_cube:
        return _of_cube(strokes)
    return (message for window in reduce_recordings(strokes) for message in window.messages)


class _Reducer:
    """The daemon with its loop open, for counts of which nothing else is known."""

    def __init__(self, settings: Settings, models: Sequence[Model] = ()) -> None:
        self.tracker, self._panel = Tracker(settings.config, models or build_models(settings)), Panel(settings.config)
        self.tracker.command("open")

    def run(self, piece: Strokes) -> list[Window]:
        self.tracker.run(piece)
        return self.tracker.take_windows()

    def finished(self, windows: list[Window]) -> Averages:
        self.tracker.take_changes()  # or they would pile up all night
        for window in windows:
            average, *closures = self._panel.finish(self.tracker.models, window)
            yield from (average | {"line_error_nm": None}, *closures)  # this tracker's setpoints moved nothing

    def last(self) -> Averages:
        self.tracker.flush()
        return self.finished(self.tracker.take_windows())


def reduce_strokes(settings: Settings, models: Sequence[Model], strokes: Iterable[Stroke]) -> Averages:
    """The same for strokes that are in memory."""
    reducer = _Reducer(settings, models)
    for stroke in strokes:
        reducer.tracker.step(stroke)
        yield from reducer.finished(reducer.tracker.take_windows())
    yield from reducer.last()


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

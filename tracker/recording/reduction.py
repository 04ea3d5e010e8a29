"""Averages from stored strokes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tracker.acquisition.inspector import Panel
from tracker.arrays import Floats
from tracker.averaging.sums import Window
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import build_models
from tracker.protocol.strokes import Strokes
from tracker.recording.stored import StoredStrokes

Averages = Iterator[dict[str, Any]]


def reduce(strokes: StoredStrokes) -> Averages:
    """The averages and closure phases of the daemon with its loop open. Those before any damage are still given."""
    return _of_cube(strokes) if strokes.is_cube else _of_recording(strokes)


class _Reducer:
    def __init__(self, settings: Settings) -> None:
        self.tracker, self._panel = Tracker(settings.config, build_models(settings)), Panel(settings.config)
        self.tracker.command("open")
        self._first, self._second = np.transpose(settings.config.pairs)
        self._errors_nm = np.zeros(settings.config.telescope_count)
        self._summed_nm, self._counts = np.zeros((2, len(settings.config.pairs)))

    def run(self, piece: Strokes) -> list[Window]:
        self.tracker.run(piece)
        return self.tracker.take_windows()

    def finished(self, windows: list[Window]) -> Averages:
        for window in windows:
            average, *closures = self._panel.finish(self.tracker.models, window)
            yield from (average | {"line_error_nm": self._take_error_nm(window.baseline)}, *closures)

    def note_errors(self, errors_nm: Floats) -> None:
        """The recorded readings less the recorded setpoints, by line. This tracker's own setpoints moved nothing."""
        self._errors_nm[-len(errors_nm) :] = errors_nm
        across_nm = self._errors_nm[self._second] - self._errors_nm[self._first]
        known = np.isfinite(across_nm)
        self._summed_nm[known] += across_nm[known]
        self._counts += known

    def _take_error_nm(self, baseline: int) -> float | None:
        total_nm, count = self._summed_nm[baseline], self._counts[baseline]
        self._summed_nm[baseline] = self._counts[baseline] = 0
        return float(total_nm / count) if count else None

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
    """Each also has `t_ns`, the camera's time in the middle of its window."""
    settings, times_ns = strokes.settings, list[int]()
    reducer = _Reducer(settings)

    def stamped(messages: Averages) -> list[dict[str, Any]]:
        done = [message | {"t_ns": sum(times_ns) // 2} for message in messages]
        if done:
            times_ns.clear()
        return done

    try:
        for stroke in strokes:
            if strokes.settings is not settings:
                before, settings = settings, strokes.settings
                alike = settings.same_optics(before) and settings.same_pointing(before)
                if not alike or settings.config.average != before.config.average:
                    yield from stamped(reducer.last())
                    reducer = _Reducer(settings)
            reducer.tracker.answer(stroke)
            if reducer.tracker.windows:  # a gap has ended one
                yield from stamped(reducer.finished(reducer.tracker.take_windows()))
            times_ns[:] = times_ns[0] if times_ns else stroke.t_ns, stroke.t_ns
            for line, flag in strokes.doubts:
                reducer.tracker.doubt(flag, line)
            reducer.note_errors(strokes.line_errors_nm)
            reducer.tracker.absorb()
            if reducer.tracker.windows:
                yield from stamped(reducer.finished(reducer.tracker.take_windows()))
    except InputError:
        yield from stamped(reducer.last())
        raise
    yield from stamped(reducer.last())

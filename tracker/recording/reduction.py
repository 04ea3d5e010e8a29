"""Averages from stored strokes."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from tracker.acquisition.inspector import Panel
from tracker.arrays import Floats
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import Model, build_models
from tracker.protocol.strokes import Stroke, Strokes
from tracker.recording.series import DATES_NS, pause_ns
from tracker.recording.stored import StoredStrokes

Averages = Iterator[dict[str, Any]]


class Reduced(NamedTuple):
    """One window of a recording."""

    messages: list[dict[str, Any]]  # each baseline's average, and then any closure phases
    settings: Settings
    models: Sequence[Model]
    t_ns: int  # the camera's time in its middle
    pointing: int  # counts the changes of star and of optics


def reduce(strokes: StoredStrokes) -> Averages:
    """The averages and closure phases of the daemon with its loop open. Those before any damage are still given."""
    if strokes.is_cube:
        return _of_cube(strokes)
    return (message for window in reduce_recordings(strokes) for message in window.messages)


class _Reducer:
    def __init__(self, settings: Settings, models: Sequence[Model] = ()) -> None:
        self.tracker, self._panel = Tracker(settings.config, models or build_models(settings)), Panel(settings.config)
        self.tracker.command("open")
        self._first, self._second = np.transpose(settings.config.pairs)
        self._errors_nm = np.zeros(settings.config.telescope_count)
        self._summed_nm, self._counts = np.zeros((2, len(settings.config.pairs)))

    def run(self, piece: Strokes) -> list[Window]:
        self.tracker.run(piece)
        return self.tracker.take_windows()

    def finished(self, windows: list[Window]) -> Averages:
        self.tracker.take_changes()  # or they would pile up all night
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


class _Clock:
    """The time of a window. Stamps that are no dates count only if it has no others, so a corrupt one does no harm."""

    def __init__(self) -> None:
        self._spans_ns: dict[bool, tuple[int, int]] = {}  # first and last, of the dates and of the rest
        self._last_date_ns = 0

    def has_paused(self, t_ns: int, config: Config) -> bool:
        return self._last_date_ns > 0 and t_ns in DATES_NS and abs(t_ns - self._last_date_ns) > pause_ns(config)

    def note(self, t_ns: int) -> None:
        dated = t_ns in DATES_NS
        self._spans_ns[dated] = self._spans_ns.get(dated, (t_ns,))[0], t_ns
        self._last_date_ns = t_ns if dated else self._last_date_ns

    def take_middle_ns(self) -> int:
        spans_ns, self._spans_ns = self._spans_ns, {}
        return sum(spans_ns.get(True) or spans_ns[False]) // 2


def reduce_recordings(strokes: StoredStrokes) -> Iterator[Reduced]:
    """A window runs on from one file into the next. It ends at a pause, and with a new star or other optics."""
    settings, clock, pointing = strokes.settings, _Clock(), 0
    reducer = _Reducer(settings)

    def taken(messages: Averages) -> list[Reduced]:
        if not (done := list(messages)):
            return []
        t_ns = clock.take_middle_ns()
        return [Reduced([each | {"t_ns": t_ns} for each in done], settings, reducer.tracker.models, t_ns, pointing)]

    try:
        for stroke in strokes:
            now, before = strokes.settings, settings
            same_optics = now is before or now.same_optics(before)
            moved = now is not before and not (same_optics and now.same_pointing(before))
            resized = now is not before and now.config.average != before.config.average
            if moved or resized or clock.has_paused(stroke.t_ns, now.config):
                yield from taken(reducer.last())
                reducer, pointing = _Reducer(now, reducer.tracker.models if same_optics else ()), pointing + moved
            settings = now
            reducer.tracker.answer(stroke)
            if reducer.tracker.windows:  # a gap has ended one
                yield from taken(reducer.finished(reducer.tracker.take_windows()))
            clock.note(stroke.t_ns)
            for line, flag in strokes.doubts:
                reducer.tracker.doubt(flag, line)
            reducer.note_errors(strokes.line_errors_nm)
            reducer.tracker.absorb()
            if reducer.tracker.windows:
                yield from taken(reducer.finished(reducer.tracker.take_windows()))
    except InputError:
        yield from taken(reducer.last())
        raise
    yield from taken(reducer.last())

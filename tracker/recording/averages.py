"""A recording's windows: the daemon's own, or others of any length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tracker.acquisition.inspector import Panel
from tracker.config.settings import Settings
from tracker.core.cues import LEFT_OUT
from tracker.core.windows import DATES_NS, Pauses
from tracker.errors import InputError
from tracker.optics.model import Model, build_models
from tracker.protocol.numbering import strokes_between
from tracker.recording.hindsight import Hindsight, Verdict
from tracker.recording.located import Located
from tracker.recording.sensors import CuedSensors, FreeSensors, sensors_for
from tracker.recording.stored import StoredStrokes

BETWEEN_STARS = "between_stars"


class Reduced(NamedTuple):
    """One window of a recording."""

    messages: list[dict[str, Any]]  # each baseline's average, and then any closure phases
    settings: Settings
    models: Sequence[Model]
    t_ns: int  # the camera's time in its middle
    pointing: int  # counts the changes of star and of optics
    last_ordinal: int  # of its last stroke

    @property
    def averages(self) -> list[dict[str, Any]]:
        return self.messages[: len(self.models)]

    @property
    def is_between_stars(self) -> bool:
        return BETWEEN_STARS in self.messages[0]["flags"]


@dataclass
class _Span:
    """The window that is being filled."""

    first_stroke: int
    place: int  # of its last stroke, in stroke numbers from its start
    last: Located
    verdicts: list[Verdict] = field(default_factory=list)  # on the daemon's windows that it overlaps
    between_stars: bool = False
    stamps_ns: dict[bool, tuple[int, int]] = field(default_factory=dict)  # first and last, of the dates and the rest

    def add(self, located: Located, verdict: Verdict | None, between_stars: bool) -> None:
        t_ns, dated = located.stroke.t_ns, located.stroke.t_ns in DATES_NS
        self.stamps_ns[dated] = self.stamps_ns.get(dated, (t_ns,))[0], t_ns
        if verdict and not (self.verdicts and self.verdicts[-1] is verdict):
            self.verdicts.append(verdict)
        self.last, self.between_stars = located, self.between_stars or between_stars

    @property
    def middle_ns(self) -> int:
        """Stamps that are no dates count only if it has no others, so a corrupt one does no harm."""
        return sum(self.stamps_ns.get(True) or self.stamps_ns[False]) // 2


class _Windows:
    def __init__(self, length: int | None) -> None:
        self._length, self._pointing = length, 0
        self._span: _Span | None = None
        self._settings: Settings | None = None  # of the newest stroke
        self._recorded: Settings | None = None
        self._sensors: CuedSensors | FreeSensors | None = None

    def add(self, located: Located, verdict: Verdict | None, between_stars: bool) -> Iterator[Reduced]:
        if self._changes(located):
            yield from self.end()
            self._set_up(located)
        self._settings, self._recorded = located.settings, located.recorded
        assert self._sensors
        span = self._place(located, verdict)
        if span is not self._span:
            yield from self.end()
            self._span = span
        span.add(located, verdict, between_stars)
        self._sensors.step(located)

    def _changes(self, located: Located) -> bool:
        """Whether the star, the optics or the averaging differ from the last stroke's, or a recording's kind."""
        now, before = located.settings, self._settings
        if not (before and self._recorded and self._span) or (located.cues is None) != (self._span.last.cues is None):
            return True
        return located.recorded is not self._recorded and not (
            now.same_optics(before)
            and now.same_pointing(before)
            and now.config.average == before.config.average
            and located.recorded.same_optics(self._recorded)
        )

    def _set_up(self, located: Located) -> None:
        now, before = located.settings, self._settings
        same_optics = before is not None and now.same_optics(before)
        if not same_optics:
            self._models, self._panel = build_models(now), Panel(now.config)
        moved = before is not None and not (same_optics and now.same_pointing(before))
        self._pointing += moved
        self._sensors = sensors_for(located, self._models, self._sensors if same_optics else None, moved)
        self._pauses = Pauses(now.config)

    def _place(self, located: Located, verdict: Verdict | None) -> _Span:
        """The window that it belongs to: the present one, or a new one."""
        span, number, paused = self._span, located.stroke.number, self._pauses.precede(located.stroke.t_ns)
        length = self._length or located.settings.config.average.strokes
        if verdict and length == located.recorded.config.average.strokes:
            if span and span.verdicts[-1] is verdict and not (paused and verdict.first_stroke is None):
                return span
            return _Span(number if verdict.first_stroke is None else verdict.first_stroke, 0, located)
        if not span or paused or (lost := strokes_between(span.last.stroke.number, number)) < 0:
            return _Span(number, 0, located)
        if span.place + 1 + lost < length:
            span.place += 1 + lost
            return span
        if span.place + 1 == length and lost < length:  # it ended in time, and the next began at once
            return _Span(span.last.stroke.number + 1, lost, located)
        return _Span(number, 0, located)

    def end(self) -> Iterator[Reduced]:
        span, self._span = self._span, None
        if not (span and self._sensors):
            return
        settings, messages = span.last.settings, []
        by_baseline = [verdict.flags for verdict in span.verdicts]
        flags = [[flag for own in by_baseline for flag in own[b]] for b in range(len(settings.config.pairs))]
        ends_with = span.verdicts[-1] if span.verdicts and span.verdicts[-1].end == span.last.ordinal + 1 else None
        for window in self._sensors.end(settings.config, span.first_stroke, flags, ends_with):
            if span.between_stars:
                window = window._replace(target=None, flags=[BETWEEN_STARS, *window.flags])
            messages += self._panel.finish(self._models, window)
        messages = [message | {"t_ns": span.middle_ns} for message in messages]
        yield Reduced(messages, settings, self._models, span.middle_ns, self._pointing, span.last.ordinal)


def reduce_recordings(strokes: StoredStrokes, length: int | None = None) -> Iterator[Reduced]:
    """They are the daemon's windows, unless `length` or the given settings ask for another length.

    Those others run on from file to file, and end at a pause, a new star or other optics. Each has the flags of all
    the daemon's windows that it overlaps.
    """
    windows, hindsight = _Windows(length), Hindsight(strokes.series, strokes.span_ns)
    try:
        for located in strokes.located():
            if located.cues is None:
                yield from windows.add(located, None, hindsight.is_between_stars(located.ordinal))
            elif located.cues["use"][0] != LEFT_OUT:
                verdict = hindsight.verdict(located.ordinal)
                yield from windows.add(located, verdict, hindsight.is_between_stars(located.ordinal))
    except InputError:
        yield from windows.end()
        raise
    yield from windows.end()

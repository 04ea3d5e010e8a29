"""Measuring a recording's strokes again: where the daemon looked, or else wherever the fringe is found."""

from collections.abc import Sequence

import numpy as np

from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.core.measuring import take_windows
from tracker.core.recall import Recall
from tracker.core.tracker import Tracker
from tracker.optics.model import Model
from tracker.recording.hindsight import Verdict
from tracker.recording.located import Located

_JUDGED_AFRESH = "bad_channel"  # other optics may have left that channel out


class CuedSensors:
    """With the daemon's own optics. They measure just what it did."""

    def __init__(self, config: Config, models: Sequence[Model]) -> None:
        self.recall = Recall(config, models)
        self._config: Config | None = None
        self._fed = False

    def step(self, located: Located) -> None:
        assert located.cues is not None
        fed = self._fed or located.stroke.feedforward_nm == located.stroke.feedforward_nm
        if located.settings.config is not self._config or fed != self._fed:
            self._config, self._fed = located.settings.config, fed
            self.recall.configure(self._config, fed)
        self.recall.take_stars(located.stars)
        self.recall.step(located.stroke, located.cues)

    def end(self, config: Config, first_stroke: int, flags: list[list[str]], verdict: Verdict | None) -> list[Window]:
        """`verdict` is that on the daemon's window, if it ends here too."""
        if verdict:
            self.recall.take_stars(verdict.stars)
        return take_windows(self.recall.baselines, config, first_stroke, flags)


class FreeSensors:
    """With other optics, or a recording that has no cues. A tracker with its loop open finds the fringe for itself.

    Any cues still say which strokes were held, and where the lines were.
    """

    def __init__(self, config: Config, models: Sequence[Model]) -> None:
        self._tracker = Tracker(config, models)
        self._tracker.machine.endless = True
        self._tracker.command("open")
        self._first, self._second = np.transpose(config.pairs)
        self._errors_nm = np.zeros(config.telescope_count)
        self._summed_nm, self._counts = np.zeros((2, len(config.pairs)))

    def step(self, located: Located) -> None:
        tracker = self._tracker
        tracker.answer(located.stroke)
        tracker.machine.judged = located.cues is not None
        if located.cues is None:
            self._note_errors(located)
            for line, flag in located.doubts:
                tracker.doubt(flag, line)
        else:
            tracker.exchange.cues[:] = located.cues
            tracker.exchange.cues["misplaced"] = False
        tracker.absorb()

    def _note_errors(self, located: Located) -> None:
        """The recorded readings less the recorded setpoints. This tracker's own setpoints moved nothing."""
        self._errors_nm[-len(located.errors_nm) :] = located.errors_nm
        across_nm = self._errors_nm[self._second] - self._errors_nm[self._first]
        known = np.isfinite(across_nm)
        self._summed_nm[known] += across_nm[known]
        self._counts += known

    def end(self, config: Config, first_stroke: int, flags: list[list[str]], verdict: Verdict | None) -> list[Window]:
        tracker = self._tracker
        tracker.take_changes()  # or they would pile up all night
        tracker.flush()
        windows = []
        for b, window in enumerate(tracker.take_windows()):
            if not tracker.machine.judged:
                window.totals.update(line_error_nm=float(self._summed_nm[b]), readings=float(self._counts[b]))
            doubts = [*window.flags, *(flag for flag in flags[b] if flag != _JUDGED_AFRESH)]
            windows.append(window._replace(first_stroke=first_stroke, flags=doubts))
        self._summed_nm[:] = self._counts[:] = 0
        return windows


def sensors_for(
    located: Located, models: Sequence[Model], before: CuedSensors | FreeSensors | None, new_star: bool
) -> CuedSensors | FreeSensors:
    """`before` are the last ones, if they have these optics."""
    config = located.settings.config
    if located.cues is None or not located.settings.same_optics(located.recorded):
        return FreeSensors(config, models)
    if not isinstance(before, CuedSensors):
        return CuedSensors(config, models)
    if new_star:
        before.recall.forget_star()
    return before

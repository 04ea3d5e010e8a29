"""Finishing windows in turn, and keeping the warnings that only an average can give."""

from collections.abc import Sequence
from typing import Any

from tracker.acquisition.symptoms import SYMPTOMS
from tracker.acquisition.warnings import merge
from tracker.averaging.average import explain, finish
from tracker.averaging.closure import closure, triangles
from tracker.averaging.motion import motion_rad
from tracker.averaging.noise import NoiseRecord
from tracker.averaging.order import Explanation
from tracker.averaging.sums import Window
from tracker.config.schema import Config
from tracker.optics.model import Model

# Trying every other order takes tens of milliseconds, so it waits this many strokes: at first, and later.
_FIRST_WAIT, _LATER_WAIT = 200, 2000
_USUAL_HZ = 1000.0  # at a higher rate the later wait is as long in seconds, or it would take a whole CPU
_BRIGHTER = 1.2  # an excerpt with this much more power than any before is worth a try
_LASTING = 2  # windows in a row: a single one may hold a passing event, or chance
_LINGERING, _LINGERING_SIGMAS = 8, 1.5  # windows after a misfit, in which this much is enough
_PLAIN_SIGMAS = 10.0  # a misfit this significant need not wait for the next window
_UNSTEADY = {"lock_lost", "unproven"}  # such a window may hold two fringes, and those fit no model


class Inspector:
    """For one baseline."""

    def __init__(self, stroke_hz: float = _USUAL_HZ) -> None:
        self._later_wait = _LATER_WAIT * max(stroke_hz / _USUAL_HZ, 1.0)
        self.warnings: dict[str, str] = {}  # name: detail
        self._misfits = 0  # windows in a row
        self._lingering = 0  # windows
        self._waited = self._later_wait  # strokes since the last try
        self._best_power = 0.0  # since the last lock
        self._why, self._noise = Explanation(), NoiseRecord()

    def finish(self, model: Model, window: Window) -> dict[str, Any]:
        """The `average` message."""
        average, sigmas = finish(model, window._replace(scatter=self._noise.temper(window.scatter)))
        # A fault near the limit of detection shows in only some windows, and biases them all.
        self._lingering = _LINGERING if "misfit" in average["flags"] else max(self._lingering - 1, 0)
        if self._misfits and self._lingering and sigmas > _LINGERING_SIGMAS and "misfit" not in average["flags"]:
            average["flags"].append("misfit")
        misfits = "misfit" in average["flags"]
        self._misfits = self._misfits + 1 if misfits else 0
        passing = self._misfits < _LASTING and not _UNSTEADY.isdisjoint(window.flags)
        self._waited += average["strokes"]
        if self._why.dispersed and "wrong_sign" in window.flags:  # which air cannot cause
            self._why, self._best_power, self._waited = Explanation(), 0.0, self._later_wait
        if not window.locked:
            # Most of a search sees no fringe, so only its best views count.
            if window.excerpt.power > _BRIGHTER * self._best_power and self._waited >= _FIRST_WAIT:
                self._why, self._waited, self._best_power = explain(model, window), 0, window.excerpt.power
        elif not misfits:
            self._why, self._best_power = Explanation(), 0.0
        elif not passing and self._waited >= (_FIRST_WAIT if self._misfits <= _LASTING else self._later_wait):
            self._why, self._waited, self._best_power = explain(model, window), 0, 0.0

        self.warnings, order, dispersed = {}, self._why.order, self._why.dispersed and misfits
        if window.locked and misfits and not passing and (self._misfits >= _LASTING or sigmas > _PLAIN_SIGMAS):
            size = [f"{average['misfit_nm']:.1f} nm"] if average["misfit_nm"] else []
            self.warnings["misfit"] = ", ".join(size + ["which dispersion would explain"] * dispersed)
        if order:
            self.warnings["sample_order"] = order
            average["flags"].append("sample_order")
        if window.locked and average["bad_channels"]:
            self.warnings["bad_channel"] = f"channels {average['bad_channels']}"
        average["advice"] = order and f"The counts fit better {order}. {SYMPTOMS['sample_order'].remedy}"
        if dispersed:
            average["advice"] = f"The counts fit with a phase in each channel. {SYMPTOMS['misfit'].remedy}"
        return average


class Panel:
    """An inspector for each baseline. What they have seen is forgotten when the models change."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._begin(None)
        self._has_triangles = bool(triangles(config))
        self._done: list[tuple[dict[str, Any], float]] = []  # of this window: each average, and its motion

    def _begin(self, models: Sequence[Model] | None) -> None:
        self._models = models
        self._inspectors = [Inspector(self._config.modulation.stroke_hz) for _ in self._config.pairs]

    @property
    def warnings(self) -> dict[str, str]:
        names = self._config.baseline_names
        return merge([(name, inspector.warnings) for name, inspector in zip(names, self._inspectors, strict=True)])

    def finish(self, models: Sequence[Model], window: Window) -> list[dict[str, Any]]:
        """The `average` message, and after an array's last baseline the `closure` message too."""
        if models is not self._models:  # the old ones' misfit says nothing about these
            self._begin(models)
        config, model = self._config, models[window.baseline]
        if window.baseline == 0:
            self._done = []
        average = self._inspectors[window.baseline].finish(model, window)
        if config.is_array:
            average["baseline"] = [config.telescope_names[t] for t in config.pairs[window.baseline]]
        self._done.append((average, motion_rad(model, window)))
        whole = len(self._done) == window.baseline + 1 == len(self._inspectors)
        if not (self._has_triangles and whole and self._done[0][0]["first_stroke"] == window.first_stroke):
            return [average]
        return [average, closure(config, [done for done, _ in self._done], [motion for _, motion in self._done])]

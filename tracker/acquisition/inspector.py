"""Finishing one baseline's windows in turn, and keeping the warnings that only an average can give."""

from typing import Any

from tracker.acquisition.warnings import SYMPTOMS
from tracker.averaging.average import finish, order_of
from tracker.averaging.sums import Window
from tracker.optics.model import Model

# Trying every other order takes tens of milliseconds, so it waits this many strokes: at first, and later.
_FIRST_WAIT, _LATER_WAIT = 200, 2000
_BRIGHTER = 1.2  # an excerpt with this much more power than any before is worth a try
_LASTING = 2  # windows in a row: a single one may hold a passing event, or chance
_LINGERING, _LINGERING_SIGMAS = 8, 1.5  # windows after a misfit, in which this much is enough
_PLAIN_SIGMAS = 10.0  # a misfit this significant need not wait for the next window


class Inspector:
    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}  # name: detail
        self._misfits = 0  # windows in a row
        self._lingering = 0  # windows
        self._waited = _LATER_WAIT  # strokes since the last try
        self._best_power = 0.0  # since the last lock
        self._order: str | None = None

    def finish(self, model: Model, window: Window) -> dict[str, Any]:
        """The `average` message."""
        average, sigmas = finish(model, window)
        # A fault near the limit of detection shows in only some windows, and biases them all.
        self._lingering = _LINGERING if "misfit" in average["flags"] else max(self._lingering - 1, 0)
        if self._misfits and self._lingering and sigmas > _LINGERING_SIGMAS and "misfit" not in average["flags"]:
            average["flags"].append("misfit")
        misfits = "misfit" in average["flags"]
        self._misfits = self._misfits + 1 if misfits else 0
        self._waited += average["strokes"]
        if not window.locked:
            # Most of a search sees no fringe, so only its best views count.
            if window.excerpt.power > _BRIGHTER * self._best_power and self._waited >= _FIRST_WAIT:
                self._order, self._waited, self._best_power = order_of(model, window), 0, window.excerpt.power
        elif not misfits:
            self._order, self._best_power = None, 0.0
        elif self._waited >= (_FIRST_WAIT if self._misfits <= _LASTING else _LATER_WAIT):
            self._order, self._waited, self._best_power = order_of(model, window), 0, 0.0

        self.warnings = {}
        if window.locked and misfits and (self._misfits >= _LASTING or sigmas > _PLAIN_SIGMAS):
            self.warnings["misfit"] = f"{average['misfit_nm']:.1f} nm"
        if self._order:
            self.warnings["sample_order"] = self._order
            average["flags"].append("sample_order")
        if window.locked and average["bad_channels"]:
            self.warnings["bad_channel"] = f"channels {average['bad_channels']}"
        average["advice"] = self._order and f"The counts fit better {self._order}. {SYMPTOMS['sample_order'].remedy}"
        return average

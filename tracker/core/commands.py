"""The operator's commands, and the sweep that one of them starts."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from tracker.acquisition.array import Acquisition
from tracker.acquisition.states import Reason
from tracker.acquisition.sweep import Plan, Sweep
from tracker.acquisition.telescope import Telescope
from tracker.config.schema import Config
from tracker.errors import InputError
from tracker.optics.model import Model


def most_offset_nm(models: Sequence[Model]) -> float:
    """Two lines' offsets may add up on one baseline."""
    return min(model.templates.reach_nm for model in models) / 2


class Commands:
    """A refusal raises InputError, and changes nothing."""

    def __init__(self, acquisition: Acquisition) -> None:
        self._acquisition, self._telescopes = acquisition, acquisition.telescopes
        self._lines = [each.line for each in self._telescopes]
        self.sweep: Sweep | None = None

    def choose(self, config: Config, name: str, value_nm: float | None, telescope: str | None) -> list[Telescope]:
        """The telescopes that a command is for. A position or an offset can be for only one."""
        names, one = config.array.telescopes or [], value_nm is not None and (name == "search" or value_nm != 0)
        if telescope is None and not (one and names):
            return self._telescopes
        if telescope not in names:
            raise InputError(
                f"telescope must be one of {', '.join(names)}"
                if names
                else "telescope needs an [array], and this daemon has one baseline"
            )
        return [self._telescopes[names.index(telescope)]]

    def order(self, chosen: list[Telescope], name: str, value_nm: float | None, models: Sequence[Model]) -> None:
        """`open`, `close`, `search` or `offset`."""
        if self.sweep and name == "open":
            self._end_sweep(Reason.OPENED)
            return
        self.refuse_while_sweeping()
        for each in chosen:
            _order(each, name, value_nm, models)
        self._acquisition.review()

    def refuse_while_sweeping(self) -> None:
        if self.sweep:
            raise InputError("a sweep is running: wait for it, or end it with `open`")

    def plan_sweep(self, plan: Plan | None, located: bool) -> None:
        """With no plan, the lines go home."""
        if plan and len(plan.centres_nm) != len(self._lines):
            raise InputError("centres_nm must have one value for each delay line")
        if plan and not located:
            raise InputError("no stroke has come yet, so the line's position is not known: start the camera first")
        if plan and self.sweep:
            self.sweep.plan, self.sweep.done = plan, 0
        elif plan:
            for each in self._telescopes:
                each.begin_search(Reason.SWEEP, each.line.servo.steady_nm)
            self._set_sweep(Sweep(plan, [line.servo.steady_nm for line in self._lines]))
        elif self.sweep:
            self.sweep.stop()

    def advance_sweep(self) -> None:
        if self.sweep and not self.sweep.advance(self._lines):
            self._end_sweep(Reason.SWEPT)

    def sweep_homes_nm(self) -> list[float] | None:
        if not self.sweep:
            return None
        return [home + line.fed_nm for home, line in zip(self.sweep.homes_nm, self._lines, strict=True)]

    def _end_sweep(self, reason: Reason) -> None:
        for each in self._telescopes:
            each.open(reason)
        self._set_sweep(None)

    def _set_sweep(self, sweep: Sweep | None) -> None:
        self.sweep, self._acquisition.memory.sweeping = sweep, sweep is not None
        self._acquisition.review()

    def save(self) -> dict[str, Any]:
        return {"sweep": self.sweep and asdict(self.sweep)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.sweep = saved["sweep"] and Sweep(**saved["sweep"] | {"plan": Plan(**saved["sweep"]["plan"])})


def _order(each: Telescope, name: str, value_nm: float | None, models: Sequence[Model]) -> None:
    if name == "open":
        each.open(Reason.OPENED)
    elif name == "close":
        if not each.line.closed:
            each.begin_search(Reason.CLOSED, None)
    elif name == "search":
        if value_nm is not None and not abs(value_nm) <= (limit_nm := each.line.servo.limit_nm):
            raise InputError(f"from_nm must be within control.limit_nm, ±{limit_nm:g}")
        each.begin_search(Reason.COMMANDED, None if value_nm is None else value_nm - each.line.fed_nm)
    elif name == "offset" and value_nm is not None:
        if not abs(value_nm) <= (most := most_offset_nm(models)):
            raise InputError(f"offset_nm must be within ±{most:.0f}, where these channels still see the fringe")
        each.line.hold_offset(value_nm)
    else:
        raise InputError(f"unknown command {name!r}")

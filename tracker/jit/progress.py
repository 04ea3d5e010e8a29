"""Saying how far the compiling has come, so that a first start does not look like a hang."""

import time
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from tracker.logs import log

_PERIOD_S = 3.0  # between lines: often enough to show life, and seldom enough for a journal
_MANY = 20  # kernels in one entry: with more, making its machine code takes seconds


def callees(function: Any) -> Iterator[Any]:
    """The kernels that a function names, directly or through a module, and that are not compiled yet."""
    names = function.__code__.co_names
    named = [function.__globals__.get(name) for name in names]
    named += [vars(module).get(name) for module in named if isinstance(module, ModuleType) for name in names]
    return (each.py_func for each in named if hasattr(each, "py_func") and not each.signatures)


class Progress:
    def __init__(self) -> None:
        self._wanted: set[Any] = set()
        self._done: set[Any] = set()
        self._said_s = 0.0

    def begin(self, function: Any) -> None:
        if not self._wanted:
            log.info("compiling the kernels for this computer. That is needed only once, and can take half a minute")
            self._said_s = time.monotonic()
        self._want(function)

    def _want(self, function: Any) -> None:
        if function not in self._wanted:
            self._wanted.add(function)
            for callee in callees(function):
                self._want(callee)

    def end(self, function: Any) -> None:
        self._done.add(function)
        if time.monotonic() - self._said_s >= _PERIOD_S:
            self._say(f"{len(self._done)} of {len(self._wanted)}")

    def link(self, kernels: int) -> None:
        if kernels > _MANY:
            self._say("making their machine code")

    def _say(self, text: str) -> None:
        log.info("compiling the kernels: %s", text)
        self._said_s = time.monotonic()


progress = Progress()

"""Processes under test that take turns, a block at a time, so that a change in the machine falls on each alike."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from sim_camera.bench.driver import Driver, Pictures
from sim_camera.processes import Sections, Stage
from tracker.arrays import Floats

TRACKER, RELAY = ("tracker", "run"), ("sim_camera.bench.relay",)
PERCENTILES = (50, 99, 99.9, 100)
_BLOCK = 200  # strokes: short, so that all sides meet the same machine


class Side:
    """A tracker or a relay, with the camera that times it."""

    def __init__(
        self, stack: ExitStack, command: tuple[str, ...], pictures: Pictures, config: Sections, **stage: Any
    ) -> None:
        self.stage = stack.enter_context(Stage(pictures.sections, config, **stage))
        self._spins = config.get("realtime", {}).get("busy_poll")
        self.driver = stack.enter_context(Driver(self.stage, pictures, posts=not self._spins))
        self.process = self.stage.start(*command)
        with self.turn():
            self.driver.connect()
            self.driver.round_trips(1500 * len(pictures.config.moving_telescopes))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """A process that spins runs only in its turn: two under SCHED_FIFO could take every CPU."""
        self.process.send_signal(signal.SIGCONT)
        try:
            yield
        finally:
            if self._spins:
                self.process.send_signal(signal.SIGSTOP)


def round_trips(sides: list[Side], blocks: int) -> list[Floats]:
    """For each side, [stroke, round trip and lateness] in µs."""
    times: list[list[Floats]] = [[] for _ in sides]
    for _ in range(blocks):
        for side, own in zip(sides, times, strict=True):
            with side.turn():
                side.driver.round_trips(5)  # a pause looks like a stall, which is not what is measured here
                own.append(side.driver.round_trips(_BLOCK))
    if others := {side.driver.state for side in sides} - {"tracking"}:
        raise RuntimeError(f"the tracker was {others.pop()}, so these times are not those of tracking")
    return [np.concatenate(own) for own in times]


def percentiles(times_us: Floats) -> str:
    return " / ".join(
        f"{value:.1f}" if value < 100 else f"{value:.0f}" for value in np.percentile(times_us, PERCENTILES)
    )

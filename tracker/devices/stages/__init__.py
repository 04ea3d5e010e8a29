"""One file for each kind of controller. It has `Keys`, which extends `StageKeys`, and `Device`, which is a `Stage`."""

import logging
from typing import Annotated, Literal, NamedTuple, Protocol, Self

from pydantic import Field, model_validator

from tracker.config.schema import Section, key


class StageKeys(Section):
    """Those of one delay line. Lines that agree in all further keys share a controller."""

    kind: str = key(..., "The name of a file in `tracker/devices/stages`")
    axis: str = key("", "Which of the controller's axes moves this line")
    unit_nm: float = key(..., "The controller's unit of length: 1000 for µm", gt=0, le=1e12)
    passes: float = key(2.0, "The path's change over the stage's move: 2 for one mirror, met head on", gt=0, le=1000)
    sign: Literal[1, -1] = key(1, "-1 if the position must fall when the setpoint rises")
    range: Annotated[list[float], Field(min_length=2, max_length=2)] = key(
        ..., "The lowest and highest position that may be sent, in the controller's unit"
    )
    zero: float | None = key(None, "The position for a setpoint of 0. By default, the middle of the range")
    start: float | None = key(None, "Where it stands at the start. Needed only if the controller cannot be asked")
    max_step_nm: float | None = key(None, "Of the path, in one move. By default, four times control.max_step_nm", gt=0)
    rate_hz: float | None = key(None, "The most moves a second. By default there is one a stroke", gt=0, le=1e6)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.range[0] < self.range[1]:
            raise ValueError("range must give the lower position first")
        return self


class Reading(NamedTuple):
    position: float  # in the controller's unit
    t_ns: int | None = None  # Unix, if the controller says when it was measured
    measured: bool = True  # or else it is only the last command, and no metrology


class Unsure(Exception):
    """The controller is there, and has no position that can be trusted. The text says why, and follows "since"."""

    def __init__(self, why: str, level: int = logging.WARNING) -> None:
        super().__init__(why)
        self.level = level  # for the log


class Stage(Protocol):
    """Making one from its keys connects it, and moves nothing. Any exception means that it has failed or gone.

    It may also have `error(axis)`, which returns what the controller has reported since the last call, or None.
    """

    def move(self, axis: str, position: float) -> None:
        """To an absolute position. It returns when the controller can take the next command."""

    def read(self, axis: str) -> Reading | None:
        """None if the controller cannot be asked. Raises Unsure."""

    def close(self) -> None:
        """It moves nothing."""

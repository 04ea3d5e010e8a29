"""The commands and their arguments."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from tracker import limits
from tracker.config.validation import validate
from tracker.errors import InputError
from tracker.protocol import wire


class Arguments(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class Order(Arguments):
    telescope: str | None = None  # of an array; by default all


class Search(Order):
    from_nm: float | None = None


class Offset(Order):
    offset_nm: float


class Set(Arguments):
    control: dict[str, Any]


class Load(Arguments):
    config: str | None = None
    calibration: str | None = None

    @model_validator(mode="after")
    def _one_file(self) -> Self:
        if (self.config is None) == (self.calibration is None):
            raise ValueError("give either config or calibration")
        return self


class Target(Arguments):
    """The schema checks their ranges."""

    name: str
    ra_deg: float
    dec_deg: float
    diameter_mas: float | None = None


class Record(Arguments):
    action: Literal["start", "stop"]
    name: str | None = Field(None, min_length=1, max_length=64)


class Sweep(Arguments):
    """All but `action` are the plan, which only `start` reads."""

    action: Literal["start", "renew", "stop"]
    strokes: int = Field(60_000, ge=1, le=10**7)
    centres_nm: list[Annotated[float, Field(ge=-1e6, le=1e6)]] = Field([0.0], max_length=8)
    range_nm: float = Field(2500.0, gt=0, le=1e6)
    step_nm: float = Field(900.0, gt=0, le=1e6)
    dwell: int = Field(1, ge=1, le=1000)
    onward: bool = False


COMMANDS: dict[str, type[Arguments]] = {
    "status": Arguments,
    "open": Order,
    "close": Order,
    "search": Search,
    "offset": Offset,
    "set": Set,
    "load": Load,
    "target": Target,
    "record": Record,
    "sweep": Sweep,
}


def parse_request(parts: list[bytes]) -> tuple[str, Arguments]:
    if len(parts) != 1 or len(parts[0]) > limits.COMMAND_BYTES:
        raise InputError(f"a request is one part of at most {limits.COMMAND_BYTES} bytes")
    request = wire.unpack(parts[0])
    if request is None:
        raise InputError("a request is a msgpack map with string keys")
    name = request.get("command")
    if not isinstance(name, str) or name not in COMMANDS:
        raise InputError(f"command must be one of {', '.join(COMMANDS)}")
    return name, validate(COMMANDS[name], request, name)

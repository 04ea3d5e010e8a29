"""One file for each kind of camera. It has `Keys`, which extends `CameraKeys`, and `Device`, which is a `Camera`."""

from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from tracker.arrays import Array
from tracker.config.schema import Section, key

Properties = dict[str, bool | int | float | str]


class CameraKeys(Section):
    kind: str = key(..., "The name of a file in `tracker/devices/cameras`")
    exposure_s: float | None = key(None, "Of each image. By default it is left as it is", gt=0, le=100)
    region: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=4, max_length=4)] | None = key(
        None, "The pixels to read: x, y, width and height"
    )
    trigger: str | None = key(
        None, "What starts an exposure, in the camera's own words. By default it is left as it is"
    )
    properties: Properties = key(
        {}, "Any other settings of the camera, by their own names. They are set in order, after `trigger`"
    )
    first_bin: int = key(0, "The bin of the first image. With a triangle, count on through the backward stroke", ge=0)
    images_per_stroke: int | None = key(
        None, "The length of a burst, where one trigger starts a stroke. By default, an image for each bin", ge=1
    )
    latency_s: float = key(0.0, "From the end of an exposure to its arrival, which is taken off its time", ge=0, le=1)


class Image(NamedTuple):
    pixels: Array | None  # [height, width]; None if it was spoilt
    number: int | None = None  # by the camera's counter
    ticks: int | None = None  # by the camera's own clock, in any unit
    rounding: float = 0.0  # of that time, in ticks


class Camera(Protocol):
    """Making one from its keys sets it up and starts it. Any exception means that it has failed or gone."""

    modulus: int | None  # how many numbers its counter has, if it wraps

    def grab(self, timeout_s: float) -> Image | None:
        """The oldest image that has not been returned, or None after the timeout."""

    def close(self) -> None: ...

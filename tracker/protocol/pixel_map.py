"""Which pixels make which sample."""

from typing import NamedTuple

from tracker.arrays import Floats, Integers


class PixelMap(NamedTuple):
    """Arrays have one value for each pixel that is used."""

    shape: tuple[int, ...]  # of a stroke's images: [row, height, width]
    places: Integers  # in the flattened image
    samples: Integers  # within one exposure
    bias_adu: Floats
    saturation_adu: Floats
    weights: Floats  # 1, or more where a static combiner's output must make up for a hot pixel
    read_variance: Floats  # [sample], in e²

"""Summing a stroke's images into its samples.

Neighbouring lines of an image mostly feed the same samples. Each such band of lines is added up first, in loops that
vectorise, and only the bands are scattered to the samples.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tracker import limits
from tracker.arrays import Array, Floats, Integers, Singles
from tracker.jit.compiler import bind, entry, kernel
from tracker.jit.handles import handle
from tracker.jit.parts import Part
from tracker.protocol.pixel_map import PixelMap

UNUSABLE_ADU = limits.HIGHEST_ADU  # the sums' full scale, which marks a sample that must get no weight
_DIRECT_TYPES = ("uint16", "int16", "float32", "float64")  # others are converted first
_KERNELS: dict[np.dtype[Any], Callable[..., int]] = {}  # by the images' type
_LOWEST_ADU = np.float32(limits.LOWEST_ADU)


class Bands(Part):
    """Images are [line, column]. An unused pixel has the sample -1, whose sum nobody reads."""

    samples: Integers  # an image
    weights: Floats  # an image
    bias_adu: Floats  # an image, weighted
    saturation_adu: Singles  # an image
    ends: Integers  # [band]: the line after its last
    targets: Integers  # [band, column]: a sample
    pixels: Floats  # [sample]: how many it has
    offsets_adu: Floats  # [sample]: their bias
    # This stroke.
    bad: Singles  # an image: not zero where a pixel saturates, or is no number
    taken: Floats  # an image: the weights, without those
    left: Floats  # [sample]: pixels
    offset_adu: Floats  # [sample]
    line: Floats  # [column]
    sums: Floats  # [row, sample]

    def __init__(self, pixels: PixelMap) -> None:
        (rows, *shape), count = pixels.shape, len(pixels.read_variance) + 1

        def image(values: Array, elsewhere: float) -> Array:
            whole = np.full(shape, elsewhere, values.dtype)
            whole.flat[pixels.places] = values
            return whole

        self.samples, self.weights = image(pixels.samples, -1), image(pixels.weights, 0)
        self.bias_adu = image(pixels.bias_adu * pixels.weights, 0)
        self.saturation_adu = image(pixels.saturation_adu.astype(np.float32), np.inf)
        targets, ends = [self.samples[0]], [1]
        for line in self.samples[1:]:
            if ((line != targets[-1]) & (np.minimum(line, targets[-1]) >= 0)).any():
                targets, ends = [*targets, line], [*ends, ends[-1]]
            targets[-1], ends[-1] = np.maximum(targets[-1], line), ends[-1] + 1
        self.targets, self.ends = np.array(targets) % count, np.array(ends)
        self.pixels, self.offsets_adu = (
            np.bincount(self.samples.ravel() % count, values.ravel(), count).astype(float)
            for values in (self.samples >= 0, self.bias_adu)
        )
        self.bad, self.taken = np.zeros(shape, np.float32), np.zeros(shape)
        (self.left, self.offset_adu), self.line = np.zeros((2, count)), np.zeros(shape[1])
        self.sums = np.zeros((rows, count))


@entry
def add_pixels(bands: Bands, images: Array, full_scale: float) -> int:
    """Returns how many pixels were left out."""
    left_out, line, (rows, _, width) = _choose_pixels(bands, images, full_scale), bands.line, images.shape
    for row in range(rows):
        sums, first = bands.sums[row], 0
        for sample in range(len(sums)):
            sums[sample] = -bands.offset_adu[sample]
        for band in range(len(bands.ends)):
            line.fill(0.0)
            for y in range(first, bands.ends[band]):
                counts, taken = images[row, y], bands.taken[y]
                for x in range(width):
                    line[x] += taken[x] * counts[x] if taken[x] > 0 else 0.0
            first, targets = bands.ends[band], bands.targets[band]
            for x in range(width):
                sums[np.uint64(targets[x])] += line[x]
        for sample in range(len(sums)):
            sums[sample] = sums[sample] if bands.left[sample] > 0 else UNUSABLE_ADU
    return left_out


@kernel
def _choose_pixels(bands: Bands, images: Array, full_scale: float) -> int:
    """A pixel that saturates in one bin is left out of all, so that the rest still make a whole fringe.

    A static combiner's outputs have different pixels, so there the sample is lost.
    """
    (rows, height, width), left_out, top = images.shape, 0, np.float32(full_scale)
    for sample in range(len(bands.left)):
        bands.left[sample], bands.offset_adu[sample] = bands.pixels[sample], bands.offsets_adu[sample]
    for y in range(height):
        bad, saturation, weights, taken, found = (
            bands.bad[y],
            bands.saturation_adu[y],
            bands.weights[y],
            bands.taken[y],
            0,
        )
        bad.fill(0.0)
        for row in range(rows):
            counts = images[row, y]
            for x in range(width):
                count = np.float32(counts[x])
                bad[x] = bad[x] if (count >= _LOWEST_ADU) & (count < saturation[x]) & (count < top) else np.float32(1)
        for x in range(width):
            taken[x] = weights[x] * (bad[x] == 0)
            found += taken[x] != weights[x]
        left_out += found
        for x in range(width if found else 0):
            if taken[x] != weights[x]:
                sample = bands.samples[y, x]
                bands.left[sample] -= bands.pixels[sample] if rows == 1 else 1
                bands.offset_adu[sample] -= bands.bias_adu[y, x]
    return left_out


def blank_bands() -> Bands:
    whole, real = np.zeros(1, np.int64), np.ones(1)
    return Bands(PixelMap((1, 1, 1), whole, whole, real, real, real, real))


def compile_sums(every_type: bool = True) -> dict[np.dtype[Any], Callable[..., int]]:
    """Or else only for float64, to which any image can be converted."""
    bands = blank_bands()
    for name in _DIRECT_TYPES if every_type else ["float64"]:
        _KERNELS[np.dtype(name)] = bind(add_pixels, handle(bands), np.zeros((1, 1, 1), name), 0.0)
    return _KERNELS


class ImageSummer:
    def __init__(self, pixels: PixelMap, shape: tuple[int, ...]) -> None:
        """`shape` is that of a stroke's samples."""
        self.bands, self._kernels, self._shape = Bands(pixels), _KERNELS or compile_sums(), pixels.shape
        self._handle, self._counts = handle(self.bands), self.bands.sums[:, :-1].reshape(shape)  # a view
        self.left_out = 0  # pixels, in the last stroke

    def sum(self, images: Array, full_scale_adu: float) -> Floats:
        """In ADU above the bias. They stay valid until the next call."""
        if images.shape != self._shape:
            raise ValueError(f"the images are {images.shape}, and the map is for {self._shape}")
        if images.dtype not in self._kernels or not images.flags.carray:
            images = images.astype(float, order="C")
        self.left_out = self._kernels[images.dtype](self._handle, images, full_scale_adu)
        return self._counts

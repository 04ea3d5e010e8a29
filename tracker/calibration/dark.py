"""Measuring bias and read noise from strokes taken with the shutter closed."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tracker.arrays import Array, Flags, Floats
from tracker.errors import InputError

_LEAST_SAMPLES = 64
_PIECE_STROKES, _PIECE_VALUES = 256, 2**21
_SURE_SIGMAS = 6.0
_PATTERN_SHARE = 0.05  # of the variance: a pattern over the bins that is weaker changes the read noise by under 3%
_LEAST_LIGHT_E = 0.5  # a bin: less may be the detector's own dark current
_POISSON_SHARE = 0.3  # of what light would add to a moment: the configured gain may be that far off


class Dark(NamedTuple):
    """In ADU, without cosmic-ray hits. Arrays are [channel], or [pixel]."""

    bias: Floats
    noise: Floats
    third_moment: Floats
    by_bin: Floats  # [bin, channel]: each bin's mean less the bias
    strokes: int

    def only(self, chosen: Flags) -> "Dark":
        return Dark(
            self.bias[chosen], self.noise[chosen], self.third_moment[chosen], self.by_bin[:, chosen], self.strokes
        )


def measure_dark(strokes: Iterable[Array], subject: str = "a dark") -> Dark:
    centre = limit = None
    sums: Floats | float = 0.0
    count = 0
    for piece in _pieces(strokes):
        values = np.nan_to_num(np.reshape(piece, (len(piece), len(piece[0]), -1)), posinf=0.0, neginf=0.0)
        count += len(piece)
        if centre is None or limit is None:
            if values[..., 0].size < _LEAST_SAMPLES:
                break
            low, centre, high = np.percentile(values, [2.5, 50, 97.5], axis=(0, 1))
            whole = bool((values == values.round()).all())
            limit = 2 * np.maximum(high - low, whole)  # about eight standard deviations
        kept = np.abs(values - centre) <= limit
        sums = sums + np.array([(kept * (values - centre) ** power).sum(axis=0) for power in range(4)])
    if centre is None or isinstance(sums, float):
        raise InputError(f"{subject} needs at least {_LEAST_SAMPLES} samples of each channel: take more strokes")
    number = sums[0].sum(axis=0)
    mean, square, cube = sums[1:].sum(axis=1) / number
    noise = np.sqrt(np.maximum(square - mean**2, 0) * number / (number - 1))
    third = cube - 3 * mean * square + 2 * mean**3
    return Dark(centre + mean, noise, third, sums[1] / np.maximum(sums[0], 1) - mean, count)


def _pieces(strokes: Iterable[Array]) -> Iterator[list[Floats]]:
    piece: list[Floats] = []
    for counts in strokes:
        piece.append(np.array(counts, float))
        large = len(piece) * counts.size > _PIECE_VALUES and len(piece) * len(counts) >= _LEAST_SAMPLES
        if large or len(piece) == _PIECE_STROKES:
            yield piece
            piece = []
    if piece:
        yield piece


def signs_of_light(dark: Dark, bias_adu: Floats, gain: Floats, read_noise_e: Floats) -> tuple[str | None, list[str]]:
    """Why the shutter must have been open, if it must; and lesser doubts. The arguments are as configured."""
    bins, variance = len(dark.by_bin), np.maximum(dark.noise * gain, 1e-9) ** 2

    def stands_out(pattern_adu: Floats) -> bool:
        share, chance = np.mean((pattern_adu * gain) ** 2 / variance), 1 / dark.strokes
        return bool(share > max(_PATTERN_SHARE, chance * (1 + _SURE_SIGMAS * np.sqrt(2 / pattern_adu.size))))

    if stands_out(dark.by_bin - dark.by_bin.mean(axis=1, keepdims=True)):
        return "the bins differ as a fringe would make them", []
    # Each of a Poisson count's first three cumulants is its mean.
    light_e, added = np.median((dark.bias - bias_adu) * gain), np.median(variance - read_noise_e**2)
    third = np.mean(dark.third_moment * gain**3)
    third_error = np.sqrt(6 * np.mean(variance**3) / (dark.strokes * bins * len(variance)))
    poisson = added > _POISSON_SHARE * light_e and third + _SURE_SIGMAS / 2 * third_error > _POISSON_SHARE * min(
        light_e, added
    )
    if light_e > _LEAST_LIGHT_E and poisson:
        return f"the counts are {light_e:.3g} e⁻ above detector.bias_adu, with the noise of that much light", []
    doubts = ["the bins have different levels: look for pickup or stray light"] * stands_out(dark.by_bin)
    if third > max(_SURE_SIGMAS * third_error, _POISSON_SHARE * np.median(variance)):
        doubts.append(f"the noise is skewed, as by about {third:.2g} e⁻ of light a bin: check the shutter")
    return None, doubts

"""A window's own noise. With the loop open no probe proves a fringe, so it must stand above the counts' scatter."""

import math

from tracker.optics.model import Model

DETECTION_NATS = 16.0  # above the number of trials: one empty window in 1e7 reports an OPD
_TOLERANCE = 0.1  # excess variance that is left alone, since it changes sigma by only 5%
_CLEAR_SIGMAS = 4.25  # of χ², before an excess raises the errors
_LIKELY_SIGMAS = 2.0  # and before it raises the bar for a fringe, which costs only the faintest ones
_KINDS = ("sample", "common")
_MEMORY_STROKES = 256


def _ratio(scatter: dict[str, float], kind: str, sigmas: float) -> tuple[float, float]:
    """Measured over configured variance, and its relative error. It is exactly 1 if chance could explain the excess."""
    if (freedom := scatter[f"{kind}_freedom"]) < 1:
        return 1.0, 0.0
    ratio, error = scatter[f"{kind}_chi_square"] / freedom, math.sqrt(2 / freedom)
    return (ratio, error) if ratio > 1 + _TOLERANCE + sigmas * error else (1.0, 0.0)


def detector_ratio(scatter: dict[str, float]) -> float:
    """For errors. The running measure of it takes many strokes to settle, and a short file has few."""
    return _ratio(scatter, "leftover", _CLEAR_SIGMAS)[0]


def greatest_ratio(scatter: dict[str, float]) -> float:
    """For detection. It includes the model's errors, which does no harm: a true fringe is far stronger than they."""
    ratios = (_ratio(scatter, kind, _LIKELY_SIGMAS) for kind in _KINDS)
    return max(ratio * (1 + _LIKELY_SIGMAS * error) for ratio, error in ratios)


def strokes_show_noise(model: Model, scatter: dict[str, float]) -> bool:
    """Whether the strokes' own fringes are no stronger than the best that their noise offers."""
    if (ratio := greatest_ratio(scatter)) == 1:
        return False
    chance = 1 + math.log(len(model.templates.preference)) + DETECTION_NATS / math.sqrt(scatter["strokes"])
    return scatter["power"] / scatter["strokes"] < chance * ratio


class NoiseRecord:
    """What the last windows have shown. A window of a few strokes often seems noisy by chance, and they do not."""

    def __init__(self) -> None:
        self._sums = {f"{kind}_{name}": 0.0 for kind in _KINDS for name in ("chi_square", "freedom")}

    def temper(self, scatter: dict[str, float]) -> dict[str, float]:
        """Add a window's scatter, and return it without an excess that the record does not bear out."""
        keep = max(1 - scatter["strokes"] / _MEMORY_STROKES, 0.0)
        self._sums = {name: keep * total + scatter[name] for name, total in self._sums.items()}
        return scatter if greatest_ratio(self._sums) > 1 else scatter | dict.fromkeys(self._sums, 0.0)

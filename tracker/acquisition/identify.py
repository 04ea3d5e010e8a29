"""The timing that a probe shows: the response of a line with no metrology, and the skew of one that has it."""

import numpy as np

from tracker.arrays import Floats
from tracker.control.probe import BEFORE, NOW, OPD, Probe
from tracker.control.response import TAPS

_BEFORE_PEAK, _AFTER_PEAK = 1, 3  # strokes in which a line is sought to move
_CLEAR_SIGMAS, _LEAST_SHARE = 3.0, 0.06  # a share that is less clear, or smaller, would add more noise than it took out
_MOST_SHORT = 0.25  # of a step: a line that has made less by then is slow, and not short


def pure_delay(strokes: int) -> Floats:
    return np.asarray(np.arange(1, TAPS + 1) == strokes, float)


def shares(probe: Probe, peak: int) -> Floats:
    """[lag - 1]: the share of a step that the line makes in each stroke. They add up to 1.

    The OPD's steps are regressed on the setpoints' steps, with the dither as the instrumental variable (Söderström and
    Stoica 1983). Plain least squares would be biased, since the loop makes the setpoints from earlier OPDs.
    """
    moved = probe.correlations[OPD, NOW] - probe.correlations[OPD, BEFORE]
    lags = list(range(max(peak - 1 - _BEFORE_PEAK, 0), min(peak + _AFTER_PEAK, TAPS)))
    while True:
        steps = probe.steps[:, lags]
        inverse = np.linalg.pinv(steps)
        found = inverse @ moved
        variance = ((moved - steps @ found) ** 2).sum() / (TAPS - len(lags))
        margins = np.abs(found) / np.maximum(_CLEAR_SIGMAS * np.sqrt(variance * (inverse**2).sum(axis=1)), _LEAST_SHARE)
        if len(lags) == 1 or margins.min() > 1:
            break
        del lags[int(margins.argmin())]
    if len(lags) == 1 or found.sum() <= 0:
        return pure_delay(peak)
    result, left = np.zeros(TAPS), 1 - found.sum()
    result[lags] = found
    if left > _MOST_SHORT and found[-1] > 0:  # it goes on as a first-order lag would
        result[lags[-1] :] = found[-1] * (left / (left + found[-1])) ** np.arange(TAPS - lags[-1])
    return np.asarray(result / result.sum())


def best_skew(opd: Floats, reading: Floats, assumed: int) -> tuple[int, float]:
    """The strokes by which the OPD's echo trails the reading's, and by how many σ that fits better than the assumed."""
    overlaps = np.correlate(opd, reading, "full").clip(0)  # [skew + TAPS - 1]
    explained = overlaps**2 / (reading @ reading + 1e-30)
    best = int(explained.argmax())
    variance = max(opd @ opd - explained[best], 1e-30) / (TAPS - 1)
    return best - (TAPS - 1), float(np.sqrt((explained[best] - explained[assumed + TAPS - 1]) / variance))

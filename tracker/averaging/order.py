"""Whether counts that do not fit would fit in another order."""

from collections.abc import Iterator

import numpy as np

from tracker.arrays import Floats
from tracker.averaging.fit import Means, fit_fringe
from tracker.averaging.misfit import measure_misfit
from tracker.optics.model import Model

_MOST_SHIFT = 4  # bins, to each side
_LEFT_SHARE = 0.1  # of the misfit: another order must explain the rest
_LEAST_VISIBILITY = 0.2  # a weak pattern, such as a sidelobe, fits many things


def better_order(model: Model, data: Means, motion_nm: float, resolved: bool) -> str | None:
    """In words, or None if no other order is clearly better."""
    least = _LEFT_SHARE * _excess(model, data, motion_nm, resolved)[0]
    best = None
    for words, mean in _orders(data.mean) if least else ():
        excess, visibility = _excess(model, data._replace(mean=mean), motion_nm, resolved)
        if excess < least and visibility > _LEAST_VISIBILITY:
            best, least = words, excess
    return best


def _excess(model: Model, data: Means, motion_nm: float, resolved: bool) -> tuple[float, float]:
    """The misfit's χ², and the fringe's visibility."""
    fit, found = fit_fringe(model, data, None)
    if not found:
        fit = fit._replace(phasor=np.zeros_like(fit.phasor))
    visibility = float(fit.amplitude.sum() / max(fit.flux.sum(), 1e-30))
    return measure_misfit(model, data, fit, motion_nm, resolved).excess, visibility


def _orders(mean: Floats) -> Iterator[tuple[str, Floats]]:
    """The likeliest first, since a tie goes to it."""
    bins, channels = mean.shape
    for shift in sorted(range(-min(_MOST_SHIFT, (bins - 1) // 2), min(_MOST_SHIFT, bins // 2) + 1), key=abs)[1:]:
        when = "early" if shift > 0 else "late"
        yield f"shifted: each stroke starts {abs(shift)} of its bins {when}", np.roll(mean, -shift, axis=0)
    yield "with the bins reversed", mean[::-1]
    if channels > 1:
        yield "with the channels reversed", mean[:, ::-1]
        yield "with both the bins and the channels reversed", mean[::-1, ::-1]
        yield "transposed, as [channel, bin]", mean.reshape(channels, bins).T
        for shift in (1, -1):
            yield f"with the channels shifted by {shift:+}", np.roll(mean, shift, axis=1)

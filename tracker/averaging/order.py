"""Whether counts that do not fit would fit with a phase in each channel, or in another order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats
from tracker.averaging.fit import Means, fit_fringe
from tracker.averaging.misfit import Misfit, measure_misfit
from tracker.optics.model import Model

_MOST_SHIFT = 4  # bins, to each side
_LEFT_SHARE = 0.1  # of the misfit: another order must explain the rest
_BETTER_SIGMAS = 3.0  # or any order that fits as well would explain a misfit that is only just significant
_DISPERSED_SHARE = 0.1  # of that share: phases have more freedom than an order, and so must leave less
_LEAST_VISIBILITY = 0.2  # a weak pattern, such as a sidelobe, fits many things


class Explanation(NamedTuple):
    dispersed: bool = False  # the counts would fit if each channel had a phase of its own
    order: str | None = None  # in which they clearly fit better, in words


def explain_misfit(model: Model, data: Means, motion_nm: float, resolved: bool, backward: bool) -> Explanation:
    """Dispersion comes first. A shift of the bins is much like a change of phase, and air is far commoner.

    Reversed bins are like half a fringe of it too, but only they make the fringe run `backward`.
    """
    given = _misfit(model, data, motion_nm, resolved)[0]
    if not given.significant:
        return Explanation()
    least, best = _LEFT_SHARE * given.excess, None
    if not (resolved or backward) and _misfit(model, data, motion_nm, True)[0].excess < _DISPERSED_SHARE * least:
        return Explanation(dispersed=True)
    for words, mean in _orders(data.mean):
        other, visibility = _misfit(model, data._replace(mean=mean), motion_nm, resolved)
        if other.excess < least and other.sigmas < given.sigmas - _BETTER_SIGMAS and visibility > _LEAST_VISIBILITY:
            best, least = words, other.excess
    return Explanation(order=best)


def _misfit(model: Model, data: Means, motion_nm: float, resolved: bool) -> tuple[Misfit, float]:
    """With the fringe's visibility."""
    fit, found = fit_fringe(model, data, None)
    if not found:
        fit = fit._replace(phasor=np.zeros_like(fit.phasor))
    visibility = float(fit.amplitude.sum() / max(fit.flux.sum(), 1e-30))
    return measure_misfit(model, data, fit, motion_nm, resolved), visibility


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

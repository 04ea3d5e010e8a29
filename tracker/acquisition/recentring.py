"""Which whole fringe to hold, when the fringes slide under their envelope."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats

FAR_FRINGES = 0.75  # of slide. A move leaves a quarter, so the air must turn back by half a fringe to undo it
_WORTH_FRINGES = 0.6  # the mean slide of the baselines that a move changes: at a half it would gain nothing
_SURE_SIGMAS = 3.0
# Of the envelope's peak: a crest that is high enough to take up, and one that is too low to keep.
_HIGH_SHARE, _LOW_SHARE = 0.6, 0.4


class Slide(NamedTuple):
    """How far a baseline's envelope lies from where its lines hold it, in fringes."""

    first: int
    second: int
    fringes: float
    sigma: float
    weight: float


class Move(NamedTuple):
    telescopes: list[int]
    sign: int  # of the whole fringe that their paths gain


def choose_move(slides: Sequence[Slide], still: int | None) -> Move | None:
    """The baselines must join all their telescopes. The one that is `still` has no line.

    Air belongs to telescopes, so its slides close. A star's do not, and what does not close counts as noise.

    >>> choose_move([Slide(0, 1, 0.1, 0.0, 1.0), Slide(0, 2, 0.9, 0.0, 1.0), Slide(1, 2, 0.8, 0.0, 1.0)], None)
    Move(telescopes=[2], sign=1)
    """
    if not any(abs(slide.fringes) > FAR_FRINGES for slide in slides):
        return None
    firsts, seconds, fringes, sigmas, weights = map(np.array, zip(*slides, strict=True))
    members = np.union1d(firsts, seconds)
    across = (seconds[:, None] == members) * 1.0 - (firsts[:, None] == members)
    own = np.linalg.lstsq(across * np.sqrt(weights)[:, None], fringes * np.sqrt(weights), rcond=None)[0]
    doubt = _SURE_SIGMAS * np.sqrt(np.average(sigmas**2 + (fringes - across @ own) ** 2, weights=weights))
    # Each way to part the telescopes into those with more slide and those with less.
    uppers = own >= np.unique(own)[1:, None]
    crossings = uppers @ across.T
    means = crossings @ (weights * fringes) / (np.abs(crossings) @ weights)
    if np.ptp(own) - doubt < FAR_FRINGES or means.max() - doubt < _WORTH_FRINGES:
        return None
    upper = uppers[means.argmax()]
    rises = still not in members[upper] if still in members else 2 * upper.sum() <= len(members)
    return Move(members[upper == rises].tolist(), 1 if rises else -1)


def choose_crest(heights: Floats, present: int, held: int) -> int:
    """A baseline counts from the crest at which its lines hold it, unless its star leaves little fringe there.

    `heights` are the envelope's at a row of crests, and the rest are indices into that.
    """
    if heights[held] > _HIGH_SHARE * heights.max():
        return held
    return present if heights[present] > _LOW_SHARE * heights.max() else int(heights.argmax())

"""Which whole fringe to hold, when the fringes slide under their envelope."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.optics.white_light import WhiteLight

_FAR_FRINGES = 0.75  # of slide. A move leaves a quarter, so the air must turn back by half a fringe to undo it
_WORTH_FRINGES = 0.6  # the mean slide of the baselines that a move changes: at a half it would gain nothing
_SURE_SIGMAS = 3.0
_PRESENT = 3  # fringes to each side of a baseline's zero, among which the next is chosen
_ROW = np.arange(-_PRESENT, _PRESENT + 1.0)
# Shares of the highest of those.
_NEARLY_SHARE = 0.8  # a lock on a hump of the envelope that is this high stays on that hump
_HIGH_SHARE = 0.6  # a crest that is high enough to take up
_LOW_SHARE = 0.4  # and one that is too low to keep. A point source's sidelobes have 0.25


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
    if not any(abs(slide.fringes) > _FAR_FRINGES for slide in slides):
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
    if np.ptp(own) - doubt < _FAR_FRINGES or means.max() - doubt < _WORTH_FRINGES:
        return None
    upper = uppers[means.argmax()]
    rises = still not in members[upper] if still in members else 2 * upper.sum() <= len(members)
    return Move(members[upper == rises].tolist(), 1 if rises else -1)


def best_crest_nm(light: WhiteLight, fringe_nm: float) -> float:
    """Roughly, for a lock that is free to move. It is 0 if the present one will do."""
    heights = light.envelope(fringe_nm * _ROW)
    start_nm = 0.0 if heights[_PRESENT] > _NEARLY_SHARE * heights.max() else fringe_nm * _ROW[heights.argmax()]
    return _whole(light.peak(start_nm).opd_nm / fringe_nm) * fringe_nm


def held_crest_nm(light: WhiteLight, fringe_nm: float, held_nm: float) -> float:
    """Likewise for a baseline that its lines hold at `held_nm`. It counts from there, unless that fringe is weak."""
    heights = light.envelope(fringe_nm * _ROW)
    held = min(max(_whole(held_nm / fringe_nm), -_PRESENT), _PRESENT)
    if heights[_PRESENT + held] > _HIGH_SHARE * heights.max():
        return held * fringe_nm
    return 0.0 if heights[_PRESENT] > _LOW_SHARE * heights.max() else float(fringe_nm * _ROW[heights.argmax()])


def is_sidelobe(light: WhiteLight, fringe_nm: float) -> bool:
    """Whether the channels point to a far stronger fringe than any near here."""
    return bool(light.envelope(fringe_nm * _ROW).max() < _LOW_SHARE * light.least_highest())


def _whole(fringes: float) -> int:
    return round(fringes) if abs(fringes) > _FAR_FRINGES else 0

"""Whether a baseline's fringe is there, and how strong it is."""

import math

from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part
from tracker.optics.templates import MOST_VISIBILITY

# The log-odds stop here, either way. So a fringe that was sure takes twice this much evidence to be given up.
SURE_NATS = 20.0
_MOST_NATS = 8.0  # from one stroke: it takes three to prove a fringe, and five to lose one
_LONGEST_FADE = 90  # strokes, in light that is known to fade: one that has really gone is given up within a hundred
_GONE_SHARE = 0.1  # of its contrast: the fringe that counts as gone
_OVER_FLOOR = 1.2  # a fringe that is weighed against the floor is taken to be at least this many times as strong
# Fades come in runs, and a lock that followed their noise would wander off unseen. It coasts instead.
_SHOWING_NATS = 4.6  # either way: a fade begins or ends in about one stroke of a hundred
_SHOWING_SNR = 2.0  # the strength that is weighed against none: under half of it, a fringe can steer nothing

# The contrast has a scalar Kalman filter. Errors are shares of the contrast.
_FIRST_ERROR, _LEAST_ERROR = 0.22, 0.03  # as a look gives it; and that is kept up, so that a change is followed
_JITTER = 0.1  # from stroke to stroke, even in steady light
_LEAST_CONTRAST = 1e-4
_FLICKER_MEMORY = 1000  # strokes: many speckles
_DEEPEST_FLICKER = 0.4  # a deeper change counts as this much, so that one wild stroke is no fade
_STEADY_FLICKER, _FLICKER_SIGMAS = 0.045, 4.0  # light fades if its flicker is beyond this, by so many standard errors


class Presence(Part):
    nats: float  # the log-odds that the fringe is there
    showing: float  # and that it is not in a fade just now
    proven: bool  # it has been tracked, since a look found it
    floor: float  # a fringe with less contrast is only a sidelobe
    contrast: float  # the matched filter's strength, over that of full visibility
    variance: float  # of its error
    flicker: float  # the variance from stroke to stroke, beyond the noise
    flickers: int  # strokes in that
    fades: bool  # there is clearly some

    def doubt(self) -> None:
        """The fringe must be proven again."""
        self.nats = 0.0

    def accept(self) -> None:
        """It is no sidelobe, however faint it may become."""
        self.proven, self.floor = True, 0.0


@kernel
def begin(presence: Presence, contrast: float, floor: float) -> None:
    presence.nats, presence.proven, presence.floor, presence.variance = 0.0, False, floor, _FIRST_ERROR**2
    presence.contrast, presence.showing = clamp(contrast, _LEAST_CONTRAST, MOST_VISIBILITY), _SHOWING_NATS


@kernel
def note_slip(presence: Presence) -> None:
    """What spoke for the last fringe says little of this one. What spoke against it stays, since noise slips often."""
    presence.nats, presence.variance = min(presence.nats, 0.0), _FIRST_ERROR**2


@kernel
def scatter(presence: Presence) -> float:
    """The variance of one stroke's true contrast about the running one."""
    return _JITTER**2 + max(presence.flicker, 0.0) + presence.variance


@kernel
def weigh(presence: Presence, snr: float, full_snr: float) -> None:
    """Add the log-likelihood ratio of a stroke's strength, which has unit variance."""
    there = max(presence.contrast, _OVER_FLOOR * presence.floor) * full_snr
    gone = max(_GONE_SHARE * presence.contrast, presence.floor) * full_snr
    against = 2 * SURE_NATS / _LONGEST_FADE if presence.fades else _MOST_NATS
    evidence = clamp((there - gone) * (snr - (there + gone) / 2), -against, _MOST_NATS)
    presence.nats = clamp(presence.nats + evidence, -SURE_NATS, SURE_NATS)


@kernel
def weigh_fade(presence: Presence, share: float, full_snr: float) -> None:
    """Likewise for a stroke that has this share of the usual strength, in phase with what was expected."""
    usual = presence.contrast * full_snr
    there = min(usual, _SHOWING_SNR)
    presence.showing = clamp(presence.showing + there * (share * usual - there / 2), -_SHOWING_NATS, _SHOWING_NATS)


@kernel
def is_faded(presence: Presence) -> bool:
    return presence.fades and presence.showing <= 0


@kernel
def learn_contrast(presence: Presence, snr: float, full_snr: float) -> float:
    """A stroke counts as far as the fringe is there, or the contrast would sink until it could not be missed.

    Returns the gain.
    """
    usual, there = presence.contrast * full_snr, 1 / (1 + math.exp(-presence.nats))
    gain = there * presence.variance / (scatter(presence) + 1 / usual**2)
    presence.variance = max((1 - gain) * presence.variance, _LEAST_ERROR**2)
    presence.contrast = max(presence.contrast + gain * (snr / full_snr - presence.contrast), _LEAST_CONTRAST)
    return gain


@kernel
def learn_flicker(presence: Presence, snr: float, full_snr: float) -> None:
    """From a stroke that is bright enough to show it."""
    if presence.variance > _LEAST_ERROR**2:  # the contrast has yet to settle
        return
    usual, presence.flickers = presence.contrast * full_snr, min(presence.flickers + 1, _FLICKER_MEMORY)
    excess = min(((snr - usual) ** 2 - 1) / usual**2, _DEEPEST_FLICKER**2)
    presence.flicker += (excess - presence.flicker) / presence.flickers
    error = math.sqrt(2 / presence.flickers) / usual**2
    presence.fades = presence.flicker > _STEADY_FLICKER**2 + _FLICKER_SIGMAS * error

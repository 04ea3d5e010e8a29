"""A baseline on which no telescope depends: watched with the loop open, or offered as one more tie."""

import math

from tracker.acquisition import reports
from tracker.acquisition.search import DEEPER, FIRST_VISIBILITY
from tracker.acquisition.supervisor import BeginLock
from tracker.acquisition.ties import CENTRAL, FOUND, LOOSE, Link

_FAINTEST_VISIBILITY = 0.03  # looks start again from the top after this
_MOST_OWN_RAD = 1.5 * math.pi  # that a resolved star may add: a fringe further off is another one
_LEAST_KEPT = 0.4  # of the look's visibility, for the fringe to count as there


def untie(link: Link) -> None:
    link.sensor.drop_lock()
    link.tie.stage = LOOSE


def keep_looking(link: Link) -> None:
    if not (link.sensor.locked or link.sensor.look.active):
        link.sensor.look.start(FIRST_VISIBILITY)


def watch(link: Link, events: int, begin_lock: BeginLock) -> None:
    """Looks go deeper in place, until there is a fringe to follow."""
    look = link.sensor.look
    if events & reports.LOST:
        untie(link)
    elif events & reports.LOOKED and look.found:
        begin_lock(link.number, look.opd_nm, look.visibility, 0.0)
    elif events & reports.LOOKED:
        _look_deeper(link)


def offer(link: Link, events: int, held_nm: float, begin_lock: BeginLock) -> None:
    """Both its telescopes track, and hold it at `held_nm`."""
    look, tie, k = link.sensor.look, link.tie, link.sensor.phasors.camera.middle_k
    if events & (reports.LOST | reports.DARK | reports.SLIPPED | reports.DISPLACED):
        untie(link)
    elif events & reports.PROVEN:
        tie.stage = CENTRAL
    elif events & reports.LOOKED and look.found and abs(look.opd_nm - held_nm) * k < _MOST_OWN_RAD:
        tie.stage = FOUND
        begin_lock(link.number, look.opd_nm, look.visibility, _LEAST_KEPT * look.visibility)
    elif events & reports.LOOKED:
        _look_deeper(link)


def _look_deeper(link: Link) -> None:
    deeper = DEEPER * link.sensor.look.least_visibility
    link.sensor.look.start(deeper if deeper > _FAINTEST_VISIBILITY else FIRST_VISIBILITY)

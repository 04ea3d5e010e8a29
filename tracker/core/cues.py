"""All that a baseline's measurement takes from the loop, one row a stroke.

A window depends only on its counts, these cues, the star that was learned, and the loop's flags. A recording keeps them
all, so its windows are the daemon's. The layout is part of that format, and must never change.
"""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes

LEFT_OUT, UNHELD, HELD = range(3)  # a window uses its held strokes, or else, if it has none, its unheld ones
CUE = np.dtype(
    [
        # Where to look.
        ("expected_nm", "<f8"),
        ("expected_variance", "<f8"),
        ("reference_nm", "<f8"),  # the OPD for which the tables were made
        ("visibility", "<f8"),  # for which they are weighted
        ("contrast", "<f8"),  # of the fringe that is followed
        # The second line less the first.
        ("position_nm", "<f8"),
        ("position_variance", "<f8"),
        ("error_nm", "<f8"),  # the readings less the setpoints, or NaN
        ("use", "u1"),  # LEFT_OUT, UNHELD or HELD
        ("duty", "u1"),  # the sensor's
        ("locked", "u1"),  # the sensor follows a fringe
        ("misplaced", "u1"),  # which is not the one that the array holds
        ("fresh", "u1"),  # the tables were made after the last stroke
        ("stale", "u1"),  # they must be made anew for this one
        ("moving", "u1"),  # a search has moved a line lately
        ("still", "u1"),  # the lines are at rest, or follow the fringe
    ],
    align=True,
)


class StarFit(NamedTuple):
    """A baseline's, as in `Star`."""

    visibility: Complexes
    zero_nm: float
    slide_nm: float
    left_out: list[int]  # channels

"""Keeping the lines' common position, which no baseline sees, where it began and within their limits."""

import math

from tracker.control.line import Line
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp

_MEMORY = 4096  # strokes: far slower than the loop
_FASTEST_NM = 0.5  # a stroke, so that lines whose lags differ make under a nanometre of OPD from it
_NEAR_LIMIT, _URGENT_NM = 0.8, 10.0  # of limit_nm; and a stroke, since a line at its limit loses the fringe


@kernel
def recentring_nm(lines: list[Line]) -> float:
    """How far all should move. Only while all track: one that has left will look for the others where they were."""
    strayed_nm, lowest_nm, highest_nm = 0.0, math.inf, -math.inf
    for t in range(len(lines)):
        line = lines[t]
        if not line.tracking:
            return 0.0
        strayed_nm += (line.servo.setpoint_nm - line.home_nm) / len(lines)
        lowest_nm, highest_nm = min(lowest_nm, line.servo.setpoint_nm), max(highest_nm, line.servo.setpoint_nm)
    move_nm = 0.0 if lines[0].feed.changes else clamp(strayed_nm / _MEMORY, -_FASTEST_NM, _FASTEST_NM)
    if max(highest_nm, -lowest_nm) > _NEAR_LIMIT * lines[0].servo.limit_nm:
        move_nm = clamp((highest_nm + lowest_nm) / _MEMORY, -_URGENT_NM, _URGENT_NM)
    return -move_nm

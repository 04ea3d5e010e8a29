"""The loop's signs of life, in memory that it shares with the helper.

The link carries the same news, but only as fast as the helper reads it. A busy helper would blame the loop.
"""

import math
import mmap

REPORT, FRAME, STROKE = range(3)


def shared_pulse() -> "memoryview[float]":
    """When the loop last reported, took a frame and completed a stroke, by the monotonic clock. It survives fork."""
    times_s = memoryview(mmap.mmap(-1, 8 * (STROKE + 1))).cast("d")
    times_s[REPORT] = times_s[FRAME] = times_s[STROKE] = -math.inf
    return times_s

"""Whether a line strays further from its setpoints than `control.metrology_tolerance_nm` allows."""

from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part

# A CUSUM of the strokes beyond the tolerance. Noise gives at most half of them, so it drains.
_DRAIN, _ALARM, _MOST = 2, 48, 96
_WINDOW_SHARE = 0.8  # of the tolerance, for a window's mean: the rest is for the OPD's own noise


class Tolerance(Part):
    most_nm: float  # infinite if none is set
    above: int
    below: int
    summed_nm: float  # over the window
    strokes: int

    def take_window(self, noise_nm: float) -> bool:
        """Whether the mean since the last call was too large, even for readings with that noise."""
        count, total_nm = max(self.strokes, 1), abs(self.summed_nm)
        self.summed_nm, self.strokes = 0.0, 0
        return bool(total_nm / count - noise_nm / count**0.5 > _WINDOW_SHARE * self.most_nm)


@kernel
def compare(tolerance: Tolerance, error_nm: float, averaged: bool) -> None:
    if averaged:
        tolerance.summed_nm += error_nm
        tolerance.strokes += 1
    tolerance.above = int(clamp(tolerance.above + (1 if error_nm > tolerance.most_nm else -_DRAIN), 0, _MOST))
    tolerance.below = int(clamp(tolerance.below + (1 if error_nm < -tolerance.most_nm else -_DRAIN), 0, _MOST))


@kernel
def is_exceeded(tolerance: Tolerance) -> bool:
    return max(tolerance.above, tolerance.below) > _ALARM

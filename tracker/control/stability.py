"""Noticing a loop that oscillates or runs away. It needs no metrology."""

import math

from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part

_RECENT_MEMORY = 64  # strokes
_FASTEST_RISE = 1 + 1 / 2000  # of the usual error's power, a stroke: slower than any oscillation that matters
_SHAKING_RATIO = 9.0  # of the usual power: a sound loop passes it in a few strokes of a hundred
_SHAKING_RAD = (0.5, 2.3)  # a smaller oscillation does not endanger the lock, and no loop holds one with a larger
_SHAKING_DRAIN, _SHAKING_ALARM = 0.25, 20.0  # a CUSUM of the strokes beyond that: longer than a step takes to settle
_SMOOTHING = 8  # strokes
_RUNAWAY_RAD, _RUNAWAY_STROKES = math.pi, 32  # half a fringe of travel, for longer than a vibration's half period
_STEADY_SHARE = 0.4  # of the error's power beyond its noise: a sound loop's error wanders, even with one sign
_RUNAWAY_SIGMAS = 3.0  # a faint loop has little gain, and trails a true drift for longer


class Stability(Part):
    recent: float  # the mean square error
    usual: float  # the same in quiet times
    shaken: float
    wild_nm: float  # the last error that counted toward that
    swings: int  # changes of its sign
    smooth_nm: float  # the error
    anchor_nm: float  # the line's position when that last changed sign
    since: int  # strokes
    summed_nm: float  # the errors in them
    audits: int  # runaways that proved to be a real drift; each doubles the travel that is allowed

    def rebase(self) -> None:
        """Take the loop's present behaviour as sound."""
        self.usual, self.shaken, self.since = self.recent, 0.0, 0


@kernel
def expect_roughness(stability: Stability, radian_nm: float) -> None:
    """An integrator drives for a while, and leaves far more than the learned model did."""
    stability.recent = max(stability.recent, (_SHAKING_RAD[0] * radian_nm) ** 2)
    stability.usual = max(stability.usual, (_SHAKING_RAD[0] * radian_nm) ** 2)


@kernel
def note_error(stability: Stability, error_nm: float) -> None:
    stability.recent += (error_nm**2 - stability.recent) / _RECENT_MEMORY


@kernel
def is_shaking(stability: Stability, error_nm: float, sigma_nm: float, radian_nm: float) -> bool:
    """Whether errors far above the usual ones persist."""
    least, most = (_SHAKING_RAD[0] * radian_nm) ** 2, (_SHAKING_RAD[1] * radian_nm) ** 2
    wild = error_nm**2 > max(clamp(_SHAKING_RATIO * stability.usual, least, most), _SHAKING_RATIO * sigma_nm**2)
    stability.usual = min(stability.recent, _FASTEST_RISE * max(stability.usual, sigma_nm**2))
    if wild:
        stability.swings = stability.swings + (error_nm * stability.wild_nm < 0) if stability.shaken else 0
        stability.wild_nm = error_nm
    stability.shaken = max(stability.shaken + (1.0 if wild else -_SHAKING_DRAIN), 0.0)
    return stability.shaken > _SHAKING_ALARM


@kernel
def is_running(stability: Stability, error_nm: float, position_nm: float, sigma_nm: float, radian_nm: float) -> bool:
    """Whether the line has gone far without the error changing sign, as when the fringe ignores it."""
    before_nm = stability.smooth_nm
    stability.smooth_nm += (error_nm - before_nm) / _SMOOTHING
    if before_nm * stability.smooth_nm <= 0 or stability.since == 0:
        stability.anchor_nm, stability.since, stability.summed_nm = position_nm, 0, 0.0
    stability.since += 1
    stability.summed_nm += error_nm
    steady = (stability.summed_nm / stability.since) ** 2 > _STEADY_SHARE * (stability.recent - sigma_nm**2)
    allowed_nm = _RUNAWAY_RAD * (radian_nm + _RUNAWAY_SIGMAS * sigma_nm) * 2.0**stability.audits
    return steady and stability.since > _RUNAWAY_STROKES and abs(position_nm - stability.anchor_nm) > allowed_nm

"""The probe: a small random dither on the setpoint, and the sums that show what answers it.

A frozen picture or an electrical tone cannot correlate with it, whatever the loop does. The lags at which the OPD and
the metrology do correlate are the loop's true delay and their skew.
"""

import math

import numpy as np

from tracker.arrays import Floats
from tracker.control.response import TAPS, Response, through_nm
from tracker.jit.compiler import kernel
from tracker.jit.linear import is_finite, push
from tracker.jit.parts import Part

OPD, READING = range(2)
NOW, BEFORE, ONE = range(3)  # a row holds a signal in two successive strokes, and a constant
MULTIPLIER, MODULUS = 48_271, 2**31 - 1  # Park and Miller's generator, so that replay is exact
_STRIDE = 2**27  # of its sequence, between two streams


def seed_of(stream: int) -> int:
    """Streams 1 to 16 do not overlap for a day and a half of dithering."""
    return pow(MULTIPLIER, (stream - 1) * _STRIDE, MODULUS)


class Probe(Part):
    amplitude_nm: float  # 0 while there is no probe
    calming: bool  # the loop is slowed meanwhile, so that it is stable whatever the delay
    strokes: int
    due: int  # the stroke at which its sums are next wanted
    seed: int
    opd_nm: float  # this stroke's, signed as the line's residual; or NaN
    expected_nm: float  # the last expectation, without the lock's leaps
    leaps_nm: float  # their sum
    signs: Floats  # [TAPS], newest first
    before: Floats  # [OPD and READING]
    origin: Floats  # likewise: the first values, so that the sums keep their precision
    moments: Floats  # [signal, row, row]
    correlations: Floats  # [signal, row, lag - 1]
    steps: Floats  # [lag - 1 of the sign, lag - 1 of the step]: the same for the setpoints' steps, in the OPD's rows

    def __init__(self, stream: int) -> None:
        self.seed, self.signs = seed_of(stream), np.zeros(TAPS)
        self.before, self.origin = np.full((2, 2), np.nan)
        self.moments, self.correlations = np.zeros((2, 3, 3)), np.zeros((2, 3, TAPS))
        self.steps = np.zeros((TAPS, TAPS))

    def start(self, amplitude_nm: float, calming: bool, due: int) -> None:
        self.amplitude_nm, self.calming, self.strokes, self.due = amplitude_nm, calming, 0, due
        self.opd_nm = self.before[:] = self.origin[:] = np.nan
        self.signs[:] = self.moments[:] = self.correlations[:] = self.steps[:] = 0

    def stop(self) -> None:
        self.amplitude_nm, self.calming = 0.0, False


@kernel
def dither_nm(probe: Probe) -> float:
    """For this stroke's setpoint."""
    return probe.amplitude_nm if probe.seed > MODULUS // 2 else -probe.amplitude_nm


@kernel
def arrived_nm(probe: Probe, response: Response) -> float:
    """The dither that the line should show in this stroke."""
    return probe.amplitude_nm * through_nm(response, probe.signs) if probe.amplitude_nm else 0.0


@kernel
def hear(probe: Probe, expected_nm: float, error_nm: float, fringe_nm: float) -> None:
    probe.leaps_nm += fringe_nm * math.floor((expected_nm - probe.leaps_nm - probe.expected_nm) / fringe_nm + 0.5)
    probe.expected_nm = expected_nm - probe.leaps_nm
    probe.opd_nm = probe.expected_nm + error_nm


@kernel
def record(probe: Probe, response: Response, reading_nm: float, sent: bool) -> None:
    """The reading may be NaN. `sent` says whether this stroke's dither went out, or the last one stays."""
    for i in range(TAPS if is_finite(probe.opd_nm + probe.before[OPD]) else 0):
        for j in range(TAPS):
            probe.steps[i, j] += probe.signs[i] * (response.setpoints[j] - response.setpoints[j + 1])
    _add(probe, OPD, -probe.opd_nm)  # raising the line lowers the OPD
    probe.opd_nm = math.nan
    _add(probe, READING, reading_nm)
    push(probe.signs, math.copysign(1.0, dither_nm(probe)) if sent else probe.signs[0])
    probe.seed = probe.seed * MULTIPLIER % MODULUS
    probe.strokes += sent


@kernel
def _add(probe: Probe, signal: int, value_nm: float) -> None:
    if math.isnan(probe.origin[signal]):
        probe.origin[signal] = value_nm
    row = (value_nm - probe.origin[signal], probe.before[signal], 1.0)
    probe.before[signal] = row[NOW]
    for i in range(len(row) if is_finite(row[NOW] + row[BEFORE]) else 0):
        for j in range(len(row)):
            probe.moments[signal, i, j] += row[i] * row[j]
        for lag in range(TAPS):
            probe.correlations[signal, i, lag] += row[i] * probe.signs[lag]

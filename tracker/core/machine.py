"""The parts of one interferometer, and how they are wired."""

import numpy as np

from tracker.acquisition.reports import Report, Role
from tracker.arrays import Array, Floats, Integers
from tracker.averaging.sums import Averager
from tracker.control.line import Line
from tracker.core.cues import CUE
from tracker.core.samples import SAMPLE, SAMPLES_KEPT
from tracker.estimation.belief import Belief
from tracker.estimation.likelihood import Likelihood
from tracker.estimation.pistons import Pistons
from tracker.jit.parts import Part
from tracker.optics.model import Model
from tracker.sensing.beams import Beams
from tracker.sensing.sensor import Sensor

OPD, SIGMA, SNR = range(3)


class Baseline(Part):
    """Its OPD is the second telescope's residual less the first's."""

    first: int
    second: int
    sensor: Sensor
    averager: Averager
    report: Report
    role: Role
    belief: Belief  # of its own closure, while it follows a fringe and steers no line
    free: bool  # that belief is in use
    saturated: int  # running totals
    hits: int

    def __init__(self, first: int, second: int, model: Model, role: Role) -> None:
        self.first, self.second, self.role, self.belief = first, second, role, Belief()
        self.sensor, self.averager, self.report = Sensor(model), Averager(*model.camera.exposure.shape), Report()


class Exchange(Part):
    """A stroke's input and output, and the samples that wait for telemetry. None of it is saved."""

    counts: Floats  # [bin, baseline, channel], in ADU
    flat_counts: Floats  # the same memory
    readings_nm: Floats  # [telescope]: metrology, or NaN
    feeds_nm: Floats  # [telescope]: feed-forward, or NaN
    states: Integers  # [telescope]
    setpoints_nm: Floats  # [telescope]
    measured: Floats  # [OPD, SIGMA and SNR, baseline]
    residuals: Floats  # [OPD, SIGMA and SNR, telescope]
    cues: Array  # [baseline], of dtype CUE
    samples: Array  # [stroke, baseline], of dtype SAMPLE
    sampled: int  # strokes that are filled

    def __init__(self, bins: int, baselines: int, channels: int, telescopes: int) -> None:
        self.counts = np.zeros((bins, baselines, channels))
        self.flat_counts, self.states = self.counts.reshape(-1), np.zeros(telescopes, np.int64)
        self.readings_nm, self.feeds_nm, self.setpoints_nm = np.full((3, telescopes), np.nan)
        self.measured, self.residuals = np.zeros((3, baselines)), np.zeros((3, telescopes))
        self.cues = np.zeros(baselines, CUE)
        self.samples = np.zeros((SAMPLES_KEPT, baselines), SAMPLE)


class Machine(Part):
    baselines: list[Baseline]
    lines: list[Line]  # one a telescope
    beliefs: list[Belief]  # likewise
    pistons: Pistons
    beams: Beams
    pooled: Likelihood  # of one telescope after another
    stroke: int
    doubted: bool  # that number is far out of sequence, and the next will show whether it is true
    window_start: int  # the first stroke of the averaging window
    window_end: int  # and its last
    endless: bool  # no window ends until the caller says so
    judged: bool  # the caller has put a recording's cues in the exchange, for the averages
    next_review: int  # the count of strokes at which acquisition is due, even with no report

    def __init__(
        self, baselines: list[Baseline], lines: list[Line], beliefs: list[Belief], pistons: Pistons, beams: Beams
    ) -> None:
        self.baselines, self.lines, self.beliefs = baselines, lines, beliefs
        self.pistons, self.beams, self.pooled = pistons, beams, Likelihood()

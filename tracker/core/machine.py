"""The parts of one interferometer, and how they are wired."""

import numpy as np

from tracker.acquisition.reports import Report
from tracker.arrays import Array, Floats
from tracker.averaging.sums import Averager
from tracker.control.line import Line
from tracker.core.samples import SAMPLE, SAMPLES_KEPT
from tracker.jit.parts import Part
from tracker.optics.model import Model
from tracker.sensing.sensor import Sensor


class Baseline(Part):
    """Its OPD is the second telescope's residual less the first's."""

    first: int
    second: int
    sensor: Sensor
    averager: Averager
    report: Report
    saturated: int  # running totals
    hits: int

    def __init__(self, first: int, second: int, model: Model) -> None:
        self.first, self.second = first, second
        self.sensor, self.averager, self.report = Sensor(model), Averager(*model.camera.exposure.shape), Report()


class Exchange(Part):
    """A stroke's input, and the samples that wait for telemetry. None of it is saved."""

    counts: Floats  # [bin, baseline, channel], in ADU
    readings_nm: Floats  # [telescope]: metrology, or NaN
    feeds_nm: Floats  # [telescope]: feed-forward, or NaN
    samples: Array  # [stroke], of dtype SAMPLE
    sampled: int  # rows that are filled
    state: int  # that they carry

    def __init__(self, bins: int, baselines: int, channels: int, telescopes: int) -> None:
        self.counts, self.readings_nm = np.zeros((bins, baselines, channels)), np.full(telescopes, np.nan)
        self.feeds_nm = np.full(telescopes, np.nan)
        self.samples = np.zeros(SAMPLES_KEPT, SAMPLE)


class Machine(Part):
    baselines: list[Baseline]
    lines: list[Line]  # one a telescope
    stroke: int
    window_end: int  # the last stroke of the averaging window

    def __init__(self, baselines: list[Baseline], lines: list[Line]) -> None:
        self.baselines, self.lines = baselines, lines

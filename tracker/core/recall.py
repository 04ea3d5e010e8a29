"""The sensors alone, led by the cues that a loop once gave them."""

from collections.abc import Sequence

import numpy as np

from tracker.acquisition.reports import Role
from tracker.arrays import Array
from tracker.config.schema import Config
from tracker.core import measuring
from tracker.core.cues import StarFit
from tracker.core.machine import Baseline, Exchange
from tracker.jit.compiler import bind, entry
from tracker.jit.handles import handle
from tracker.optics.model import Model
from tracker.protocol.strokes import Stroke
from tracker.sensing import sensor as sensing
from tracker.sensing.beams import Beams


@entry
def _follow_cues(baselines: list[Baseline], beams: Beams, exchange: Exchange, number: int, full_scale: float) -> None:
    for b in range(len(baselines)):
        sensor, cue = baselines[b].sensor, exchange.cues[b]
        afresh = cue["fresh"] != 0 or cue["reference_nm"] != sensor.phasors.reference_nm
        sensor.phasors.visibility = cue["visibility"]
        sensing.prepare_tables(sensor, cue["reference_nm"], afresh)  # as the loop does, before a lock can begin
        if cue["locked"] and not sensor.locked:
            sensing.begin_lock(sensor, cue["contrast"], 0.0)
        sensor.duty = int(cue["duty"])
        sensor.locked = cue["locked"] != 0
        sensor.presence.contrast = cue["contrast"]
        sensor.phasors.stale = cue["stale"] != 0 or cue["reference_nm"] != sensor.phasors.reference_nm
    measuring.measure(baselines, beams, exchange, number, full_scale)
    for b in range(len(baselines)):
        measuring.accumulate(baselines[b], exchange, b)


class Recall:
    """It needs the optics with which the cues were made, since they say where the fringe was in those terms."""

    def __init__(self, config: Config, models: Sequence[Model]) -> None:
        bins, channels = models[0].camera.exposure.shape
        self.baselines = [Baseline(*pair, model, Role()) for pair, model in zip(config.pairs, models, strict=True)]
        self._exchange = Exchange(bins, len(models), channels, config.telescope_count)
        self._inbox = self._exchange.counts if config.is_array else self._exchange.counts[:, 0]
        self._handles = handle(self.baselines), handle(Beams(models[0].photometry)), handle(self._exchange)
        self._follow_cues = bind(_follow_cues, *self._handles, 0, 0.0)
        self._fits: dict[int, StarFit] = {}

    def configure(self, config: Config, fed: bool) -> None:
        for baseline in self.baselines:
            baseline.sensor.configure(config, fed)

    def forget_star(self) -> None:
        for baseline in self.baselines:
            baseline.sensor.forget_star()
        self._fits = {}

    def take_stars(self, fits: dict[int, StarFit]) -> None:
        """The newest fit of each baseline that has one."""
        if fits is self._fits:
            return
        for index, fit in fits.items():
            baseline = self.baselines[index]
            if fit.left_out and not baseline.sensor.strokes:  # from then on it judges the channels as the loop did
                baseline.sensor.channels.leave_out(fit.left_out, baseline.sensor.phasors)
            by_nm = fit.zero_nm - baseline.sensor.star.zero_nm
            if by_nm or not np.array_equal(fit.visibility, baseline.sensor.star.visibility):
                baseline.sensor.take_star(fit.visibility, by_nm, fit.slide_nm, 0.0)
                baseline.averager.shift(by_nm)
        self._fits = fits

    def step(self, stroke: Stroke, cues: Array) -> None:
        self._inbox[...], self._exchange.cues[:] = stroke.counts, cues
        self._follow_cues(*self._handles, stroke.number, stroke.full_scale_adu)

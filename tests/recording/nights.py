"""A closed loop in this process, with the windows that it gave and its recording."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from recorded import MIDNIGHT_NS
from sim_camera.bench.lockstep import Lockstep
from sim_camera.publisher import pack_frame
from sim_camera.scene import Scene
from sim_camera.testbed import Testbed
from tracker.acquisition.inspector import Panel
from tracker.config.schema import Target
from tracker.recording.file import RecordingFile
from tracker.recording.format import header
from tracker.recording.journal import Journal


class Night:
    def __init__(self, bench, **scene):
        self.settings, self.tracker = bench.settings, bench.tracker()
        self._pair = Lockstep(self.tracker, Testbed(bench.settings, Scene(**scene), bench.light))
        self._journal, self._panel, self.live = Journal(self.tracker), Panel(bench.settings.config), []

    def record(self):
        self._end_window()
        self.live, self._header = [], header(self.settings.pack())
        self._journal.keep(True)
        self._journal.checkpoint()
        return self

    def run(self, strokes):
        for _ in range(strokes):
            t_ns = MIDNIGHT_NS + 10**6 * self._pair.testbed.stroke
            if not (seen := self._pair.testbed.expose()).lost:
                stroke = self._pair.stroke_of(seen)._replace(t_ns=t_ns)
                frame = pack_frame(seen.stroke, 0, seen.counts, seen.delay_line_nm, seen.feedforward_nm, t_ns)
                correction = self.tracker.correction(seen.stroke, t_ns, self.tracker.answer(stroke))
                self._pair.obey(seen.stroke)
                self._journal.absorb([frame], correction, {})
        return self

    def name(self, **target):
        config = self.settings.config.model_copy(update={"target": Target(**target)})
        self.settings = replace(self.settings, config=config, pointing=self.settings.pointing + 1)
        self.tracker.configure(config, None, new_target=True)
        self._journal.add({"type": "configure", "new_optics": False, **self.settings.pack()})
        return self

    def slew(self, strokes, **scene):
        testbed = self._pair.testbed
        testbed.scene = testbed.scene.model_copy(update=scene)
        for arm in testbed.arms:
            arm.block(strokes)

    def save(self, folder):
        self._end_window()
        with closing(RecordingFile(folder, "night", self._header)) as file:
            file.write(self._journal.take())
        return file.path

    def _end_window(self):
        self.tracker.flush()
        for window in self.tracker.take_windows():
            self.live += self._panel.finish(self.tracker.models, window)


SIGMAS = {
    "opd_nm": "opd_sigma_nm",
    "delay_nm": "opd_sigma_nm",
    "opd_sigma_nm": "opd_sigma_nm",
    "group_delay_nm": "group_delay_sigma_nm",
    "v2": "v2_sigma",
    "phase_rad": "phase_sigma_rad",
}


def labels(messages):
    keys = ("type", "first_stroke", "strokes", "target", "locked", "flags")
    return [{key: message.get(key) for key in keys} for message in messages]


def furthest_sigmas(live, stored):
    """Of any value in a window that was in lock. A value that only one of them has is infinitely far."""
    worst = 0.0
    for ours, theirs in zip(live, stored, strict=True):
        for key in SIGMAS if ours.get("locked") else ():
            one, other, sigma = (np.array(value, float) for value in (ours[key], theirs[key], ours[SIGMAS[key]]))
            apart = np.where(np.isnan(one) & np.isnan(other), 0, abs(one - other) / sigma)
            worst = max(worst, np.nan_to_num(apart, nan=np.inf).max())
    return worst

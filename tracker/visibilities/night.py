"""A night's windows, each with its star and its instrument. They wait on disk, since calibrating reads them twice."""

import pickle
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from tracker.arrays import Floats
from tracker.config.schema import Config, Target
from tracker.config.settings import Settings
from tracker.core.windows import DATES_NS
from tracker.errors import InputError
from tracker.files.folders import few
from tracker.recording.averages import Reduced, reduce_recordings
from tracker.recording.series import Series
from tracker.recording.stored import StoredStrokes
from tracker.visibilities.epochs import Epoch, epoch_of
from tracker.visibilities.sky import Sky, View, lacks, missing_keys, moment
from tracker.visibilities.stars import Diameter, identify

_MOST_CLOCK_ERROR_S = 300  # a file may begin a minute before it is made. Five turn a baseline by over a degree


class Setup(NamedTuple):
    """What one set of tables shares."""

    config: Config
    k: Floats  # [channel]: the mean over the baselines
    sky: Sky
    optics: int  # setups with the same have one transfer function


class Night:
    def __init__(
        self, series: Series, spool: IO[bytes], given: Config | None = None, diameters: Sequence[Diameter] = ()
    ) -> None:
        """Reduces the recordings. The given configuration's site takes the place of theirs."""
        self.name, self._spool, self._given = series.name, spool, given or Config()
        self.setups, self._optics, self._targets = list[Setup](), list[Any](), list[Target]()
        self._windows, clocks = Counter[int](), _check_clocks(series)
        settings, setup, target, pointed = None, 0, 0, False
        between = 0
        for window in reduce_recordings(StoredStrokes(series, None)):
            if window.t_ns not in DATES_NS:
                raise _undated(series.path, window.messages[0]["first_stroke"], window.t_ns)
            if window.is_between_stars:
                between += 1
                continue
            if window.settings is not settings:
                settings, setup = window.settings, self._setup_of(window, str(series.path))
                target, pointed = _index(self._targets, settings.config.target), pointed or settings.pointing > 0
            self._windows[target] += 1
            pickle.dump(epoch_of(window, setup, target, self.setups[setup].k), spool)
        if not self._windows:
            raise InputError(f"{series.name} holds no strokes")
        self.windows = self._windows.total()
        self.stars, self._star_of, notes = identify(self._targets, self._given.target, diameters, pointed)
        if not self.stars:
            origin, lacking = ("--config", given.target) if given else (series.name, self._targets[0])
            raise lacks(origin, missing_keys(lacking))
        if nameless := sum(count for target, count in self._windows.items() if self._star_of[target] is None):
            notes.append(
                f"left out {nameless} windows whose star has no name or place: give it as [target] in --config"
            )
        if between:
            notes.append(
                f"left out {between} windows between a star's naming and its slew, which may be of either star"
            )
        self.notes = series.notes() + clocks + notes

    def __iter__(self) -> Iterator[Epoch]:
        """The windows of known stars, in the order of time."""
        self._spool.seek(0)
        for _ in range(self.windows):
            epoch: Epoch = pickle.load(self._spool)
            if (star := self._star_of[epoch.star]) is not None:
                yield epoch._replace(star=star)

    def view(self, epoch: Epoch) -> View:
        return self.setups[epoch.setup].sky.view(self.stars[epoch.star].target, epoch.t_ns)

    def star_name(self, epoch: Epoch) -> str:
        return self.stars[epoch.star].target.name or ""

    def _setup_of(self, window: Reduced, origin: str) -> int:
        config, has_site = window.settings.config, "site" in self._given.model_fields_set
        if has_site:
            target = self._given.target if self._given.target.name else config.target
            config = config.model_copy(update={"site": self._given.site, "target": target})
        optics, k = _index(self._optics, _optics(window.settings)), np.mean([m.camera.k for m in window.models], axis=0)
        for index, setup in enumerate(self.setups):
            if setup.optics == optics and setup.config.site == config.site and np.array_equal(setup.k, k):
                return index
        self.setups.append(Setup(config, k, Sky(config, "--config" if has_site else origin), optics))
        return len(self.setups) - 1


def _index(known: list[Any], value: Any) -> int:
    if value not in known:
        known.append(value)
    return known.index(value)


def _optics(settings: Settings) -> Any:
    """What sets the instrument's contrast and phases. A new dark, or the next star's spectrum, does not."""
    config, instrument = settings.config, settings.config.instrument
    names = [curve.file for curve in instrument.throughput] + [instrument.calibration, config.detector.pixel_map]
    contents = [hash(settings.files[name]) for name in names if name]
    return config.array, config.modulation, instrument.model_dump(exclude={"bad_channels", "calibration"}), contents


def _check_clocks(series: Series) -> list[str]:
    """Before the long work. A first stroke must lie between the making of its file and the last writing to it."""
    notes = []
    for file in (file for file in series.files if file.number >= 0):
        if file.t_ns not in DATES_NS:
            raise _undated(file.path, file.number, file.t_ns)
        if max(file.created_ns - file.t_ns, file.t_ns - file.path.stat().st_mtime_ns) > 1e9 * _MOST_CLOCK_ERROR_S:
            notes.append(
                f"{file.path} begins at {moment(file.t_ns)} by the camera's clock, and the tracker's disagrees. "
                "If the camera's is wrong, or is not UTC, so are u and v"
            )
    return few(notes)


def _undated(path: Path, stroke: int, t_ns: int) -> InputError:
    return InputError(
        f"{path} has a t_ns of {t_ns} at stroke {stroke}, which is not a Unix time of this century, in nanoseconds. "
        "A clock that counts from boot does that. It cannot give u and v: have the camera's adapter send time.time_ns()"
    )

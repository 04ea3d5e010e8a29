"""From a night's recordings to one OIFITS file."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tracker.calibration import plots
from tracker.config.schema import Config
from tracker.errors import need_extra
from tracker.files.disk import create
from tracker.recording.series import Series
from tracker.visibilities.epochs import Epoch, averaged
from tracker.visibilities.night import Night
from tracker.visibilities.oifits import Oifits
from tracker.visibilities.plot import plot_transfer
from tracker.visibilities.stars import Diameter
from tracker.visibilities.transfer import Transfer

_REDUCING = 0.95  # of the work
_RAW = "Visibilities are raw: the instrument's own contrast is not divided out."
_CALIBRATED = "Visibilities and phases are calibrated by the stars of CATEGORY CAL."


class Choices(NamedTuple):
    given: Config | None  # a site in place of the recordings', and a target that they lack
    diameters: Sequence[Diameter]
    calibrated: bool
    average: bool
    longest_s: float  # of one mean
    plot: Path | None  # of the transfer function


class Written(NamedTuple):
    epochs: int
    stars: int
    notes: list[str]


def write_oifits(series: Series, path: Path, choices: Choices) -> Written:
    need_extra("astropy.io.fits", "fits")
    plots.check(choices.plot)
    progress, low = series.on_progress, Counter[str]()
    series.on_progress = lambda done: progress(_REDUCING * done)
    with ExitStack() as spools:
        with create(path) as file:
            spool = spools.enter_context(tempfile.TemporaryFile(dir=path.parent))
            night = Night(series, spool, choices.given, choices.diameters)
            transfer = Transfer(night, choices.longest_s) if choices.calibrated or choices.plot else None
            epochs: Iterable[Epoch] = _counted(night, progress)
            # The transfer function's error is common to a pointing's windows, so it is added after their mean.
            epochs = averaged(epochs, choices.longest_s) if choices.average else epochs
            oifits, count = Oifits(night, path.parent), 0
            for epoch in transfer.calibrate(epochs) if transfer and choices.calibrated else epochs:
                oifits.add(epoch, view := night.view(epoch))
                low[night.star_name(epoch)] += view.altitude_deg < 0
                count += 1
            oifits.write(file, _CALIBRATED if choices.calibrated else _RAW)
        if transfer and choices.plot:
            plot_transfer(choices.plot, night, transfer, choices.longest_s)
    set_stars = [
        f"{name!r} is below the horizon at {times} of its times, so u and v are wrong: "
        "check its coordinates, the site's, and that t_ns is UTC"
        for name, times in (+low).items()
    ]
    return Written(count, len(night.stars), [*night.notes, *set_stars, *(transfer.notes() if transfer else ())])


def _counted(night: Night, progress: Callable[[float], None]) -> Iterator[Epoch]:
    for done, epoch in enumerate(night):
        progress(_REDUCING + (1 - _REDUCING) * done / night.windows)
        yield epoch

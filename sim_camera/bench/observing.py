"""A night of pointings, recorded as the daemon would record it, on the simulator's own clock."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

from sim_camera.bench.lamp import calibrate_on_lamp
from sim_camera.bench.lockstep import Lockstep
from sim_camera.publisher import pack_frame
from sim_camera.scene import Scene
from sim_camera.testbed import Testbed
from tracker.config.settings import Settings
from tracker.core.tracker import Tracker
from tracker.errors import InputError
from tracker.optics.model import build_models
from tracker.recording.file import RecordingFile
from tracker.recording.format import checksum, header
from tracker.recording.journal import Journal

_SLEW_STROKES = 50  # of darkness, so that each star's fringe must be found anew
_BATCH_STROKES = 128


def observe(settings: Settings, scene: Scene, folder: Path, last_s: float, progress: Callable[[float], None]) -> int:
    """Each pointing is a file. Returns how many there are."""
    if not scene.start_utc:
        raise InputError(f"{settings.origin}: a night needs simulator.start_utc")
    testbed = Testbed(settings, scene)
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}") from None
    settings = calibrate_on_lamp(settings, scene, folder)
    pair, starts = Lockstep(Tracker(settings.config, build_models(settings)), testbed), sorted({0, *testbed.slews})
    end = starts[-1] + round(last_s * settings.config.modulation.stroke_hz)
    journal = Journal(pair.tracker)
    journal.keep(True)
    for start, stop in pairwise([*starts, end]):
        if slew := testbed.slews.get(start):
            config = settings.config.model_copy(update={"target": slew.target or settings.config.target})
            settings = replace(settings, config=config, pointing=settings.pointing + 1)
            pair.tracker.configure(config, None, new_target=True)
            for arm in testbed.arms:
                arm.block(_SLEW_STROKES)
        journal.checkpoint()
        journal.entries[0]["crc32"] = checksum(journal.entries[0])
        _step(pair, journal)
        created = datetime.fromtimestamp(testbed.unix_s, UTC).isoformat(timespec="milliseconds")
        with closing(RecordingFile(folder, "night", header(settings.pack()) | {"created": created})) as file:
            while testbed.stroke < stop and not file.failure:
                for _ in range(min(_BATCH_STROKES, stop - testbed.stroke)):
                    _step(pair, journal)
                file.write(journal.take())
                progress(testbed.stroke / end)
            pair.tracker.flush()
            file.write(journal.take())
        if file.failure:
            raise InputError(f"cannot write {file.path}: {file.failure}")
    return len(starts)


def _step(pair: Lockstep, journal: Journal) -> None:
    exposure, tracker = pair.testbed.expose(), pair.tracker
    if exposure.lost:
        return
    t_ns = int(1e9 * pair.testbed.unix_s)
    frame = pack_frame(exposure.stroke, 0, exposure.counts, exposure.delay_line_nm, exposure.feedforward_nm, t_ns)
    correction = tracker.correction(exposure.stroke, t_ns, tracker.answer(pair.stroke_of(exposure)))
    pair.obey(exposure.stroke)
    journal.absorb([frame], correction, {})
    tracker.windows.clear()

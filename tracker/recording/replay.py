"""Driving the core from a recording."""

from dataclasses import dataclass, field
from typing import Any

from tracker.core.tracker import Tracker
from tracker.jit.cache import library_versions
from tracker.optics.model import build_models
from tracker.protocol import wire
from tracker.recording.entries import entries_with_strokes
from tracker.recording.exported import Exported
from tracker.recording.format import checksum
from tracker.recording.reader import Recording
from tracker.recording.series import Entries, Series


@dataclass
class Verdict:
    strokes: int = 0
    identical: int = 0
    different: int = 0
    unchecked: int = 0  # answered, but with no usable checkpoint since the start or the last gap
    largest_difference_nm: float = 0.0
    first_different_stroke: int | None = None
    other_libraries: dict[str, str] = field(default_factory=dict)  # recorded versions that are not those installed


def replay(recording: Recording) -> Verdict:
    """Run the recorded frames and commands from the recorded state, and compare the setpoints."""
    return _replay(recording, entries_with_strokes(recording), Verdict())


def replay_series(series: Series) -> Verdict:
    """Each file begins with a state of its own."""
    verdict = Verdict()
    for recording, entries, _ in series.stretches():
        _replay(recording, entries, verdict)
    return verdict


def _replay(recording: Recording, entries: Entries, verdict: Verdict) -> Verdict:
    tracker = Tracker(recording.settings.config, build_models(recording.settings))
    in_step, before = False, recording.settings
    for entry, stroke, settings in entries:
        kind = entry["type"]
        if kind == "checkpoint" and not in_step:
            in_step = _restore(tracker, entry, recording)
            verdict.other_libraries |= _other_libraries(entry)
        elif kind == "gap":
            in_step = False
        elif kind == "command" and in_step:
            try:
                tracker.command(entry["command"], entry["value_nm"], entry.get("plan"), entry.get("telescope"))
            except TypeError:
                raise recording.damaged("a command is not valid") from None
        elif kind == "configure" and in_step:
            fresh = entry["new_optics"] or settings.config.shape != tracker.config.shape
            tracker.configure(
                settings.config, build_models(settings) if fresh else None, not settings.same_pointing(before)
            )
            before = settings
        elif kind == "configure":
            tracker, before = Tracker(settings.config, build_models(settings)), settings
        elif stroke:
            correction, counted = recording.correction(entry), kind == "stroke"
            verdict.strokes += counted
            if not in_step:
                verdict.unchecked += counted and correction is not None
                continue
            tracker.step(stroke, correction is not None)
            tracker.windows.clear()
            tracker.take_changes()
            if not (correction and counted):
                continue
            pairs = zip(tracker.lines, wire.by_line(correction)[0], strict=True)
            if (difference := max(abs(line.servo.setpoint_nm - recorded_nm) for line, recorded_nm in pairs)) == 0:
                verdict.identical += 1
            else:
                verdict.different += 1
                verdict.largest_difference_nm = max(verdict.largest_difference_nm, difference)
                if verdict.first_different_stroke is None:
                    verdict.first_different_stroke = stroke.number
    return verdict


def _other_libraries(checkpoint: dict[str, Any]) -> dict[str, str]:
    recorded = found if isinstance(found := checkpoint.get("libraries"), dict) else {}
    return {name: str(recorded[name]) for name, own in library_versions().items() if recorded.get(name, own) != own}


def _restore(tracker: Tracker, checkpoint: dict[str, Any], recording: Recording) -> bool:
    if isinstance(recording, Exported):  # which keeps no state
        return False
    try:
        if checksum(checkpoint) == checkpoint["crc32"]:
            return tracker.restore(checkpoint)
    except (KeyError, TypeError, ValueError, AttributeError):
        pass
    raise recording.damaged("a checkpoint is not valid")

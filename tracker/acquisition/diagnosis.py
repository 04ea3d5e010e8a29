"""Warnings that are read from the present state of things, so that each ends with its cause."""

from tracker.acquisition.baseline import Link
from tracker.acquisition.memory import TelescopeMemory
from tracker.acquisition.probing import FAINT_FAILURES, SETBACKS
from tracker.acquisition.states import State
from tracker.acquisition.warnings import EVENT_STROKES
from tracker.control import line as control
from tracker.control.line import Line

_MANY_REJECTIONS = 8  # candidates in a row: a faint fringe fails by chance once or twice
_GRACE_STROKES = 250  # of light with no lock: a probe that erred has been overruled by then
_PATIENT_STROKES = 2500  # before a search that has covered its range is worth a warning: a beam may be blocked briefly
_LASTING = ("line_at_limit", "fringe_not_found")  # setbacks that only a lock can disprove


def candidates_keep_failing(memory: TelescopeMemory) -> bool:
    """Until the whole range is covered, they may all be sidelobes of a sound fringe."""
    return memory.rejections >= _MANY_REJECTIONS and "fringe_not_found" in memory.setbacks


def explain_waiting(line: Line, memory: TelescopeMemory, saturated: bool) -> None:
    """If there is light and no lock, say why."""
    setbacks, waited, hold = memory.setbacks, memory.waited, memory.warnings.hold
    for name in [name for name, at in setbacks.items() if waited - at > EVENT_STROKES and name not in _LASTING]:
        del setbacks[name]
    if line.is_stalled:
        setbacks["line_not_moving"] = waited
    if "fringe_unproven" not in setbacks or "line_not_moving" in setbacks or line.at_limit:
        memory.rejections = 0  # they are old, or the line explains them
    if line.at_limit:
        setbacks["line_at_limit"] = waited
    overdue = waited > _GRACE_STROKES
    trying = overdue and memory.state in (State.SEARCHING, State.VERIFYING)
    causes = {name: overdue and name in setbacks for name in SETBACKS.values()}
    causes["camera_saturated"] = overdue and saturated
    causes["line_at_limit"] = line.at_limit or (memory.state != State.TRACKING and "line_at_limit" in setbacks)
    causes["fringe_unproven"] = trying and candidates_keep_failing(memory) and not any(causes.values())
    in_vain = waited > (_PATIENT_STROKES if "fringe_not_found" in setbacks else EVENT_STROKES)
    causes["fringe_not_found"] = trying and in_vain and not any(causes.values())
    for name, active in causes.items():
        hold(name, active)


def check_metrology(line: Line, memory: TelescopeMemory, events: int) -> None:
    metrology, warnings = line.metrology, memory.warnings
    if events & control.CHECKED:
        warnings.hold("metrology_useless", bool(line.findings & control.USELESS))
        apart_nm = metrology.reading_nm - metrology.expected_nm
        warnings.hold("metrology_offset", bool(line.findings & control.APART), f"first seen at {apart_nm:+.0f} nm")
        detail = f"the OPD moves {line.scale.ratio:.3f} times as far"
        warnings.hold("metrology_scale", bool(line.findings & control.MISSCALED), detail)
    if events & control.JUMPED:
        warnings.note("metrology_jump", line.strokes, f"to an offset of {metrology.leap.zero_nm:+.0f} nm")


def check_window(line: Line, memory: TelescopeMemory, audited: bool, summed_nm: float) -> None:
    """Doubt it for what may have begun too late to be certain of. `summed_nm` is its tolerance times its strokes."""
    suspect = (line.tracking and line.scale.in_doubt) or line.suspicion.is_growing(summed_nm)
    if audited or (suspect and line.is_measured):
        memory.warnings.doubt("unproven")
    if line.tolerance.take_window(line.metrology.error.noise_nm):
        memory.warnings.doubt("metrology_offset")


def check_baseline(link: Link, now: int, modulated: bool) -> None:
    memory, ripple = link.memory, link.sensor.ripple
    if memory.central:
        ripple.forget()
    memory.warnings.hold("modulator_stopped", modulated and ripple.persists)
    ignores = memory.failures >= FAINT_FAILURES and now - memory.probed_at < EVENT_STROKES
    memory.warnings.hold("fringe_ignores_line", ignores)

"""What can be wrong with the instrument: each warning's name, cause and remedy, and how long it lasts."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

EVENT_STROKES = 10_000  # for which a single event stays a warning


class Symptom(NamedTuple):
    cause: str
    remedy: str
    doubts_delay: bool = True  # it also flags the averages that it touches


# A cause comes before the warnings that it can bring with it.
SYMPTOMS = {
    "frames_rejected": Symptom(
        "Frames arrive, and make no valid stroke",
        "The log says why: make the camera's adapter and the configuration agree",
    ),
    "frozen_picture": Symptom("The camera sends old pictures again", "Restart the camera, or its driver"),
    "camera_saturated": Symptom(
        "Most samples are saturated, so no fringe can be seen",
        "Dim the light, shorten the exposure, or check detector.saturation_adu",
        doubts_delay=False,
    ),
    "modulator_stopped": Symptom(
        "The beams interfere across the channels, but the bins of a stroke are all alike",
        "Check the modulator's driver and its trigger",
        doubts_delay=False,
    ),
    "line_at_limit": Symptom(
        "The fringe needs a setpoint beyond control.limit_nm",
        "Offload the line to a coarser one, or raise the limit if it has the travel",
        doubts_delay=False,
    ),
    "line_not_moving": Symptom(
        "Neither the fringe nor the metrology answers the setpoints",
        "Check that the controller runs, and that the line is not at the end of its travel",
    ),
    "wrong_sign": Symptom(
        "The fringe moves the wrong way when the line does",
        "Negate the setpoint in the controller and delay_line_nm in the camera's adapter, or run calibrate sweep",
    ),
    "sample_order": Symptom(
        "The counts fit better with their channels or bins in another order",
        "Correct the camera's adapter, or trigger the camera and the modulator again",
    ),
    "picture_skew": Symptom(
        "Pictures are older than their frames say. The loop allows for it, but each average is for an earlier time",
        "Drain the camera's queue of buffers",
    ),
    "line_gain": Symptom(
        "The OPD moves by another amount than the line is said to",
        "Give setpoints and delay_line_nm as optical path: a mirror's move counts twice",
    ),
    "metrology_useless": Symptom(
        "delay_line_nm is frozen, late, reversed or very noisy. The tracker goes on without it",
        "Check the metrology and its link to the camera's adapter",
    ),
    "metrology_scale": Symptom(
        "A dither moved the fringe by another amount than delay_line_nm",
        "Correct the metrology's scale, or instrument.band_nm if the wavelengths are wrong",
    ),
    "metrology_jump": Symptom(
        "delay_line_nm leapt and stayed there, and the fringe did not", "Reset the metrology, and check its beam"
    ),
    "metrology_offset": Symptom(
        "A leap has moved the zero of delay_line_nm, or it is over control.metrology_tolerance_nm from the setpoints",
        "After a leap, reset the metrology, or accept its new zero by opening the loop. Otherwise check the line",
    ),
    "bad_channel": Symptom(
        "A channel flickers or holds stray light, and is left out",
        "Find the source, or list the channel in instrument.bad_channels",
        doubts_delay=False,
    ),
    "fringe_ignores_line": Symptom(
        "What looks like a fringe does not answer the delay line: electrical pickup, stray light or old pictures",
        "Block the beams: if it stays, shield the camera. Otherwise check that the controller runs",
    ),
    "misfit": Symptom(
        "The counts do not fit the model: pickup, or a modulator, band or dispersion that is not as configured",
        "For dispersion by unequal air, or a resolved star, set source.resolved. "
        "Otherwise run calibrate dark and calibrate sweep",
    ),
    "guide_lost": Symptom(
        "The guide tracker is silent or out of lock, so nothing is fed forward",
        "Check the guide, feedforward.corrections, and that both cameras count the same strokes",
        doubts_delay=False,
    ),
    "metrology_lost": Symptom(
        "No reading from endpoints.metrology falls within the strokes, so the setpoints must say where the line is",
        "Check the program that sends them, and that its clock agrees with the camera's",
        doubts_delay=False,
    ),
    "unstable_loop": Symptom(
        "The loop oscillated again and again, and now runs with less gain",
        "Send delay_line_nm, and check control.delay_strokes and the line's own servo",
        doubts_delay=False,
    ),
    "fringe_unproven": Symptom(
        "Fringes are seen, and none can be held",
        "Widen search.range_nm if the fringe is beyond it. Otherwise run calibrate sweep",
        doubts_delay=False,
    ),
    "fringe_not_found": Symptom(
        "There is light, and the whole search has found no fringe",
        "Check both beams, their alignment and the modulator. Then widen search.range_nm, or search from elsewhere",
        doubts_delay=False,
    ),
    "other_packet": Symptom(
        "The fringe came back further from its last place than the disturbance explains: it may be another star's",
        "If the path did not jump, search from the old position",
    ),
}

# Those that only moving the line can show.
LINE_FAULTS = (
    "fringe_ignores_line",
    "wrong_sign",
    "line_gain",
    "metrology_useless",
    "metrology_scale",
    "metrology_offset",
    "metrology_jump",
    "other_packet",
)


@dataclass
class Warnings:
    """Those of one line or baseline. Times are counts of strokes."""

    held: dict[str, str] = field(default_factory=dict)  # name: detail
    events: dict[str, tuple[int, str]] = field(default_factory=dict)  # name: when, and detail
    touched: list[str] = field(default_factory=list)  # reasons to doubt the present window

    def hold(self, name: str, active: bool, detail: str = "") -> None:
        """A warning that lasts as long as its cause."""
        if active:
            self.held[name] = detail
            self._touch(name)
        else:
            self.held.pop(name, None)

    def note(self, name: str, now: int, detail: str = "") -> None:
        """A single event."""
        self.events[name] = now, detail
        self._touch(name)

    def _touch(self, name: str) -> None:
        if SYMPTOMS[name].doubts_delay:
            self.doubt(name)

    def doubt(self, flag: str) -> None:
        if flag not in self.touched:
            self.touched.append(flag)

    def active(self, now: int) -> dict[str, str]:
        return {name: detail for name, (at, detail) in self.events.items() if now - at < EVENT_STROKES} | self.held

    def take_flags(self) -> list[str]:
        flags, self.touched = self.touched, [name for name in self.held if SYMPTOMS[name].doubts_delay]
        return flags


def causes_first(names: Iterable[str]) -> list[str]:
    return sorted(names, key=list(SYMPTOMS).index)


def explain(name: str, detail: str) -> str:
    cause, remedy, _ = SYMPTOMS[name]
    return f"{name}: {cause}{f' ({detail})' if detail else ''}. {remedy}"


def merge(owners: list[tuple[str, dict[str, str]]]) -> dict[str, str]:
    """The warnings of several telescopes or baselines, with their names in the details."""
    details: dict[str, list[str]] = {}
    for owner, active in owners:
        for name, detail in active.items():
            details.setdefault(name, []).append(f"{owner} {detail}".strip())
    return {name: "; ".join(filter(None, parts)) for name, parts in details.items()}

"""What can be wrong with the instrument: each warning's name, cause and remedy."""

from collections.abc import Iterable
from typing import NamedTuple


class Symptom(NamedTuple):
    cause: str
    remedy: str
    doubts_delay: bool = True  # it also flags the averages that it touches


# A cause comes before the warnings that it can bring with it.
SYMPTOMS = {
    "frames_rejected": Symptom(
        "Frames arrive from the camera, but the daemon cannot make a stroke of them",
        "Read the daemon's log, which says what is wrong with them. "
        "Then make the camera's adapter and the configuration agree",
    ),
    "frozen_picture": Symptom(
        "The camera is sending the same old pictures again, so the fringe cannot be seen",
        "Restart the camera, or its driver",
    ),
    "camera_saturated": Symptom(
        "Most samples are saturated, so no fringe can be seen",
        "Dim the light or shorten the exposure. If the camera is not full, raise detector.saturation_adu",
        doubts_delay=False,
    ),
    "modulator_stopped": Symptom(
        "The spectrum shows that the beams interfere, but all the bins of a stroke are alike, "
        "so the modulator seems to stand still",
        "Check the modulator's driver and its trigger",
        doubts_delay=False,
    ),
    "line_at_limit": Symptom(
        "The fringe lies further out than control.limit_nm lets the delay line go",
        "Move a coarser delay line to bring the fringe back, or raise the limit in the configuration "
        "if this line has the travel",
        doubts_delay=False,
    ),
    "line_not_moving": Symptom(
        "The delay line seems to stand still: neither the fringe nor the metrology moves when the setpoint does",
        "Check that the line's controller runs, and that the line is not at the end of its travel",
    ),
    "wrong_sign": Symptom(
        "The fringe moves the wrong way when the delay line does, so the loop would push it away",
        "Reverse the sign of the setpoint in the controller, and of delay_line_nm in the camera's adapter. "
        "Or run `calibrate sweep`, which learns the sign",
    ),
    "sample_order": Symptom(
        "The counts fit better with their channels or bins in another order than the configured one",
        "Correct the order in the camera's adapter, or start the camera and the modulator together again",
    ),
    "picture_skew": Symptom(
        "Each picture is older than the metrology that comes with it. The loop allows for that, "
        "but each average is for an earlier time than it says",
        "Empty the camera's queue of buffers, so that the adapter sends the newest picture",
    ),
    "line_gain": Symptom(
        "The fringe moves by another distance than the delay line is said to",
        "Give setpoints and delay_line_nm as optical path. Light goes to a mirror and back, "
        "so a mirror's move counts twice",
    ),
    "metrology_useless": Symptom(
        "The metrology's reading, delay_line_nm, is frozen, late, reversed or very noisy, "
        "so the tracker goes on without it",
        "Check the metrology, and its link to the camera's adapter",
    ),
    "metrology_scale": Symptom(
        "In a test with small moves, the fringe moved by another distance than the metrology read",
        "Correct the metrology's scale. If that is right, the wavelengths are wrong: correct instrument.band_nm",
    ),
    "metrology_jump": Symptom(
        "The metrology's reading leapt and stayed there, while the fringe did not move",
        "Reset the metrology, and check that nothing breaks its beam",
    ),
    "metrology_offset": Symptom(
        "The metrology's zero is in doubt: the reading has leapt, "
        "or it lies over control.metrology_tolerance_nm from the setpoints",
        "After a leap, reset the metrology, or accept its new zero by opening and closing the loop. "
        "Otherwise find out why the line does not reach its setpoints",
    ),
    "bad_channel": Symptom(
        "A spectral channel flickers or holds stray light, so the tracker leaves it out",
        "Find the cause, or list the channel in instrument.bad_channels",
        doubts_delay=False,
    ),
    "fringe_ignores_line": Symptom(
        "Something looks like a fringe, but does not move when the delay line does. It may be electrical pickup, "
        "stray light or old pictures",
        "Block the beams. If the false fringe stays, shield the camera, and if it goes, "
        "check that the line's controller runs",
    ),
    "misfit": Symptom(
        "The counts do not look as the tracker's model says they should. The modulator, "
        "the band or the dispersion may differ from the configuration, or there is electrical pickup",
        "On the sky, set source.resolved, which allows for the dispersion of air and for resolved stars. "
        "Otherwise run `calibrate dark` and then `calibrate sweep`",
    ),
    "guide_lost": Symptom(
        "The guide tracker is silent or out of lock, so its corrections no longer help this one",
        "Check that the guide tracks, that feedforward.corrections is its endpoint, "
        "and that both cameras count the same strokes",
        doubts_delay=False,
    ),
    "metrology_lost": Symptom(
        "No reading from endpoints.metrology was taken during the strokes, "
        "so the tracker assumes that the line is where it was sent",
        "Check the program that sends the readings, and that its clock agrees with the camera's",
        doubts_delay=False,
    ),
    "unstable_loop": Symptom(
        "The loop has oscillated several times, so it now corrects more gently",
        "Send the line's metrology as delay_line_nm if you can. Check control.delay_strokes, "
        "and that the line's own servo does not ring",
        doubts_delay=False,
    ),
    "fringe_unproven": Symptom(
        "The search keeps finding fringes, but none proves to be the central one",
        "Widen search.range_nm, since the central fringe may lie beyond it. If that does not help, "
        "run `calibrate sweep`",
        doubts_delay=False,
    ),
    "fringe_not_found": Symptom(
        "There is light, but the search has covered its whole range and found no fringe",
        "Check that both beams arrive and overlap, and that the modulator runs. Then widen search.range_nm, "
        "or start elsewhere with `ctl search FROM_NM`",
        doubts_delay=False,
    ),
    "other_packet": Symptom(
        "The fringe came back further from its last place than drift can explain, so it may belong to another star",
        "If you know that the path jumped, all is well. "
        "Otherwise go back to the old position with `ctl search FROM_NM`",
    ),
}


def causes_first(names: Iterable[str]) -> list[str]:
    return sorted(names, key=list(SYMPTOMS).index)


def explain(name: str, detail: str) -> str:
    cause, remedy, _ = SYMPTOMS[name]
    return f"{name}: {cause}{f' ({detail})' if detail else ''}. {remedy}"

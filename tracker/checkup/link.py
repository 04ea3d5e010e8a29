"""Whether what arrives is what the configuration expects: its shape, its rate and its metrology."""

from itertools import pairwise

import numpy as np

from tracker.checkup.finding import Finding
from tracker.checkup.sample import LEAST_STROKES, Sample
from tracker.config.schema import Config
from tracker.protocol.numbering import strokes_between

_RATE_TOLERANCE = 0.05
_STAMP_TOLERANCE = 0.2  # of this computer's clock, which a queue of frames can make seem that far off
_NOTABLE_SHARE = 0.01  # of the strokes


def shape(config: Config, sample: Sample) -> Finding:
    summed = ", summed from images" * bool(config.detector.pixel_map)
    text = f"{len(sample.strokes)} strokes came, each of {config.describe_shape()}{summed}, as configured."
    if rejected := {reason: count for reason, count in sample.counters.frames_rejected.items() if count}:
        counts = ", ".join(f"{count} as {reason}" for reason, count in rejected.items())
        return Finding("shape", f"{text} Other frames were rejected: {counts}.", "Correct the camera's adapter.")
    return Finding("shape", text)


def rate(config: Config, sample: Sample) -> Finding:
    strokes, configured_hz = sample.strokes, config.modulation.stroke_hz
    if len(strokes) < LEAST_STROKES:
        text = f"The camera fell silent after {len(strokes)} strokes."
        return Finding("rate", text, "Let the camera run freely, or raise --timeout if it is slow.")
    gaps = np.array([strokes_between(a.number, b.number) for a, b in pairwise(strokes)])
    if gaps.min() < 0:
        text = f"The stroke number went back {np.sum(gaps < 0)} times."
        return Finding("rate", text, "Make the camera's adapter number its strokes in order.")
    made, lost = int(gaps.sum()) + len(gaps), int(gaps.sum())
    rate_hz = made / max(float(np.ptp(sample.heard_s)), 1e-9)
    stamped_hz = made / max((strokes[-1].t_ns - strokes[0].t_ns) / 1e9, 1e-18)
    stamps_agree = abs(stamped_hz / rate_hz - 1) < _STAMP_TOLERANCE
    rate_hz = stamped_hz if stamps_agree else rate_hz
    text = f"The camera makes {rate_hz:.4g} strokes a second, and modulation.stroke_hz is {configured_hz:g}."
    text += f" {lost / made:.1%} of them were lost on the way." if lost else " None was lost."
    text += " Their time stamps do not keep pace with this computer's clock." * (not stamps_agree)
    remedy = None
    if abs(rate_hz / configured_hz - 1) > _RATE_TOLERANCE:
        remedy = "Set modulation.stroke_hz to the true rate, or check the camera's trigger and that it keeps up."
    elif lost > _NOTABLE_SHARE * made:
        remedy = "Check the link and the load on both computers, and that every bin of a stroke is sent."
    return Finding("rate", text, remedy, {"stroke_hz": rate_hz, "lost_share": lost / made})


def metrology(config: Config, sample: Sample) -> Finding:
    lines, source = len(config.moving_telescopes), config.endpoints.metrology
    readings_nm = np.array([np.broadcast_to(stroke.delay_line_nm, lines) for stroke in sample.strokes], float)
    if not np.isfinite(readings_nm).any() and not source:
        return Finding("metrology", "Frames carry no delay_line_nm, so the setpoints must say where the line is.")
    sentences, remedy = [], None
    for name, own_nm in zip(config.array.telescopes or [""], readings_nm.T, strict=True):
        line, known_nm = f"{name}'s line" if name else "The line", own_nm[np.isfinite(own_nm)]
        if not len(known_nm):
            sentences.append(f"{line} has no readings.")
            remedy = f"Check the program that sends them to {source or 'the camera adapter'}, and its clock."
            continue
        sentences.append(
            f"{line} reads {known_nm.mean():.1f} nm, with {known_nm.std():.1f} nm rms of motion, "
            f"in {len(known_nm) / len(own_nm):.0%} of the strokes."
        )
        if abs(known_nm.mean()) > config.control.limit_nm:
            remedy = "That is beyond control.limit_nm. Give readings in nm, and from the setpoints' zero."
    sentences.append("Only a sweep can check the sign and the scale." * bool(np.isfinite(readings_nm).any()))
    return Finding("metrology", " ".join(sentences).strip(), remedy, {"share": float(np.isfinite(readings_nm).mean())})

"""All the state that kernels keep, as one tree of preallocated arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tracker.arrays import Array, Floats, Scalars
from tracker.averaging.sums import Sums, new_sums
from tracker.control.guard import Guard
from tracker.control.predictor import Predictor, new_predictor
from tracker.control.response import Line, new_line
from tracker.control.servo import Servo
from tracker.core.samples import SAMPLE, SAMPLES_KEPT
from tracker.optics.model import Camera, Model
from tracker.optics.templates import Templates
from tracker.sensing.group_delay import Filter, new_filter
from tracker.sensing.light import Light, new_light
from tracker.sensing.lock import Lock, new_lock
from tracker.sensing.look import Look, new_look
from tracker.sensing.phasors import Phasors, new_phasors


class Progress(Scalars):
    state: int
    stroke: int
    strokes: int  # ever taken
    window_end: int  # the last stroke of the averaging window
    was_lit: bool
    displaced: int  # successive strokes that the line has been over half a fringe from where it should be
    sampled: int  # rows of `samples` that are filled
    # Running totals.
    saturated: int
    hits: int
    glitches: int
    limited: int


class Machine(NamedTuple):
    camera: Camera
    templates: Templates
    counts: Floats  # [bin, channel]: the input, in ADU
    samples: Array  # per-stroke output, for telemetry
    s: Progress
    light: Light
    phasors: Phasors
    filter: Filter
    look: Look
    lock: Lock
    predictor: Predictor
    line: Line
    guard: Guard
    servo: Servo
    sums: Sums  # strokes that are fit for astrometry
    other_sums: Sums


def new_machine(model: Model) -> Machine:
    camera, templates = model.camera, model.templates
    shape = len(camera.exposure), len(camera.k)
    return Machine(
        camera,
        templates,
        np.zeros(shape),
        np.zeros(SAMPLES_KEPT, SAMPLE),
        Progress.new(),
        new_light(camera),
        new_phasors(camera),
        new_filter(templates),
        new_look(templates),
        new_lock(),
        new_predictor(),
        new_line(),
        Guard.new(),
        Servo.new(),
        new_sums(*shape),
        new_sums(*shape),
    )


def memory(machine: Machine) -> dict[str, memoryview]:
    """Writable bytes of every array that carries over from stroke to stroke, by name."""

    def walk(name: str, node: Any) -> Iterator[tuple[str, memoryview]]:
        if isinstance(node, tuple):
            for field, child in zip(node._fields, node, strict=True):  # type: ignore[attr-defined]
                yield from walk(f"{name}.{field}", child)
        else:
            array = node if isinstance(node, np.ndarray) else node.base
            yield name, np.asarray(array).reshape(-1).view(np.uint8).data

    return {name: view for field in Machine._fields[4:] for name, view in walk(field, getattr(machine, field))}

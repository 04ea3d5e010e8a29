"""How many moves a second `fringe-tracker drive` makes through each kind of controller, and how true its report is."""

import importlib
import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import zmq

from sim_camera.bench.report import Row
from sim_camera.devices import ioc
from sim_camera.devices.text import MAKES, TextController
from sim_camera.processes import Sections, Stage
from tracker.protocol import wire

_STROKE_HZ = 1000
_FIRST_REPORT_S = 5.5  # after which the drive's next report holds only steady running
_RAMP_NM = 2.0  # a stroke, so that each position names its stroke
_START, _BAUD, _MOVE_BYTES = 50.0, 115_200, len("MOV 1 50.00000\n")
_LEAST_SHARE, _MOST_ERROR_STROKES = 0.9, 0.5  # of the rate that the line allows; and of the reported delay
_LINE = {"unit_nm": 1000, "range": [0, 100]}
_BLIND = {"kind": "text", "axis": "1", "move": "MOV {axis} {position:.5f}", "start": _START}
_ASKING = _BLIND | {"query": "POS? {axis}", "reply": "{axis}={position}", "error_query": "ERR?"}


class Case(NamedTuple):
    name: str
    keys: dict[str, Any]
    timing: dict[str, Any]  # of the controller
    metrology: bool = True
    delay_strokes: int = 2


_TEXT_CASES = [
    Case("Serial, with no readback", _BLIND, {}, metrology=False),
    Case("Serial, with checks and no metrology", _ASKING, {}, metrology=False),
    Case("Serial, with metrology", _ASKING, {}),
    Case("The same, with delay_strokes = 5", _ASKING, {}, delay_strokes=5),
    Case("Serial, if replies are held for 16 ms", _ASKING, {"hold_s": 0.016}),
    Case("Serial, if a move takes 5 ms", _ASKING, {"move_s": 0.005}),
    Case("TCP, with metrology", _ASKING, {"baud": None}),
]


class Driven(NamedTuple):
    moves_hz: float  # as the drive reports them
    delay_strokes: float
    ended_s: list[float]  # Unix, for each stroke
    first: int  # of the strokes in that report


def drive_ramp(keys: dict[str, Any], metrology: bool, seconds: float, delay_strokes: int = 2) -> Driven:
    """Send a real drive one setpoint a stroke."""
    config: Sections = {"drive": _LINE | keys, "modulation": {"stroke_hz": _STROKE_HZ}}
    config["control"] = {"delay_strokes": delay_strokes}
    streams = ["metrology"] * metrology
    with Stage(config, transport="ipc", streams=streams) as stage, zmq.Context() as context:
        with context.socket(zmq.PUB) as corrections:
            corrections.linger = 0
            corrections.bind(stage.endpoints["corrections"])
            drive = stage.start("tracker", "drive")
            while "stands at" not in stage.output(drive):
                stage.check(drive)
                time.sleep(0.02)
            ended_s = time.time() + np.arange(round((_FIRST_REPORT_S + seconds) * _STROKE_HZ)) / _STROKE_HZ
            for stroke, end_s in enumerate(ended_s):
                time.sleep(max(end_s - time.time(), 0.0))
                answer = "tracking", _RAMP_NM * stroke, 0.0, 1.0, 1.0
                corrections.send(wire.pack(wire.correction(stroke, round(1e9 * end_s), answer)))
        drive.terminate()
        drive.wait()
        said = re.search(r"Lately .* made (\S+) moves .* delay is (\S+) strokes", stage.output(drive))
        assert said, stage.output(drive)
        return Driven(float(said[1]), float(said[2]), ended_s.tolist(), round(_FIRST_REPORT_S * _STROKE_HZ))


def true_delay_strokes(controller: TextController, driven: Driven) -> float:
    """The mean time for which a setpoint waits, until the controller has it or a newer one."""
    strokes = np.array([round(2000 * (move.position - _START) / _RAMP_NM) for move in controller.moves])
    wanted = np.arange(driven.first, strokes[-1] + 1)
    taken_s = np.array([move.time_s for move in controller.moves])[np.searchsorted(strokes, wanted)]
    return float(1 + np.mean(taken_s - np.array(driven.ended_s)[wanted]) * _STROKE_HZ)


def _text_rows(seconds: float) -> Iterator[Row]:
    line_hz = _BAUD / 10 / _MOVE_BYTES
    for case, keys, timing, metrology, delay_strokes in _TEXT_CASES:
        with closing(TextController(MAKES["pi"], _START, **timing)) as controller:
            driven = drive_ramp(keys | {"port": controller.port}, metrology, seconds, delay_strokes)
        truth = true_delay_strokes(controller, driven)
        moves = [move for move in controller.moves if move.time_s > driven.ended_s[driven.first]]
        moves_hz = (len(moves) - 1) / (moves[-1].time_s - moves[0].time_s)
        if not metrology:
            measured = f"{moves_hz:.0f} moves a second, {moves_hz / line_hz:.0%} of the line's"
            yield Row(case, measured, f"{_LEAST_SHARE:.0%}", moves_hz >= _LEAST_SHARE * line_hz)
        else:
            yield Row(case, f"{moves_hz:.0f} moves a second")
        is_true = abs(driven.delay_strokes - truth) < max(_MOST_ERROR_STROKES, 0.1 * truth)
        measured = f"{driven.delay_strokes:.2f} strokes, and truly {truth:.2f}"
        yield Row("Its reported delay", measured, f"Within {_MOST_ERROR_STROKES} or 10%", is_true)


def _reported(case: str, driven: Driven) -> Row:
    return Row(case, f"{driven.moves_hz:.0f} moves a second, with a delay of {driven.delay_strokes:.2f} strokes")


def _epics_rows(seconds: float) -> Iterator[Row]:
    environment = ioc.loopback_environment()
    for case, scan in (("EPICS, with metrology", "Passive"), ("The same, scanned every 0.1 s", ".1 second")):
        with closing(ioc.Ioc(environment, _START, scan)), patch.dict(os.environ, environment):
            driven = drive_ramp(ioc.KEYS, True, seconds)
        yield _reported(case, driven)


def _micromanager_rows(seconds: float) -> Iterator[Row]:
    adapters = importlib.import_module("mm_test_adapters").device_adapter_path()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stage.cfg")
        path.write_text("Device,Z,DemoCamera,DStage\nProperty,Core,Initialize,1\nProperty,Core,Focus,Z\n")
        keys = {"kind": "micromanager", "config_file": str(path), "adapters_folder": str(adapters), "zero": 0.0}
        yield _reported("Micro-Manager's demo stage, with metrology", drive_ramp(keys, True, seconds))


def rows(seconds: float) -> Iterator[Row]:
    for kind, own_rows, packages in (
        ("Text", _text_rows, ["serial"]),
        ("EPICS", _epics_rows, ["caproto", "epicscorelibs"]),
        ("Micro-Manager", _micromanager_rows, ["pymmcore", "mm_test_adapters"]),
    ):
        if missing := [name for name in packages if not find_spec(name)]:
            yield Row(kind, f"Not run, since it needs the module {missing[0]}")
        else:
            yield from own_rows(seconds)

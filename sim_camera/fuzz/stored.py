"""Tables and recordings: whatever the mutation left whole must be read as it was."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from sim_camera.fuzz.wire import Loop
from sim_camera.publisher import pack_frame
from tracker.config.schema import Curve
from tracker.errors import InputError
from tracker.files.curves import read_throughput
from tracker.protocol import wire
from tracker.recording.format import header
from tracker.recording.located import located_strokes
from tracker.recording.reader import Recording
from tracker.recording.replay import replay
from tracker.recording.series import Series

_ROWS = [(300.5, 0.125), (410.5, 0.25), (520.5, 0.875), (630.5, 0.75), (740.5, 0.625), (960.5, 0.5), (990.5, 0.375)]
_STYLES = [
    ("Wavelength (nm),QE\n", "{},{}\n", "."),
    ("Filter 12\r\nWave;T\r\n[nm];[-]\r\n", "{};{}\r\n", ","),
    ("# nm  throughput\n", "  {}   {}\n", "."),
    ("", '"{}"\t"{}"\n', ","),
    (
        "LabVIEW Measurement\t\n***End_of_Header***\n"
        "Channels\t1\t\nSamples\t7\t7\n***End_of_Header***\nX_Value\tT\tComment\n",
        "{}\t{}\n",
        ".",
    ),
]
_REPLAY_EVERY = 2000  # of the recordings that are read, since each replay builds its tables anew


class Tables:
    def __init__(self) -> None:
        self._lines = {}
        for head, form, mark in _STYLES:
            lines = [form.format(*row).replace(".", mark).encode() for row in _ROWS]
            self._lines[head.encode() + b"".join(lines)] = lines
        self.seeds: Sequence[bytes] = list(self._lines)

    def check(self, data: bytes, seed: bytes) -> None:
        curve = read_throughput(Curve(file="table", wavelength_unit="nm"), data, (450.0, 950.0))
        assert np.isfinite(curve.values).all() and (np.diff(curve.wavelength_nm) > 0).all()
        rows = zip(_ROWS, self._lines[seed], strict=True)
        whole = np.array([row for row, line in rows if b"\n" + line in data and 450 < row[0] < 950]).reshape(-1, 2)
        ratios = curve.at(whole[:, 0]) / whole[:, 1]  # a changed value may make it percent
        assert np.allclose(ratios, 1) or np.allclose(ratios, 0.01), f"{whole[:, 0]} nm changed by {ratios}"


class Recordings:
    def __init__(self) -> None:
        self._loop, self._read = Loop(), 0
        self._file = os.memfd_create("recording")
        bench = self._loop.bench
        packed: dict[str, Any] = {
            "config": bench.settings.config.model_dump(exclude_defaults=True) | {"array": {}, "detector": {}},
            "files": {},
        }
        entries = [
            header(packed) | {"about": "", "created": ""},
            {"type": "command", "command": "offset", "value_nm": 5.0},
        ]
        self._counts = [bench.light.mean(10.0 * number, 500, 0.9).astype("<u2") for number in range(4)]
        for number, counts in enumerate(self._counts):
            frames = [pack_frame(number, first, counts[first : first + 2], 3.0 if number else None) for first in (0, 2)]
            frames = [wire.pack(msgpack.unpackb(frame) | {"t_ns": number}) for frame in frames]
            correction = wire.pack(wire.correction(number, number, ("tracking", 1.0, 2.0, 3.0, 4.0)))
            entries.append({"type": "stroke", "frames": frames, "correction": correction})
        entries += [{"type": "gap", "strokes": 3}, {"type": "end"}]
        parts = [wire.pack(entry) for entry in entries]
        self._ends = np.cumsum([len(part) for part in parts])[2:][: len(self._counts)]
        self.seeds: Sequence[bytes] = [b"".join(parts)]

    def check(self, data: bytes, seed: bytes) -> None:
        os.ftruncate(self._file, 0)
        os.pwrite(self._file, data, 0)
        path, strokes = Path(f"/proc/self/fd/{self._file}"), []
        whole = [
            counts.tolist() for counts, end in zip(self._counts, self._ends, strict=True) if data[:end] == seed[:end]
        ]
        try:
            for stroke, *_ in located_strokes(Series(path)):
                strokes.append(stroke.counts.tolist())
                if stroke.counts.shape == self._counts[0].shape:
                    self._loop.step(stroke)
        except InputError as refusal:
            assert str(path) in str(refusal), f"{refusal} does not name the file"
            raise
        finally:
            assert strokes[: len(whole)] == whole, "strokes before the damage were lost"
        self._read += 1
        if self._read % _REPLAY_EVERY == 1:
            assert replay(Recording(path)).strokes == len(strokes)

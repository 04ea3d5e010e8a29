"""The memory that reading a night takes must not grow with the night."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from itertools import count, cycle, islice
from pathlib import Path

from sim_camera.bench.report import Row
from sim_camera.publisher import pack_frame
from sim_camera.scene import Scene, shipped_path
from sim_camera.testbed import Testbed
from tracker.config.schema import Target
from tracker.config.settings import from_dict, read_toml
from tracker.errors import InputError
from tracker.recording.file import RecordingFile
from tracker.recording.format import header

_FILES, _PICTURES = 100, 1000
_STARS = (
    Target(name="Known", ra_deg=120, dec_deg=-80, diameter_mas=0),
    Target(name="Unknown", ra_deg=125, dec_deg=-80),
)
_MOST_GROWTH, _POLL_S = 1.1, 0.01
_READER = "import sys, tracker.data as d; sum(map(len, d.Recordings(sys.argv[1:]).counts()))"


def rows(gigabytes: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        files, output = _record(Path(folder), 1e9 * gigabytes / _FILES), Path(folder, "out")
        commands = {
            "export --calibrated": (["-m", "tracker", "export", "--calibrated"], ".oifits"),
            "export to FITS": (["-m", "tracker", "export"], ".fits"),
            "replay": (["-m", "tracker", "replay"], ""),
            "tracker.data's counts": (["-c", _READER], ""),
        }
        for name, (words, suffix) in commands.items():
            results = []
            for part in (files[: _FILES // 10], files):
                results.append(_measure([*words, *map(str, part), *[f"{output}{suffix}"] * bool(suffix)]))
                output.with_suffix(suffix).unlink(missing_ok=True)
            (small_mb, _), (large_mb, seconds) = results
            measured = f"{small_mb:.0f} MB, and {large_mb:.0f} MB in {seconds:.0f} s"
            case = f"{name}, on {gigabytes / 10:g} GB and on {gigabytes:g} GB"
            yield Row(case, measured, f"≤ {_MOST_GROWTH} ×", large_mb <= _MOST_GROWTH * small_mb)


def _record(folder: Path, file_bytes: float) -> list[Path]:
    """Four telescopes on 80 channels, with the loop open and another star in each file. The pictures repeat."""
    array = read_toml(shipped_path("array"))
    settings = from_dict(array | {"instrument": array["instrument"] | {"channels": 80}})
    testbed, step_ns = Testbed(settings, Scene(flux_e=100, modes=[])), round(1e9 / settings.config.modulation.stroke_hz)
    pictures, files = [testbed.expose() for _ in range(_PICTURES)], []
    strokes, began_ns = zip(count(), cycle(pictures)), time.time_ns() - 30 * 86_400 * 10**9
    for star in islice(cycle(_STARS), _FILES):
        pointed = replace(settings, config=settings.config.model_copy(update={"target": star}))
        created = datetime.fromtimestamp(began_ns / 1e9, UTC).isoformat()
        with closing(RecordingFile(folder, "night", header(pointed.pack()) | {"created": created})) as file:
            while file.size < file_bytes and not file.failure:
                frames = (
                    pack_frame(n, 0, picture.counts, picture.delay_line_nm, t_ns=began_ns + n * step_ns)
                    for n, picture in islice(strokes, 10)
                )
                file.write([{"type": "stroke", "frames": [frame], "correction": None} for frame in frames])
        if file.failure:
            raise InputError(f"cannot write {file.path}: {file.failure}")
        files.append(file.path)
    return files


def _measure(words: list[str]) -> tuple[float, float]:
    """The peak of resident memory in MB, and the seconds."""
    began_s = time.monotonic()
    process = subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak_kb = 0
    while process.poll() is None:  # its rusage would count this process's memory too, from before it started
        peak_kb = max(
            [peak_kb, *map(int, re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()))]
        )
        time.sleep(_POLL_S)
    if process.returncode:
        raise InputError(f"python {' '.join(words[:3])} failed")
    return peak_kb / 1000, time.monotonic() - began_s

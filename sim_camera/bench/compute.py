"""Compute for a stroke, and the speed of `reduce`."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from sim_camera.bench.arrays import array
from sim_camera.bench.lockstep import Bench, as_stroke
from sim_camera.bench.report import Row
from sim_camera.ccd import Ccd
from sim_camera.processes import Sections
from sim_camera.publisher import pack_frame
from sim_camera.scene import LAB
from sim_camera.seeds import seeded
from sim_camera.testbed import Exposure
from tracker.config.settings import from_dict
from tracker.optics.pixels import load_pixel_map
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.strokes import Stroke
from tracker.recording.reduction import reduce
from tracker.recording.stored import StoredStrokes


def rows(quick: bool) -> Iterator[Row]:
    strokes = 3000 if quick else 10_000
    benches = {channels: Bench({"instrument": {"channels": channels}}) for channels in (80, 800)}
    for state, visibility, most_us in (("tracking", 0.9, 30), ("searching", 0.0, 200)):
        usual, wide = (stroke_cost_us(bench, visibility, strokes) for bench in benches.values())
        yield Row(f"compute for a stroke, {state}, 80 channels", f"{usual:.1f} µs", f"≤ {most_us} µs", usual <= most_us)
        yield Row("… with 800 channels", f"{wide:.1f} µs = {wide / usual:.1f} ×", "≤ 12 ×", wide <= 12 * usual)
    faint = stroke_cost_us(benches[80], 0.9, strokes, snr=2.0)
    yield Row("compute for a stroke, tracking at SNR 2, 80 channels", f"{faint:.1f} µs", "≤ 30 µs", faint <= 30)
    usual, wide = map(_array_megabytes, benches.values())
    yield Row(
        "tables and state, 80 and 800 channels",
        f"{usual:.1f} and {wide:.1f} MB = {wide / usual:.1f} ×",
        "≤ 12 ×",
        wide <= 12 * usual,
    )
    static: Sections = {
        "instrument": {"channels": 6, "band_nm": [1960, 2440]},
        "modulation": {"kind": "static", "bins": 4},
    }
    for bench, most_us in ((array(4, static), 40), (array(8), 200)):
        cost, config = stroke_cost_us(bench, 0.9, strokes), bench.settings.config
        case = f"compute for a stroke, {config.telescope_count} telescopes, {config.describe_shape()}"
        yield Row(case, f"{cost:.1f} µs", f"≤ {most_us} µs", cost <= most_us)
    samples, images = frame_costs_us(strokes)
    yield Row(
        "reading a frame of 8 images of 128 × 16, all pixels mapped",
        f"{images:.1f} µs = {images - samples:.1f} µs more than its 8 × 64 samples",
        "≤ 20 µs more",
        images - samples <= 20,
    )
    rate = reduce_rate(benches[80], 10 * strokes)
    yield Row("`reduce`, after start-up", f"{rate:,.0f} strokes a second", "≥ 50,000", rate >= 50_000)


def stroke_cost_us(bench: Bench, visibility: float, strokes: int, snr: float = 10.0) -> float:
    """The mean over a closed-loop run, played again without the simulator; the median of five."""
    taken: list[Stroke] = []

    def keep(exposure: Exposure, _tracker: object) -> Exposure:
        taken.append(as_stroke(exposure))
        return exposure

    bench.run(strokes, alter=keep, flux_e=bench.flux(snr), visibility=visibility, modes=LAB)
    costs = []
    for _ in range(5):
        tracker, began_s = bench.tracker(), time.perf_counter()
        for stroke in taken:
            tracker.answer(stroke)
            tracker.absorb()
            if stroke.number % 50 == 0:
                tracker.take_samples()
                tracker.take_group_delays()
        costs.append(1e6 * (time.perf_counter() - began_s) / strokes)
    return statistics.median(costs)


def frame_costs_us(strokes: int) -> tuple[float, float]:
    """From a frame's bytes to a stroke, for samples and for images; the median of five."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "map.npy"), np.tile(np.arange(128) // 2, (16, 1)))
        settings = from_dict(
            {"instrument": {"channels": 64}, "detector": {"pixel_map": "map.npy"}}, folder=Path(folder)
        )
    rng, costs = seeded(0), []
    for _, (pixels, shape) in product(range(5), ((None, (8, 64)), (load_pixel_map(settings), (8, 16, 128)))):
        frames = [pack_frame(2**20 + n, 0, rng.integers(0, 4096, shape, "<u2"), 0.0) for n in range(16)]
        assembler, began_s = Assembler(settings.config, Counters(), pixels), time.perf_counter()
        for n in range(strokes):
            assembler.add(frames[n % len(frames)])
        costs.append(1e6 * (time.perf_counter() - began_s) / strokes)
    return statistics.median(costs[::2]), statistics.median(costs[1::2])


def _array_megabytes(bench: Bench) -> float:
    tables = [*bench.model.camera, *bench.model.templates, bench.model.response.weight]
    state = dict(bench.tracker().machine.memory()).values()
    return float(sum(getattr(array, "nbytes", 0) for array in [*tables, *state]) / 1e6)


def reduce_rate(bench: Bench, strokes: int) -> float:
    """From a file, with windows of 1,000 strokes; the median of three."""
    mean = bench.light.mean(40.0, bench.flux(10), 0.9)
    counts = Ccd(bench.settings.config, "<f4", seeded(0)).read(np.broadcast_to(mean, (strokes // 10, *mean.shape)))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "counts.npy"), np.tile(counts, (10, 1, 1)))
        rates = []
        for _ in range(3):
            averages = reduce(StoredStrokes(path, bench.settings))
            next(averages)
            began_s = time.perf_counter()
            rates.append(sum(average["strokes"] for average in averages) / (time.perf_counter() - began_s))
    return statistics.median(rates)

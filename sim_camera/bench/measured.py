"""Calibration and tracking on fringes that other people measured."""

import tempfile
from collections import deque
from pathlib import Path

import numpy as np

from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.report import Row
from sim_camera.disturbance import oscillator
from sim_camera.scene import DRIFT
from sim_camera.seeds import seeded
from tracker.arrays import Floats
from tracker.calibration.scan import analyse_scan
from tracker.config.settings import from_dict, read_toml
from tracker.core.tracker import Tracker
from tracker.optics.measured import save_responses
from tracker.optics.model import build_models
from tracker.protocol.strokes import Stroke

_LED_STEP_NM, _MIRAU_STEP_NM = 21.8, 40.0


def _envelope(scan: Floats) -> Floats:
    """By a plain Hilbert transform along the first axis."""
    spectrum = np.fft.rfft(scan - scan.mean(axis=0), axis=0)
    spectrum[: len(scan) // 60] = 0
    return np.abs(np.fft.ifft(spectrum, len(scan), axis=0))


def white_led(shared: Path, seed: int, strokes: int = 20_000) -> Row:
    """A one-channel camera that interpolates the scan itself."""
    scan = np.loadtxt(shared / "data/michelson/white-led-scan.txt", usecols=0)
    result = analyse_scan(scan[:, None], _LED_STEP_NM, 750.0)
    with tempfile.TemporaryDirectory() as folder:
        save_responses(Path(folder, "led.npz"), result.channels, {})
        settings = from_dict(
            {"instrument": {"channels": 1, "band_nm": [400, 750], "calibration": "led.npz"}}, folder=Path(folder)
        )
    tracker, rng = Tracker(settings.config, build_models(settings)), seeded(seed)
    scan_nm = (np.arange(len(scan)) - result.zero_sample) * _LED_STEP_NM
    sweep_nm = (np.arange(64).reshape(8, 8) + 0.5) * 900 / 64 - 450
    drift, pending, residuals, states = oscillator(DRIFT[0], 1000, rng), deque([0.0, 0.0]), [], []
    start_nm = next(drift) - 100
    for stroke in range(strokes):
        position_nm = pending.popleft()
        residuals.append(next(drift) - start_nm - position_nm)
        mean = 500 * np.interp(residuals[-1] + sweep_nm, scan_nm, scan / scan.mean()).mean(axis=1, keepdims=True)
        answer = tracker.step(Stroke(stroke, rng.poisson(mean) + rng.standard_normal(mean.shape), position_nm))
        pending.append(answer.setpoint_nm)
        states.append(answer.state)
    held, residual = set(states[1000:]) == {"tracking"}, rms(np.array(residuals[1000:]))
    apart_nm = abs(result.zero_sample - _envelope(scan).argmax()) * _LED_STEP_NM
    return Row(
        f"a measured white LED played back at 500 e⁻ a bin under DRIFT, {strokes / 1000:g} s",
        f"lock {'held' if held else 'LOST'}, {residual:.1f} nm rms; "
        f"zero is {apart_nm:.0f} nm from a Hilbert envelope's peak",
        "held; < 10 nm",
        held and residual < 10,
    )


def two_lasers(shared: Path, strokes: int | None = None) -> Row:
    folder = shared / "data/michelson"
    cube, true_rad = (np.load(folder / name)[:strokes] for name in ("two-lasers.npy", "two-lasers-phase.npy"))
    averages = Bench(read_toml(folder / "two-lasers.toml")).reduce_pieces([cube], 1)
    errors = np.angle(np.exp(1j * (np.array([average["phase_rad"] for average in averages], float) - true_rad)))
    red, green = map(rms, errors.T)
    return Row(
        f"phases of two lasers in {len(cube):,} strokes, against a Hilbert transform",
        f"{red:.3f} and {green:.3f} rad rms",
        "≤ 0.06 rad",
        max(red, green) <= 0.06,
    )


def mirau(shared: Path) -> Row:
    """A pixel has a single packet if, 2.4 µm from its peak, the envelope is under a quarter of that peak."""
    pixels = np.load(shared / "data/mirau/white-light-stack.npy").reshape(1001, -1).astype(float)
    envelopes = _envelope(pixels)
    far = np.abs(np.arange(len(pixels))[:, None] - envelopes.argmax(axis=0)) * _MIRAU_STEP_NM > 2400
    single = np.flatnonzero((envelopes * far).max(axis=0) < envelopes.max(axis=0) / 4)
    found_nm = [
        2 * np.pi / analyse_scan(pixels[:, [pixel]], _MIRAU_STEP_NM, 950.0).channels[0].mean_k for pixel in single
    ]
    return Row(
        f"mean wavelength of {len(single)} single-packet Mirau pixels",
        f"{min(found_nm):.0f} to {max(found_nm):.0f} nm; median {np.median(found_nm):.0f}",
        "580 to 630 nm",
        min(found_nm) >= 580 and max(found_nm) <= 630,
    )

"""The demo: real processes on loopback, with the loop open and then closed."""

import importlib.util
import re
import signal
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from sim_camera import demo_plot
from sim_camera.processes import Sections, Stage, free_addresses
from sim_camera.scene import scene_of
from sim_camera.testbed import Testbed
from tracker.arrays import Floats
from tracker.calibration import plots
from tracker.cli.common import number
from tracker.client import Commands, Silence, Telemetry
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.errors import InputError, need_extra
from tracker.files.disk import create

_OPEN_S = 2.0


def demo(settings: Settings, seconds: float, plot: Path | None, monitor: bool, guide: Settings | None = None) -> bool:
    """Returns whether it ended in lock on the central fringe."""
    console, rate_hz = Console(markup=False, highlight=False), settings.config.modulation.stroke_hz
    Testbed(settings, scene_of(settings))  # a mistake in the file shows here, under its own name
    plots.check(plot)
    if monitor:
        need_extra("plotly", "monitor")
    for sign in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(sign, lambda *_: sys.exit(1))
    with ExitStack() as stack:
        changed: Sections = {"control": {"closed": False}}
        guiding = stack.enter_context(Stage(_portable(guide))) if guide else None
        if guiding:
            changed["feedforward"] = {"corrections": guiding.endpoints["corrections"]}
        stage = stack.enter_context(Stage(_portable(settings), changed))
        console.print(f"{settings.config.describe_shape()} at {rate_hz:g} Hz, on loopback.")
        with console.status("Starting the tracker"):
            tracker = stage.start_tracker(partial(_show_compiling, console, []))
            if guiding:
                guiding.start_tracker()
        if monitor:
            address = free_addresses(1)[0]
            stage.start("tracker", "monitor", "--listen", address)
            console.print(f"Live view: http://{address}/")
        truth = stage.folder / "truth.npy"
        with Telemetry(stage.endpoints["telemetry"]) as telemetry, Commands(stage.endpoints["commands"]) as commands:
            camera = stage.start(
                "sim_camera",
                "run",
                "--wait",
                "--seconds",
                seconds,
                "--truth",
                truth,
                *(("--guide", guiding.config) if guiding else ()),
            )
            changes: list[dict[str, Any]] = []
            closing, status = False, commands.status()
            with Live(console=console, auto_refresh=False, transient=True) as line:
                while camera.poll() is None:
                    stage.check(tracker)
                    try:
                        message = telemetry.receive(0.2)
                    except Silence:
                        continue
                    if message["type"] == "state":
                        changes.append(message)
                        console.print(_change_line(message, rate_hz))
                    elif message["type"] == "status":
                        status = message if message["healthy"] else status
                        line.update(Text(_status_line(message, rate_hz)), refresh=True)
                        if not closing and (message["stroke"] or 0) >= _OPEN_S * rate_hz:
                            closing = bool(commands.close_loop())
        stage.check(camera)
        external_nm, opd_nm = np.split(np.load(truth), [len(settings.config.moving_telescopes)], axis=1)
        console.print(stage.output(camera).strip().splitlines()[-1], soft_wrap=True)

    closed = changes[0]["stroke"] if changes else len(opd_nm)
    last_states = {change.get("telescope"): change["state"] for change in changes}
    locked = changes[-1]["stroke"] if list(last_states.values()) == ["tracking"] * external_nm.shape[1] else None
    console.print(f"True residual, loop open:   {_spread(opd_nm[:closed])}")
    if locked is None:
        console.print("The loop did not lock.")
    else:
        settled = opd_nm[(locked + len(opd_nm)) // 2 :]
        console.print(
            f"True residual, loop closed: {_spread(settled)}, at SNR {status['snr']:.1f} with "
            f"{status['lock_losses']} losses of lock",
            soft_wrap=True,
        )
    if settings.config.is_array:
        first, second = np.transpose(settings.config.pairs)
        external_nm = external_nm[:, second] - external_nm[:, first]
    _plot(console, plot, external_nm, opd_nm, closed, settings.config)
    return locked is not None and np.abs(settled.mean(axis=0)).max() < settings.config.instrument.span_nm[0] / 4


def _portable(settings: Settings) -> Sections:
    """The optics, control and scene, with absolute paths, and with no endpoints, keys, recordings or state."""
    data = settings.pack()["config"] | {"simulator": dict(settings.config.simulator)}
    curves = [*data["instrument"]["throughput"], data["source"].get("spectrum", {})]
    named = [
        (data["instrument"], "calibration"),
        (data["detector"], "dark"),
        (data["detector"], "pixel_map"),
        (data["simulator"], "spectrum"),
        (data["simulator"], "path"),
        *((curve, "file") for curve in curves),
    ]
    for table, key in named:
        if key in table:
            table[key] = str(settings.path(table[key]).absolute())
    for section, key in [
        ("control", "state_file"),
        ("feedforward", "corrections"),
        ("feedforward", "guide_key"),
        *(("simulator", key) for key in ("secret_key", "clients", "tracker_key")),
    ]:
        data[section].pop(key, None)
    return {section: keys for section, keys in data.items() if section not in ("access", "endpoints", "recording")}


def _show_compiling(console: Console, shown: list[str], log: str) -> None:
    for line in re.findall(r"INFO (compiling .*)\n", log)[len(shown) :]:
        shown.append(line)
        console.print(line[0].upper() + line[1:], soft_wrap=True)


def _change_line(change: dict[str, Any], rate_hz: float) -> str:
    state = f"{change.get('telescope', '')} {change['state']:10}".lstrip()
    return f"{change['stroke'] / rate_hz:7.3f} s  {state} {change['reason'].replace('_', ' ')}"


def _spread(opd_nm: Floats) -> str:
    return f"{_rms(opd_nm):9.1f} nm rms ({_rms(opd_nm.std(axis=0)):.1f} about its mean)"


def _status_line(status: dict[str, Any], rate_hz: float) -> str:
    return (
        f"{(status['stroke'] or 0) / rate_hz:7.1f} s  {status['state']:10} {status['stroke_rate_hz']:5.0f} Hz  "
        f"SNR {number(status['snr'], '.1f')}  OPD {number(status['residual_nm'], '.1f')} nm rms  "
        f"setpoint {number(status['setpoint_nm'], '.0f')} nm"
    )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _plot(
    console: Console, path: Path | None, external_nm: Floats, opd_nm: Floats, closed: int, config: Config
) -> None:
    rate_hz = config.modulation.stroke_hz
    if importlib.util.find_spec("matplotlib") is None:
        console.print("The true residual against time, on a logarithmic scale:")
        for part in np.array_split(np.arange(len(opd_nm)), 12):
            rms = _rms(opd_nm[part])
            console.print(f"{part[0] / rate_hz:6.1f} s {'█' * round(10 * np.log10(1 + rms))} {rms:.1f} nm")
        console.print("For a plot in a file, install the `plot` extra.")
        return
    names = (Path(f"demo-{count}.png" if count > 1 else "demo.png") for count in range(1, 10_000))
    path = path or next(name for name in names if not name.exists())
    figure = demo_plot.draw(external_nm, opd_nm, config.baseline_names, closed / rate_hz, rate_hz)
    try:
        with create(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower())
        console.print(f"Plot: {path}", soft_wrap=True)
    except InputError as error:
        console.print(f"No plot: {error}")

"""`fringe-tracker calibrate sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from tracker.cli.common import (
    ConfigOption,
    OutputOption,
    PlotOption,
    TimeoutOption,
    client_keys,
    origin_of,
    print_table,
    progress_bar,
    unwind_on_signal,
    warn,
)
from tracker.config.settings import load
from tracker.files.disk import refuse_existing


def sweep(
    output: OutputOption,
    file: Annotated[
        Path | None, typer.Argument(help="A recording of a sweep. Without it, the running daemon makes one.")
    ] = None,
    config: ConfigOption = None,
    strokes: Annotated[
        int, typer.Option(help="How many strokes to take. Four times as many halve the error.", min=3000, max=10**6)
    ] = 60_000,
    timeout: TimeoutOption = 5.0,
    plot: PlotOption = None,
) -> None:
    """Move the delay line about the fringe, and learn the instrument.

    It needs a running daemon, a bright lamp, and the fringe within five wavelengths of the line. It learns the true
    wavelengths and the modulator's true motion. The line returns to its start, and the loop is left open.
    """
    from tracker.calibration import plots, sweep_report
    from tracker.calibration.sweep import learn
    from tracker.calibration.sweep_data import gather
    from tracker.calibration.sweep_fit import ROUNDS
    from tracker.calibration.sweep_timing import find_timing
    from tracker.optics.measured import save_sweep
    from tracker.recording.entries import swept_strokes
    from tracker.recording.reader import Recording
    from tracker.service.sweeping import run_sweep

    refuse_existing(output)
    plots.check(plot)
    settings = load(config, skip=("instrument.calibration",))
    unwind_on_signal()  # so that the line is sent home
    if file:
        recording = Recording(file)
        settings, origin = settings if config else recording.settings, origin_of(file)
        data = gather(swept_strokes(recording, settings.config.shape), settings)
        timing = find_timing(data)
    else:
        origin = {"endpoint": settings.config.endpoints.frames}
        with progress_bar("Sweeping", strokes) as bar:
            data, timing = run_sweep(settings, client_keys(settings, None, None), strokes, timeout, bar.reach)
    with progress_bar("Fitting", ROUNDS * len(settings.config.pairs)) as bar:
        results = learn(data, timing, settings, bar.advance)
    scale = "metrology" if timing.follows else "setpoints"
    source = {**origin, "strokes": len(data.times), "scale": scale, "modulation": settings.config.modulation.kind}
    save_sweep(output, [learned.channels for learned in results], source)
    for name, learned in zip(settings.config.baseline_names, results, strict=True):
        print_table([name, "configured", "found"], sweep_report.differences(learned, settings.config))
        warn(f"{name}: " * bool(name) + doubt for doubt in sweep_report.fit_doubts(learned, timing, settings.config))
    print(f"From {len(data.times)} strokes, scaled by the {scale}. Wrote {output}: name it as instrument.calibration.")
    warn(sweep_report.line_advice(timing, settings.config))
    if plot:
        plots.plot_sweep(plot, data, timing, results)

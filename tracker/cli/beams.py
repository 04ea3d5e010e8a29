"""`fringe-tracker calibrate beams`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracker import limits
from tracker.cli.common import ConfigOption, OutputOption, TimeoutOption, origin_of, print_table, progress_bar, warn
from tracker.config.settings import Settings, load
from tracker.errors import InputError
from tracker.files.disk import read_bytes, refuse_existing

if TYPE_CHECKING:
    from tracker.calibration.beams import Beam, BeamMeter
    from tracker.protocol.strokes import Stroke

_ROUGH_SHARES = 0.005  # rms: beyond it, unequal beams can still move the delay by a few tenths of a nanometre


def beams(
    output: OutputOption,
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Counts with one beam lit, for each telescope in order. Without them, the live camera's."),
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(help="The sweep's file. By default it is instrument.calibration.")
    ] = None,
    config: ConfigOption = None,
    strokes: Annotated[int, typer.Option(help="How many live strokes to take of each beam.", min=64)] = 2000,
    timeout: TimeoutOption = 5.0,
) -> None:
    """Measure each telescope's beam alone, after a sweep.

    It asks you to open one shutter at a time. The tracker can then tell how bright each beam is, so that unequal beams
    no longer lower the visibility or shift the delay.
    """
    from tracker.calibration.beams import BeamMeter, beam_names
    from tracker.optics.measured import save_beams
    from tracker.optics.model import build_models

    refuse_existing(output)
    settings = load(config, skip=("instrument.calibration",) if calibration else ())
    if calibration:
        settings = _calibrated(settings, calibration)
    elif not settings.config.instrument.calibration:
        raise InputError("the beams are added to a sweep: run `calibrate sweep`, and give its file as --calibration")
    names, meter = beam_names(settings.config), BeamMeter(settings)
    if files and len(files) != len(names):
        raise InputError(f"give one file for each of {', '.join(names)}, in that order, and not {len(files)} files")
    taken = [
        _stored_beam(meter, t, files[t], settings) if files else _live_beam(meter, t, settings, strokes, timeout)
        for t in range(len(names))
    ]
    measured, origins = map(list, zip(*taken, strict=True))
    shares, error = meter.shares(measured)
    save_beams(output, settings, shares, {"beams": origins})

    def described(own: Any) -> str:
        by_bin = own.mean(axis=0)
        return f"{by_bin.mean():.1%} ({by_bin.min():.1%} to {by_bin.max():.1%})"

    print_table(
        ["baseline", "first beam", "second beam"],
        (
            [name, *(described(own[..., t]) for t in pair)]
            for name, pair, own in zip(settings.config.baseline_names, settings.config.pairs, shares, strict=True)
        ),
        "Share of the light, and its range over the bins",
    )
    print(f"Wrote {output}: name it as instrument.calibration. Open all the shutters again.")
    if error > _ROUGH_SHARES:
        warn([f"the shares are good to only {error:.1%}: take more strokes, or use a brighter lamp"])
    if not build_models(_calibrated(settings, output))[0].photometry.free.any():
        warn(
            [
                "this combiner's counts cannot tell unequal beams from a weaker or shifted fringe. "
                "The file works as the sweep did, and V² stays that of the beams as they are"
            ]
        )


def _calibrated(settings: Settings, path: Path) -> Settings:
    return settings.with_file("instrument", "calibration", str(path), read_bytes(path, limits.CALIBRATION_BYTES))


def _stored_beam(meter: "BeamMeter", telescope: int, file: Path, settings: Settings) -> tuple["Beam", dict[str, Any]]:
    from tracker.recording.stored import StoredStrokes

    stored = StoredStrokes(file, settings)
    with progress_bar("Reading", 1.0) as bar:
        stored.on_progress = bar.reach
        beam = meter.measure(telescope, stored, str(file))
    warn(stored.notes())
    return beam, origin_of(file) | {"strokes": beam.strokes}


def _live_beam(
    meter: "BeamMeter", telescope: int, settings: Settings, strokes: int, timeout_s: float
) -> tuple["Beam", dict[str, Any]]:
    """A wrong shutter costs only this beam, which is asked for again."""
    from tracker.calibration.beams import beam_names
    from tracker.service.listen import Listener

    def fresh() -> Iterator["Stroke"]:
        with Listener(settings) as listener, progress_bar("Measuring", strokes) as bar:
            for _ in range(strokes):
                yield listener.next(timeout_s)
                bar.advance()

    name = beam_names(settings.config)[telescope]
    while True:
        print(f"Open the shutter of {name}, close the others, and press Enter.", flush=True)
        if not sys.stdin.readline():
            raise InputError(f"the input ended before {name} was measured: send a line for each beam, or give files")
        try:
            beam = meter.measure(telescope, fresh(), "the camera")
        except InputError as error:
            warn([str(error)])
        else:
            return beam, {"endpoint": settings.config.endpoints.frames, "strokes": beam.strokes}

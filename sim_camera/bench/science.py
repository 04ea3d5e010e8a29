"""Unequal beams, and whole nights that outside programs check and fit."""

import contextlib
import importlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sim_camera.bench.lamp import calibrate_on_lamp
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.observing import observe
from sim_camera.bench.report import Row
from sim_camera.bench.sweep import STATIC
from sim_camera.processes import Sections
from sim_camera.scene import DRIFT, load_named, scene_of
from tracker.averaging.average import band_means
from tracker.cli.export import export

_NO_FAULT = re.compile(r"Verification reported|HDU \d+:|Note: astropy|Column (TARGET|SPECTYP): type must be 32A but")
_NIGHT = load_named(Path("night"))
_FOUR: Sections = STATIC | {"array": {"telescopes": list("ABCD")}, "average": {"strokes": 250}}
_BEAMS, _STROKES, _SETTLING_WINDOWS = [1.0, 0.5, 0.8, 0.25], 30_000, 4


class Fitted(NamedTuple):
    value: float
    error: float
    truth: float


def verify(path: Path) -> None:
    """Raises ValueError if pyoifits finds fault with the file.

    It wants 32 characters in two columns for which JMMC's oitools allows only 16. No file can please both.
    """
    with importlib.import_module("pyoifits").open(path) as opened, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        opened.verify("warn")
    faults = [str(it.message).strip() for it in said if not _NO_FAULT.match(str(it.message).strip())]
    if faults:
        raise ValueError(f"pyoifits finds fault with {path}: {faults}")


def fitted(path: Path) -> dict[str, Fitted]:
    """The shipped night's disc and binary, by PMOIRED. Raises if pyoifits does not verify the file."""
    os.environ["MPLBACKEND"] = "agg"
    pmoired = importlib.import_module("pmoired")
    verify(path)
    stars = {slew.target.name: slew.star for slew in scene_of(_NIGHT).slews if slew.target}

    def fit(star: str, data: list[str], truths: dict[str, float], guess: dict[str, float]) -> dict[str, Fitted]:
        with contextlib.redirect_stdout(io.StringIO()):
            oi = pmoired.OI(str(path), targname=star, verbose=False)
            oi.setupFit({"obs": data})
            oi.doFit({key: 0.93 * truth for key, truth in truths.items()} | guess, fitOnly=list(truths), verbose=0)
        return {key: Fitted(oi.bestfit["best"][key], oi.bestfit["uncer"][key], own) for key, own in truths.items()}

    place = dict(zip(("b,x", "b,y"), stars["Binary"].companion_mas, strict=True))
    points = {"a,ud": 0.0, "a,f": 1.0, "b,ud": 0.0}
    binary = fit("Binary", ["V2", "T3PHI"], place | {"b,f": stars["Binary"].companion}, points)
    disc = fit("Disc", ["V2"], {"ud": stars["Disc"].diameter_mas}, {})
    return {
        "the disc's diameter, mas": disc["ud"],
        "the companion, mas east": binary["b,x"],
        "north": binary["b,y"],
        "its flux": binary["b,f"],
    }


def rows(nights: int, seed: int) -> Iterator[Row]:
    yield from _unequal_beams(seed)
    results = []
    for night in range(nights):
        with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()):
            folder, scene = Path(name, "night"), scene_of(_NIGHT).model_copy(update={"seed": seed + night})
            observe(_NIGHT, scene, folder, 1.0, lambda _done: None)
            with contextlib.redirect_stdout(io.StringIO()):
                export([folder], folder / "night.oifits", calibrated=True, average=True)
            results.append(fitted(folder / "night.oifits"))
    for key in results[0]:
        value, error, truth = np.transpose([result[key] for result in results])
        pull = rms((value - truth) / error)
        measured = f"{value.mean():.4f} for {truth[0]:g}; errs by {rms(value - truth):.4f}, or {pull:.2f} × its error"
        yield Row(f"PMOIRED on {nights} nights: {key}", measured, "< 2 ×", pull < 2)


def _unequal_beams(seed: int) -> Iterator[Row]:
    scene = scene_of(_NIGHT)
    usual: dict[str, Any] = {"flaws": scene.flaws, "flux_e": 1000.0, "modes": DRIFT, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        calibrate_on_lamp(Bench(_FOUR).settings, scene, Path(folder))
        for file in ("sweep", "beams"):
            bench = Bench(_FOUR, {"instrument": {"calibration": f"{folder}/{file}.npz"}})
            equal = _means(bench, usual)
            for name, changes in (("beams of 1 to 4", {}), ("the same in full speckle", {"speckle": 1.0})):
                v2, delay_nm, flagged = _means(bench, usual | changes | {"beams": _BEAMS})
                moved, moved_nm = np.abs(v2 / equal[0] - 1).max(), np.abs(delay_nm - equal[1]).max()
                measured = (
                    f"V² moves by {moved:.1%}, and the delay by {moved_nm:.2f} nm; {flagged:.1%} of windows flagged"
                )
                target = ("< 2%; < 1 nm", moved < 0.02 and moved_nm < 1) if file == "beams" else ()
                yield Row(f"with {file}.npz, {name}", measured, *target)


def _means(bench: Bench, scene: dict[str, Any]) -> tuple[Any, Any, float]:
    """Each baseline's V² and error of the delay, the latter over whole windows; and the share that is flagged."""
    run, config = bench.run(_STROKES, **scene), bench.settings.config
    (first, second), window = np.transpose(config.pairs), config.average.strokes
    paths_nm = run.external_nm.reshape(-1, window, config.telescope_count).mean(axis=1)[_SETTLING_WINDOWS:]
    averages = run.averages()[_SETTLING_WINDOWS * len(first) :]
    v2, delay_nm, strokes, flagged = np.array(
        [(band_means(each)[1], each["delay_nm"], each["strokes"], bool(each["flags"])) for each in averages], float
    ).T.reshape(4, -1, len(first))
    errors_nm = np.where(strokes == window, delay_nm - paths_nm[:, second] + paths_nm[:, first], np.nan)
    return np.nanmean(v2, axis=0), np.nanmean(errors_nm, axis=0), float(flagged.mean())

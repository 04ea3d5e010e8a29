"""Whether the strokes show a fringe, as the tracker would see it with its loop open."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tracker.averaging.average import band_means
from tracker.checkup.finding import Finding
from tracker.checkup.sample import Sample
from tracker.config.settings import Settings
from tracker.optics.model import Model
from tracker.recording.reduction import reduce_strokes

_WINDOW_STROKES = 250  # few enough that an open loop's drift does not blur the fringe
WEAK = 0.2  # a visibility: the sidelobes of a packet that is out of reach have less


def fringes(settings: Settings, models: Sequence[Model], sample: Sample) -> list[Finding]:
    """One for each baseline. Its `opd_nm` is None if there is no fringe."""
    config = settings.config
    windows = config.average.model_copy(update={"strokes": _WINDOW_STROKES})
    short = replace(settings, config=config.model_copy(update={"average": windows}))
    averages = [each for each in reduce_strokes(short, models, sample.strokes) if each["type"] == "average"]
    return [
        _describe(settings, model, name, [each for each in averages if "-".join(each.get("baseline", ())) == name])
        for name, model in zip(config.baseline_names, models, strict=True)
    ]


def _describe(settings: Settings, model: Model, name: str, averages: list[dict[str, Any]]) -> Finding:
    topic, seen = f"fringe {name}".strip(), [average for average in averages if average["opd_nm"] is not None]
    if not seen:
        reach = f" within ±{model.templates.reach_nm:.0f} nm of zero OPD" * model.finds_central_fringe
        return Finding(topic, f"There is no fringe{reach}.", None, {"opd_nm": None, "visibility": 0.0})
    last = max(reversed(seen), key=lambda average: int(average["strokes"]))
    visibility = math.sqrt(max(band_means(last)[1] or 0.0, 0.0))
    text = f"There is a fringe at an OPD of {last['opd_nm']:.0f} nm, with a visibility of {visibility:.2f}."
    text += f" It shows in only {len(seen)} of {len(averages)} windows." * (2 * len(seen) <= len(averages))
    remedy = None
    if visibility < WEAK:
        text += " So weak a fringe may be only the flank of a distant one."
    elif "sample_order" in last["flags"]:
        remedy = f"{last['advice']}."
    elif "misfit" in last["flags"] and settings.config.instrument.calibration:
        text, remedy = f"{text} It does not fit the calibration.", "Run `calibrate sweep` again."
    elif "misfit" in last["flags"]:
        text += " It does not quite fit the configured instrument, which is usual before a sweep."
    return Finding(topic, text, remedy, {"opd_nm": last["opd_nm"], "visibility": visibility})

"""The check's findings in order, causes first, and what to do next."""

from collections.abc import Iterator, Sequence

from tracker.checkup import detector, link
from tracker.checkup.finding import Finding
from tracker.checkup.fringe import WEAK, fringes
from tracker.checkup.sample import Sample, listen
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.model import Model, build_models


def check(settings: Settings, seconds: float, timeout_s: float) -> Iterator[Finding]:
    models = build_models(settings)
    if doubts := dict.fromkeys(doubt for model in models for doubt in model.doubts):
        text = " ".join(f"{doubt}." for doubt in doubts)
        yield Finding("configuration", text, f"Correct {settings.origin}, unless you mean it.")
    else:
        yield Finding("configuration", f"It is valid, and {settings.config.describe_shape()} can measure a phase.")
    try:
        sample = listen(settings, seconds, timeout_s)
    except InputError as error:
        remedy = "Start the camera, and make its adapter agree with endpoints.frames and the configured shape."
        yield Finding("shape", f"There was {error}".rstrip(".") + "." * (not str(error).endswith("?")), remedy)
    else:
        yield from judge(settings, models, sample)


def judge(settings: Settings, models: Sequence[Model], sample: Sample) -> Iterator[Finding]:
    yield from (link.shape(settings.config, sample), link.rate(settings.config, sample), detector.saturation(sample))
    if levels := detector.measure_levels(settings, sample):
        yield from (part(settings, levels) for part in (detector.bias, detector.noise, detector.light))
    else:
        yield from (Finding(topic, "Too few sound strokes came to tell.") for topic in ("bias", "noise", "light"))
    yield from fringes(settings, models, sample)
    yield link.metrology(settings.config, sample)


def next_step(settings: Settings, findings: Sequence[Finding]) -> str:
    """The first remedy, since later faults may only follow from the first; or else the next stage of setting up."""
    if remedy := next((finding.remedy for finding in findings if finding.remedy), None):
        return f"{remedy} Then check again."
    config, values = settings.config, [finding.values or {} for finding in findings]
    if not any(own.get("flux_e") for own in values):
        dark = "Run `calibrate dark` now, and name its file as detector.dark. Then open"
        return f"{'Open' if config.detector.dark else dark} the shutter, and check again."
    if not config.detector.dark:
        return "Close the shutter, run `calibrate dark`, and name its file as detector.dark."
    if any((own["visibility"] or 0.0) < WEAK for own in values if "visibility" in own):
        return (
            "Start the daemon with `run`, and close the loop with `ctl close`. "
            f"It then searches ±{config.search.range_nm:g} nm. If it finds nothing, check both beams and the modulator."
        )
    if not config.instrument.calibration:
        return "Start the daemon with `run`, run `calibrate sweep`, and name its file as instrument.calibration."
    return "Start the daemon with `run`, and close the loop."

"""The parts of docs/ that are made from the code. Run this file to rewrite them."""

import json
import re
from pathlib import Path

from pydantic import BaseModel

from sim_camera.faults import KINDS, Fault
from sim_camera.flaws import Flaws
from sim_camera.scene import Image, Scene, Slew, Star, Telescope
from terms import linked
from tracker.acquisition.states import NAMES, TRANSITIONS
from tracker.acquisition.symptoms import SYMPTOMS
from tracker.config.schema import Config, Curve
from tracker.devices import cameras, stages
from tracker.devices.kinds import kinds
from tracker.service.metrics import Metrics
from tracker.service.status import Status

DOCS = Path(__file__).parents[2] / "docs"
PAGES = [DOCS.parent / "README.md", DOCS.parent / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
_BLOCK = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.S)


_FAR = 1e6  # a bound beyond this only catches slips of the finger, and the error names it
_NOUNS = {
    "number": "number",
    "integer": "whole number",
    "string": "text",
    "boolean": "true or false",
    "object": "table",
}

REASONS = {
    "opened": "The loop was opened",
    "closed": "The loop was closed",
    "search_commanded": "A new search was asked for",
    "sweep_began": "A sweep has taken over the lines",
    "sweep_ended": "The sweep is over, and the lines are back",
    "fringe_found": "The search has seen what may be the fringe",
    "fringe_rejected": "It was not the central fringe, or did not answer the line",
    "fringe_proven": "It is the central fringe",
    "fringe_slipped": "Another fringe now seems to be the central one",
    "fringe_recentred": "The line has [moved by a whole fringe](../explanation/stars.md#air), and the lock goes on",
    "line_not_following": "The line has stayed over half a wavelength from the fringe",
    "loop_unstable": "The loop has begun to oscillate",
    "fringe_not_answering": "The fringe no longer moves with the line",
    "fringe_lost": "There is light, but the fringe has gone",
    "light_lost": "The light has gone",
    "light_back": "The light is back",
    "light_back_in_lock": "The light is back so soon that the fringe should still be in place",
    "strokes_interrupted": "Many strokes were lost, or the camera has restarted",
    "cut_off": "Another telescope's loss has taken this one out of lock",
}


def in_words(schema, plural=False):
    """What a key takes, as a person would say it."""
    if "anyOf" in schema:
        options = [option for option in schema["anyOf"] if option.get("type") != "null"]
        if len(options) == 2 and options[1].get("items") == options[0]:
            return f"{in_words(options[0])}, or a list of them"
        return ", or ".join(in_words(option, plural) for option in options)
    if "enum" in schema:
        if len(schema["enum"]) > 8:
            return "one of those below"
        *others, last = (f"`{json.dumps(value)}`" for value in schema["enum"])
        return f"{', '.join(others)} or {last}"
    if "$ref" in schema:
        return ("curve" if schema["$ref"].endswith("/Curve") else "table") + "s" * plural
    if schema["type"] == "array":
        size = schema.get("minItems") if schema.get("minItems") == schema.get("maxItems") else None
        start = f"{'lists of ' * plural}{size}" if size else f"list{'s' * plural} of"
        return f"{start} {in_words(schema['items'], True)}"
    noun = _NOUNS[schema["type"]] + "s" * (plural and schema["type"] != "boolean")
    low, high = (schema.get(name, schema.get(f"exclusive{name.title()}")) for name in ("minimum", "maximum"))
    low, high = (None if bound is None or abs(bound) >= _FAR else bound for bound in (low, high))
    if low is not None and (0 < low <= 1 / _FAR or "exclusiveMinimum" in schema):
        noun, low = f"positive {noun}", None
    top = high is not None and f"{'under ' * ('exclusiveMaximum' in schema)}{high:,g}"
    if low is None:
        return f"{noun}, {'up to ' * ('maximum' in schema)}{top}" if top else noun
    return f"{noun}, {low:,g} to {top}" if top else f"{noun}, {low:,g} or more"


def keys(model, known=None):
    """Without those that the `known` model has too."""
    schema, rows = (
        model.model_json_schema()["properties"],
        ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|"],
    )
    for name, field in model.model_fields.items():
        if known and name in known.model_fields and known.model_fields[name].description == field.description:
            continue
        default = (
            ""
            if field.is_required() or field.default is None or isinstance(field.default, BaseModel)
            else f"`{json.dumps(field.default)}`"
        )
        rows.append(f"| `{name}` | {default} | {in_words(schema[name])} | {field.description} |")
    return "\n".join(rows)


def sections():
    models = {
        name: field.annotation for name, field in Config.model_fields.items() if isinstance(field.default, BaseModel)
    }
    return "\n\n".join(f"### `[{name}]`\n\n{keys(model)}" for name, model in models.items())


def devices(package, common):
    parts = [keys(common)]
    for name, module in kinds(package).items():
        parts += [f'With `kind = "{name}"`: {module.__doc__}', keys(module.Keys, common)]
    return "\n\n".join(parts)


def metrics():
    status, array = Status(Config()), Status(Config(array={"telescopes": ["A", "B"]}))
    status.last_averages = [{"flux_e": [1.0], "v2": [1.0], "phase_rad": [0.0]}]
    one = {"state": "open", "setpoint_nm": 0.0, "measured_delay_strokes": None, "line_error_nm": None, "warnings": []}
    array._loop["telescopes"] = {"A": one}
    array.last_closure = {"triangles": ["ABC"], "flags": [[]], "phase_rad": [[0.0]], "phase_sigma_rad": [[1.0]]}
    families = {family.name: family for source in (status, array) for family in Metrics(source).collect()}
    rows = ["| Metric | Type | Other label | Meaning |", "|---|---|---|---|"]
    for family in families.values():
        label = "".join(f"`{name}`" for name in family.samples[0].labels if name not in ("baseline", "le"))
        name = family.name + "_total" * (family.type == "counter")
        rows.append(f"| `{name}` | {family.type} | {label} | {family.documentation.rstrip('.')} |")
    return "\n".join(rows)


def table(headings, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [headings, ["---"] * len(headings), *rows])


def regenerated(page):
    makers = {
        "sections": sections,
        "curve": lambda: keys(Curve),
        "scene": lambda: keys(Scene),
        **{part.__name__.lower(): lambda part=part: keys(part) for part in (Flaws, Telescope, Star, Slew, Image)},
        "camera": lambda: devices(cameras, cameras.CameraKeys),
        "drive": lambda: devices(stages, stages.StageKeys),
        "metrics": metrics,
        "fault": lambda: keys(Fault),
        "faults": lambda: table(
            ["`kind`", "Usual `size`", "Fault"], ([f"`{k}`", s or "", text] for k, (s, text) in KINDS.items())
        ),
        "warnings": lambda: table(
            ["Warning", "Likely cause", "Remedy", "Flags averages"],
            ([f"`{k}`", c, r, "Yes" if d else "No"] for k, (c, r, d) in SYMPTOMS.items()),
        ),
        "changes": lambda: table(
            ["`reason`", "From", "To", "What happened"],
            (
                [f"`{reason}`", ", ".join(f"`{NAMES[s]}`" for s in sources), f"`{NAMES[target]}`", REASONS[reason]]
                for reason, (sources, target) in TRANSITIONS.items()
            ),
        ),
    }
    text = _BLOCK.sub(lambda block: f"{block[1]}\n{makers[block[2]]()}\n\n{block[3]}", page.read_text())
    return linked(text, page)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(regenerated(page))

"""The parts of docs/ that are made from the code. Run this file to rewrite them."""

import json
import re
from pathlib import Path

from pydantic import BaseModel

from sim_camera.scene import Scene
from tracker.acquisition.states import diagram
from tracker.config.schema import Config, Curve
from tracker.config.validation import allowed
from tracker.service.metrics import Metrics
from tracker.service.status import Status

DOCS = Path(__file__).parents[1] / "docs"
_BLOCK = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.S)


def keys(model):
    schema, rows = (
        model.model_json_schema()["properties"],
        ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|"],
    )
    for name, field in model.model_fields.items():
        default = "" if field.is_required() or field.default is None else f"`{json.dumps(field.default)}`"
        rows.append(f"| `{name}` | {default} | {allowed(schema[name])} | {field.description} |")
    return "\n".join(rows)


def sections():
    models = {
        name: field.annotation for name, field in Config.model_fields.items() if isinstance(field.default, BaseModel)
    }
    return "\n\n".join(f"### [{name}]\n\n{keys(model)}" for name, model in models.items())


def metrics():
    status = Status(Config())
    status.average = {"flux_e": [1.0], "v2": [1.0], "phase_rad": [0.0]}
    rows = ["| Metric | Type | Other label | Meaning |", "|---|---|---|---|"]
    for family in Metrics(status).collect():
        label = "".join(f"`{name}`" for name in family.samples[0].labels if name not in ("baseline", "le"))
        name = family.name + "_total" * (family.type == "counter")
        rows.append(f"| `{name}` | {family.type} | {label} | {family.documentation.rstrip('.')} |")
    return "\n".join(rows)


def regenerated(text):
    makers = {
        "sections": sections,
        "curve": lambda: keys(Curve),
        "scene": lambda: keys(Scene),
        "metrics": metrics,
        "states": lambda: f"```mermaid\n{diagram()}\n```",
    }
    return _BLOCK.sub(lambda block: f"{block[1]}{makers[block[2]]()}\n{block[3]}", text)


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(regenerated(page.read_text()))

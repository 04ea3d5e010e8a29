"""Turns a Pydantic failure into one message that names the key and what is allowed."""

import difflib
import reprlib
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from tracker.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
Schema = dict[str, Any]

_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_KINDS = {"number": "a number", "integer": "an integer", "string": "text", "boolean": "true or false"}


def validate(model: type[Model], data: Any, where: str, prefix: str = "") -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
    root = model.model_json_schema()
    schema, path = root, [prefix] if prefix else []
    for part in error["loc"]:
        known = _keys(schema, root)
        if part in known:
            schema = known[str(part)]
            path.append(str(part))
    name = ".".join(path)
    if error["type"] == "extra_forbidden":
        unknown, known = str(error["loc"][-1])[:80], _keys(schema, root)
        near = difflib.get_close_matches(unknown, known, 1)
        hint = f" Did you mean {near[0]}?" if near else ""
        problem = f"unknown key {'.'.join([*path, unknown])!r}.{hint} Allowed: {', '.join(known) or 'none'}"
    elif error["type"] == "value_error":
        problem = f"{name}: " * bool(name) + str(error["ctx"]["error"])
    elif error["type"] == "missing":
        problem = f"{name} is required, and must be {allowed(schema)}"
    else:
        problem = f"{name or 'it'} must be {allowed(schema)}, not {reprlib.repr(error['input'])}"
        if name.endswith("_nm") and error["type"] == "greater_than_equal" and error["input"] > 0:
            problem += ". If that is in µm, multiply it by 1000"
    raise InputError(f"{where}: {problem}")


def _keys(schema: Schema, root: Schema) -> dict[str, Schema]:
    if "$ref" in schema:
        return _keys(root["$defs"][schema["$ref"].rpartition("/")[2]], root)
    for inner in [*schema.get("anyOf", []), schema.get("items")]:
        if inner and (found := _keys(inner, root)):
            return found
    return dict(schema.get("properties", {}))


def allowed(schema: Schema) -> str:
    """A JSON schema in words."""
    if "anyOf" in schema:
        return ", or ".join(allowed(option) for option in schema["anyOf"] if option.get("type") != "null")
    if "enum" in schema:
        return " or ".join(f'"{value}"' for value in schema["enum"])
    if schema.get("$ref", "").endswith("/Curve"):
        return "a file name or a curve table"
    if schema.get("type") == "array":
        least, most = schema.get("minItems", 0), schema.get("maxItems")
        size = f" of {most}" if least == most else f" of {least} to {most}" if most else ""
        return f"a list{size}, each {allowed(schema['items'])}"
    bounds = " and ".join(f"{sign} {schema[name]:g}" for name, sign in _BOUNDS.items() if name in schema)
    if "maxLength" in schema:
        bounds = f"of {schema.get('minLength', 0)} to {schema['maxLength']} characters"
    return f"{_KINDS.get(schema.get('type', ''), 'a table')} {bounds}".strip()

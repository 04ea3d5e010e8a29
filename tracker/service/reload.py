"""New settings from a command: checked in full before the loop sees them."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from tracker import limits
from tracker.config.schema import Config
from tracker.config.settings import Settings, load
from tracker.config.validation import validate
from tracker.errors import InputError
from tracker.files.disk import read_bytes
from tracker.optics.measured import is_dark

_SETTABLE = ("kind", "gain", "delay_strokes", "limit_nm", "max_step_nm", "forecast_strokes")
_LIMITS = ("limit_nm", "max_step_nm")
_FIXED_SECTIONS = ("array", "endpoints", "access", "realtime", "service", "feedforward")
# They need a restart, or name where files go, so no command changes them.
FIXED_KEYS = [(section, key) for section in _FIXED_SECTIONS for key, _ in getattr(Config(), section)]
FIXED_KEYS += [("recording", "folder"), ("control", "state_file")]


def with_control(settings: Settings, control: dict[str, Any], own: Config) -> Settings:
    """`own` is the configuration in the daemon's file."""
    if not control or not set(control) <= set(_SETTABLE):
        raise InputError(f"set: the keys of control that can be set are {', '.join(_SETTABLE)}")
    config = _changed(settings.config, "control", control, "set")
    _refuse_wider(config, own, "set")
    return replace(settings, config=config)


def with_target(settings: Settings, target: dict[str, Any]) -> Settings:
    return replace(
        settings, config=_changed(settings.config, "target", target, "target"), pointing=settings.pointing + 1
    )


def with_calibration(settings: Settings, name: str) -> Settings:
    data = _read_permitted(settings, settings.path(name), limits.CALIBRATION_BYTES)
    section, key = ("detector", "dark") if is_dark(data) else ("instrument", "calibration")
    return settings.with_file(section, key, name, data)


def read_config(settings: Settings, name: str) -> Settings:
    return load(settings.path(name), lambda path, most: _read_permitted(settings, path, most))


def with_config(settings: Settings, loaded: Settings, own: Config) -> Settings:
    """The fixed keys must be left out or unchanged. `own` is the configuration in the daemon's file."""
    name = loaded.origin
    old, new = settings.config, loaded.config
    updates: dict[str, dict[str, Any]] = {}
    for section, key in FIXED_KEYS:
        value, part = getattr(getattr(old, section), key), getattr(new, section)
        if key in part.model_fields_set and getattr(part, key) != value:
            raise InputError(f"{name}: {section}.{key} differs from the running one, and needs a restart")
        updates.setdefault(section, {})[key] = value
    for key in set(_LIMITS) - new.control.model_fields_set:
        updates["control"][key] = min(getattr(new.control, key), getattr(own.control, key))
    kept = {section: getattr(new, section).model_copy(update=values) for section, values in updates.items()}
    # A file that names no star says nothing of where the telescopes point.
    config = new.model_copy(update=kept | ({} if "target" in new.model_fields_set else {"target": old.target}))
    validate(Config, config.model_dump(), name)  # the kept keys must fit the new ones
    _refuse_wider(config, own, name)
    elsewhere = {file: str(loaded.path(file)) for file in loaded.files if loaded.path(file) != settings.path(file)}
    return Settings(config, loaded.files, name, settings.folder, pointing=settings.pointing, elsewhere=elsewhere)


def _refuse_wider(config: Config, own: Config, where: str) -> None:
    for key in _LIMITS:
        if getattr(config.control, key) > (most := getattr(own.control, key)):
            raise InputError(
                f"{where}: control.{key} may be at most {most:.12g}, as in the daemon's own configuration. "
                "A command can only narrow a limit: to widen it, edit that file"
            )


def _changed(config: Config, section: str, values: dict[str, Any], where: str) -> Config:
    data = config.model_dump()
    return validate(Config, {**data, section: {**data[section], **values}}, where)


def _read_permitted(settings: Settings, path: Path, most: int) -> bytes:
    """Links are followed first, so that none can lead out of the permitted folders."""
    folders = [os.path.realpath(settings.path(folder)) for folder in settings.config.access.folders]
    real = None if "\0" in str(path) else Path(os.path.realpath(path))
    if real is None or not any(real.is_relative_to(folder) for folder in folders):
        raise InputError(
            f"{str(path)!r} is not under access.folders ({', '.join(folders) or 'none are configured'}). "
            "A command may load files only from there: move the file, or add its folder and restart the daemon"
        )
    return read_bytes(real, most)

"""A configuration together with the contents of the files that it names."""

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tracker import limits
from tracker.config.schema import Config, Detector, Instrument, Source
from tracker.config.validation import validate
from tracker.errors import InputError
from tracker.files.disk import read_bytes
from tracker.files.text import decode
from tracker.logs import log

Reader = Callable[[Path, int], bytes]
# The sections that describe the optics, each with its keys but those that name a file.
OPTICS: dict[str, Any] = {
    "array": True,
    "instrument": set(Instrument.model_fields) - {"calibration", "throughput"},
    "modulation": True,
    "source": set(Source.model_fields) - {"spectrum"},
    "detector": set(Detector.model_fields) - {"dark", "pixel_map"},
}


@dataclass(frozen=True)
class Settings:
    """All that the core needs, so that a recording can carry it."""

    config: Config = field(default_factory=Config)
    files: dict[str, bytes] = field(default_factory=dict)
    origin: str = "the configuration"
    folder: Path = Path()
    recorded: bool = False  # a daemon has run with it, so what it left open was taken as the default
    pointing: int = 0  # how often the daemon has been given a new target
    elsewhere: dict[str, str] = field(default_factory=dict)  # the paths of files that another configuration named

    def path(self, name: str) -> Path:
        return resolve(self.folder, name)

    def with_file(self, section: str, key: str, name: str, data: bytes) -> "Settings":
        """With this file in place of the one that the key names."""
        values = self.config.model_dump()
        replaced, values[section][key] = values[section][key], name
        files = {other: content for other, content in self.files.items() if other != replaced} | {name: data}
        config = validate(Config, values | {"simulator": self.config.simulator}, name)
        elsewhere = {other: path for other, path in self.elsewhere.items() if other not in (name, replaced)}
        return replace(self, config=config, files=files, elsewhere=elsewhere)

    def same_optics(self, other: "Settings") -> bool:
        """A file counts by its content, whatever its name."""
        return self._optics() == other._optics()

    def _optics(self) -> tuple[dict[str, Any], list[tuple[str, bytes | None]]]:
        curves = [*self.config.instrument.throughput, self.config.source.spectrum]
        values = self.config.model_dump(include=OPTICS)
        values["curves"] = [curve and curve.model_dump(exclude={"file"}) for curve in curves]
        return values, [(key, self.files.get(name)) for key, name, _ in _named(self.config)]

    def same_pointing(self, other: "Settings") -> bool:
        """The same star counts as a new one when it is named again."""
        return self.pointing == other.pointing and self.config.target == other.config.target

    def pack(self) -> dict[str, Any]:
        return {"config": self.config.model_dump(exclude_none=True), "files": self.files, "pointing": self.pointing}

    @classmethod
    def unpack(cls, packed: dict[str, Any], origin: str) -> "Settings":
        config, files = validate(Config, packed.get("config"), origin), packed.get("files")
        if not isinstance(files, dict) or not all(isinstance(files.get(n), bytes) for _, n, _ in _named(config)):
            raise InputError(f"{origin}: a file that its configuration names is missing from it")
        if type(pointing := packed.get("pointing", 0)) is not int:
            raise InputError(f"{origin}: its count of pointings is not a number")
        return cls(config, files, origin, recorded=True, pointing=pointing)


def load(path: Path | None, read: Reader = read_bytes, skip: tuple[str, ...] = ()) -> Settings:
    """Read a TOML file, or give the defaults for None. `skip` has keys whose files are not needed yet."""
    if path is None:
        return Settings()
    data = read_toml(path, read)
    for section, key in (name.split(".") for name in skip):
        if isinstance(data.get(section), dict):
            data[section].pop(key, None)
    return from_dict(data, str(path), path.absolute().parent, read)


def read_toml(path: Path, read: Reader = read_bytes) -> dict[str, Any]:
    data = read(path, limits.CONFIG_BYTES)
    text = decode(data, str(path))
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ". Write a Windows path in 'single quotes'" if "\\" in text else ""
        hint += ". Use straight quotes" if set(text) & set("“”‘’") else ""
        hint += ". It has a no-break space: retype it" if "\u00a0" in text else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    if b"\0" not in data and "\ufffd" in data.decode(errors="replace") and not str(values).isascii():
        log.warning("%s is not UTF-8, and was read as Windows-1252: if a name looks wrong, save it as UTF-8", path)
    return values


def from_dict(
    data: dict[str, Any], origin: str = "the configuration", folder: Path = Path(), read: Reader = read_bytes
) -> Settings:
    config = validate(Config, data, origin)
    files = {}
    for key, name, most in _named(config):
        try:
            files[name] = read(resolve(folder, name), most)
        except InputError as error:
            raise InputError(f"{origin}: {key}: {error}") from None
    for section, keys in (("endpoints", config.endpoints), ("feedforward", config.feedforward)):
        anchored = {
            name: f"{address[:6]}{folder.absolute() / address[6:]}"
            for name, address in keys
            if isinstance(address, str) and _is_relative(address, folder)
        }
        config = config.model_copy(update={section: keys.model_copy(update=anchored)}) if anchored else config
    return Settings(config, files, origin, folder)


def _is_relative(endpoint: str, folder: Path) -> bool:
    scheme, _, address = endpoint.partition("://")
    if scheme == "shm":  # a bare name is in the library's own folder
        return "/" in address or (address.endswith(".im.shm") and os.path.exists(folder / address))
    return scheme == "ipc" and address[0] not in "/@"


def resolve(folder: Path, name: str) -> Path:
    """A path relative to the configuration, which may have been written on Windows."""
    return folder / name.replace("\\", "/")


def _named(config: Config) -> list[tuple[str, str, int]]:
    """The key, name and size limit of each file that the model reads."""
    named = [("instrument.throughput", curve.file, limits.CURVE_BYTES) for curve in config.instrument.throughput]
    if config.source.spectrum:
        named.append(("source.spectrum", config.source.spectrum.file, limits.CURVE_BYTES))
    calibrations = {
        "instrument.calibration": config.instrument.calibration,
        "detector.dark": config.detector.dark,
        "detector.pixel_map": config.detector.pixel_map,
    }
    return named + [(key, name, limits.CALIBRATION_BYTES) for key, name in calibrations.items() if name]

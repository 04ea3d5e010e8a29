"""Finding a device's file by its `kind`, and keeping the device open."""

import importlib
import logging
import pkgutil
import threading
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

from tracker.config.settings import Settings
from tracker.config.validation import validate
from tracker.errors import InputError
from tracker.logs import Throttled, log

_RETRY_S = 0.5
_PATHS = ("_file", "_folder")  # keys with these endings are relative to the configuration


def kinds(package: ModuleType) -> dict[str, ModuleType]:
    """None of them imports its library until a device is opened."""
    names = sorted(found.name for found in pkgutil.iter_modules(package.__path__))
    return {name: importlib.import_module(f"{package.__name__}.{name}") for name in names}


def checked(package: ModuleType, values: dict[str, Any], settings: Settings, section: str) -> tuple[Any, Any]:
    """The keys, and the class that opens such a device."""
    known, kind = kinds(package), values.get("kind")
    if not isinstance(kind, str) or kind not in known:
        choices = " or ".join(f'"{name}"' for name in known)
        raise InputError(
            f"{settings.origin}: {section}.kind must be {choices}" + f", not {kind!r}" * (kind is not None)
        )
    keys = validate(known[kind].Keys, values, settings.origin, section)
    paths = {name: str(settings.path(value)) for name, value in keys if name.endswith(_PATHS) and value}
    return keys.model_copy(update=paths), known[kind].Device


class Unfit(InputError):
    """The device works and does not suit the configuration, so opening it again would not help."""


def keep_open(
    name: str,
    open_device: Callable[[], Any],
    use: Callable[[Any], None],
    stop: threading.Event,
    worked: Callable[[], bool],
) -> None:
    """Use a device until `stop`, and open it again whenever it fails. A failure before it has `worked` is an error."""
    complaints, failed = Throttled(period_s=60), False
    while not stop.is_set():
        try:
            device = open_device()
            try:
                if failed:
                    complaints.log(logging.INFO, "open", f"{name} is open again")
                use(device)
            finally:
                with suppress(Exception):
                    device.close()
        except Unfit:
            raise
        except Exception as error:  # drivers raise all kinds
            why = " ".join(str(error).split()) or type(error).__name__
            if not worked():
                raise InputError(f"{name}: {why}") from None
            log.debug("%s has failed", name, exc_info=True)
            complaints.log(logging.WARNING, why[:40], f"{name} has failed, and will be opened again: {why}")
            failed = True
            stop.wait(_RETRY_S)

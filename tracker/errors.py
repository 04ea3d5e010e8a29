"""The error that users see."""

import importlib
import shlex
import sys
from types import ModuleType

_PACKAGES = {"erfa": "astropy", "serial": "pyserial"}


class InputError(ValueError):
    """Something that the user can put right. Its text is the whole message."""


def need_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # By the library's own name, which works however this project was installed.
        package = _PACKAGES.get(name := module.split(".")[0], name)
        command = shlex.join([sys.executable, "-m", "pip", "install", package])
        raise InputError(f"this needs {package}, from the extra `{extra}`: run {command}") from error

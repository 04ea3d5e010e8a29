"""Compiled kernels on disk. Numba's own cache trusts its files, and must be able to write to them."""

import hashlib
import logging
import os
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from tracker.jit.internals import freeze, thaw
from tracker.logs import Throttled, log

_DIGEST_BYTES = 32
# Modules with no kernels of their own, whose constants or types are compiled into others.
_READ_BY_KERNELS = (
    "handles",
    "internals",
    "parts",
    "limits",
    "model",
    "samples",
    "states",
    "strokes",
    "system",
    "tables",
    "templates",
)
_warnings = Throttled(period_s=3600)
unsaved: list[str] = []  # why, for each kernel of this process that could not be saved
loop_runs = threading.Event()  # from then on, to load or compile a kernel would stall the delay lines


@cache
def layout_version() -> str:
    """A digest of the kernels' source."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or b"entry\n" in source or b"(Part)" in source or path.stem in _READ_BY_KERNELS:
            digest.update(source)
    return digest.hexdigest()[:16]


def library_versions() -> dict[str, str]:
    """Those that decide the last bits of a result."""
    return {module.__name__: module.__version__ for module in (np, numba, llvmlite)}


@cache
def _target() -> tuple[object, ...]:
    """All that machine code depends on, beside its source."""
    llvm, asked = llvmlite.binding, numba.config
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on some platforms
        features = llvm.get_host_cpu_features().flatten()
    cpu = llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    return *cpu, asked.CPU_NAME, asked.CPU_FEATURES, asked.ENABLE_AVX, library_versions(), sys.version


def cache_folders() -> list[Path]:
    """The first that can be written to takes new kernels. Each is named for their source, callees included."""
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fringe-tracker")
    named = os.environ.get("NUMBA_CACHE_DIR")
    if not named:
        return [own / layout_version()]
    read_only = os.path.exists(named) and not os.access(named, os.W_OK)
    return [folder / layout_version() for folder in (Path(named), *[own] * read_only)]


class KernelCache:
    """In place of a dispatcher's own. Each file holds a digest, and then one compiled signature."""

    cache_path = None

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file_name(self, signature: Any) -> str:
        key = str(signature), _target()
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"

    def load(self, signature: Any, context: Any) -> Any:
        if loop_runs.is_set():
            log.error("the loop had to wait for the kernel %s. That is a bug: please report it", self._name)
        for folder in cache_folders():
            path = folder / self._file_name(signature)
            try:
                content = memoryview(path.read_bytes())
            except OSError:
                continue
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return thaw(content[_DIGEST_BYTES:], context)
            log.warning("%s is damaged, so it is compiled again", path)
            with suppress(OSError):
                path.unlink()
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        return self.load(signature, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        content = freeze(result)
        for folder in cache_folders():
            path = folder / self._file_name(signature)
            fresh = folder / f"{path.name}.{os.getpid()}.new"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                fresh.write_bytes(hashlib.sha256(content).digest() + content)
                fresh.replace(path)
                return
            except OSError as error:
                why = f"cannot save the kernels in {folder}: {error.strerror}"
                with suppress(OSError):
                    fresh.unlink()
        unsaved.append(why)
        _warnings.log(logging.WARNING, "unsaved", f"{why}. They will be compiled again at the next start")

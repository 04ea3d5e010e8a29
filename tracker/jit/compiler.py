"""How kernels are compiled, cached and called."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from tracker.jit.handles import handle
from tracker.jit.parts import Part

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
# With no runtime a kernel cannot allocate, and so counts no references.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# Modules with no kernels of their own, whose constants or types are compiled into others.
_READ_BY_KERNELS = ("handles", "parts", "limits", "model", "samples", "states", "strokes", "tables", "templates")
_BOUND: dict[Any, Any] = {}


def kernel(function: Function) -> Function:
    """A kernel that only kernels call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def entry(function: Function, nogil: bool = False) -> Function:
    """A kernel that Python calls. It is cached on disk, with all that it calls."""
    folder = cache_folder()
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(Function, numba.njit(function, cache=folder is not None, nogil=nogil, **_OPTIONS))
    finally:
        numba.config.CACHE_DIR = before


def long_entry(function: Function) -> Function:
    """An entry that lets other threads run meanwhile."""
    return entry(function, nogil=True)


def bind(function: Function, *examples: Any) -> Function:
    """Compile an entry now, and skip Numba's dispatch on types at each later call."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, _compiled(function, tuple(numba.typeof(value) for value in examples)))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call an entry with parts. For each stroke's calls, `bind` is quicker."""
    shared = [handle(value) if isinstance(value, Part) else value for value in arguments]
    key = function, *map(type, arguments)
    if key not in _BOUND:
        _BOUND[key] = bind(function, *shared)
    return _BOUND[key](*shared)


def was_compiled(function: Any) -> bool:
    """Whether this process compiled an entry, rather than found it in the cache."""
    return not numba.config.DISABLE_JIT and bool(function.stats.cache_misses)


@cache
def _compiled(function: Any, signature: tuple[Any, ...]) -> Any:
    # `compile` would load the whole compiler before it looked in the cache, which is a quarter of the daemon's start.
    # This shortcut is not public, so any trouble with it leaves the job to `compile`.
    with suppress(AttributeError, TypeError, OSError):
        if not function.signatures and (cached := function._cache._load_overload(signature, function.targetctx)):
            function.targetctx.insert_user_function(cached.entry_point, cached.fndesc, [cached.library])
            function.add_overload(cached)
    return function.compile(signature)


@cache
def layout_version() -> str:
    """A digest of the kernels' source."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or b"entry\n" in source or b"(Part)" in source or path.stem in _READ_BY_KERNELS:
            digest.update(source)
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """A folder named for the kernels' source: Numba alone would miss a change to a callee's file."""
    shared = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(shared, "fringe-tracker"), layout_version())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None

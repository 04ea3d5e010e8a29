"""How kernels are compiled, cached and called."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba

from tracker.jit import internals
from tracker.jit.cache import KernelCache
from tracker.jit.handles import handle
from tracker.jit.parts import Part

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_BOUND: dict[Any, Any] = {}


def kernel(function: Function) -> Function:
    """A kernel that only kernels call."""
    return cast(Function, numba.njit(function, **_OPTIONS, **internals.CALLED_BY_KERNELS))


def entry(function: Function, nogil: bool = False) -> Function:
    """A kernel that Python calls. It is cached on disk, with all that it calls."""
    compiled = numba.njit(function, nogil=nogil, **_OPTIONS, **internals.CALLED_BY_PYTHON)
    if not numba.config.DISABLE_JIT:
        internals.use_cache(compiled, KernelCache(function))
    return cast(Function, compiled)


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
    internals.preload(function, signature)
    return function.compile(signature)

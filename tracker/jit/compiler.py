"""How kernels are compiled, cached and called."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numba

from tracker.jit import internals
from tracker.jit.cache import KernelCache
from tracker.jit.handles import handle
from tracker.jit.parts import Part
from tracker.jit.plain import as_plain_entry, as_plain_python
from tracker.jit.worker import compile_here, compiling_elsewhere

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_COMPILED: dict[Any, Any] = {}  # by entry and signature
_BOUND: dict[Any, Any] = {}  # by entry and the arguments' Python types


def kernel(function: Function) -> Function:
    """A kernel that only kernels call."""
    if numba.config.DISABLE_JIT:
        return cast(Function, as_plain_python(function))
    options = _OPTIONS | internals.CALLED_BY_KERNELS
    return cast(Function, numba.njit(function, pipeline_class=internals.KernelCompiler, **options))


def entry(function: Function, nogil: bool = False) -> Function:
    """A kernel that Python calls. It is cached on disk, with all that it calls."""
    if numba.config.DISABLE_JIT:
        return cast(Function, as_plain_entry(function))
    options = _OPTIONS | internals.CALLED_BY_PYTHON
    compiled = numba.njit(function, nogil=nogil, pipeline_class=internals.EntryCompiler, **options)
    internals.use_cache(compiled, KernelCache(function))
    return cast(Function, compiled)


def long_entry(function: Function) -> Function:
    """An entry that lets other threads run meanwhile."""
    return entry(function, nogil=True)


def bind(function: Function, *examples: Any) -> Function:
    """Compile an entry now, and skip Numba's dispatch on types at each later call."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, _compiled(function, _signature(examples)))


def compile_together(*calls: tuple[Any, ...]) -> None:
    """Each call is an entry and its examples. If several are not cached, another process takes all but the first."""
    if numba.config.DISABLE_JIT:
        return
    jobs = [(function, _signature(examples)) for function, *examples in calls]
    missing = [job for job in jobs if job not in _COMPILED and not internals.preload(*job)]
    with compiling_elsewhere(missing[1:]):
        for job in missing[:1]:
            _compiled(*job)
    for job in jobs:
        _compiled(*job)  # whatever became of that process


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call an entry with parts. For each stroke's calls, `bind` is quicker."""
    shared = [handle(value) if isinstance(value, Part) else value for value in arguments]
    key = function, *map(type, arguments)
    if key not in _BOUND:
        _BOUND[key] = bind(function, *shared)
    return _BOUND[key](*shared)


def _signature(examples: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(numba.typeof(value) for value in examples)


def _compiled(function: Any, signature: tuple[Any, ...]) -> Any:
    if (function, signature) not in _COMPILED:
        internals.preload(function, signature)
        _COMPILED[function, signature] = compile_here(function, signature)
    return _COMPILED[function, signature]

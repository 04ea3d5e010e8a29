"""Every use of Numba that has no public form. The upper bound on its version is for this file's sake."""

import pickle
from contextlib import suppress
from typing import Any

from numba.core.compiler import CompileResult
from numba.core.typing.templates import AttributeTemplate

__all__ = ["CALLED_BY_KERNELS", "CALLED_BY_PYTHON", "AttributeTemplate", "freeze", "preload", "thaw", "use_cache"]

# With no runtime a kernel cannot allocate, and so counts no references. Wrappers that nobody calls slow compiling.
CALLED_BY_PYTHON = {"_nrt": False, "no_cfunc_wrapper": True}
CALLED_BY_KERNELS = CALLED_BY_PYTHON | {"no_cpython_wrapper": True}


def freeze(result: Any) -> bytes:
    """One compiled signature, for a file."""
    return pickle.dumps(result._reduce())


def thaw(content: memoryview, context: Any) -> Any:
    return CompileResult._rebuild(context, *pickle.loads(content))


def use_cache(function: Any, cache: Any) -> None:
    """In place of Numba's own, whose `load_overload` and `save_overload` it must have."""
    function._cache = cache


def preload(function: Any, signature: tuple[Any, ...]) -> None:
    """Take a signature from the cache, if it is there.

    `compile` would load the whole compiler before it looked, which is a quarter of the daemon's start. Any trouble
    with this shortcut leaves the job to `compile`.
    """
    with suppress(AttributeError, TypeError, OSError):
        if signature not in function.signatures and (cached := function._cache.load(signature, function.targetctx)):
            function.targetctx.insert_user_function(cached.entry_point, cached.fndesc, [cached.library])
            function.add_overload(cached)

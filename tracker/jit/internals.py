"""Every use of Numba that has no public form. The upper bound on its version is for this file's sake."""

import pickle
from contextlib import suppress
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.typing.templates import AttributeTemplate as AttributeTemplate

from tracker.jit.progress import progress

# With no runtime a kernel cannot allocate, and so counts no references. Wrappers that nobody calls slow compiling.
CALLED_BY_PYTHON = {"_nrt": False, "no_cfunc_wrapper": True}
CALLED_BY_KERNELS = CALLED_BY_PYTHON | {"no_cpython_wrapper": True}
_ENTRY = "entry "  # begins the name of an entry's library, which is all that the cache keeps of its kind


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A kernel's own code, as it was written. Only an entry that calls it makes machine code of it.

    Numba would optimise each kernel with all that it calls, and again at each level above. That doubles the time.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return self  # for `set_env`

    def set_env(self, _name: str, _environment: Any) -> None:
        """There is no machine code to point to Python's objects, and a kernel uses none."""


class _EntryLibrary(JITCodeLibrary):  # type: ignore[misc]
    """An entry with every kernel below it, optimised once."""

    def finalize(self) -> None:
        below = list(_callees_first(self, {}))[::-1]  # the linker drops a function that nothing has called yet
        self._entries = [library for library in below if library.name.startswith(_ENTRY)]
        self._linking_libraries = [library for library in below if library not in self._entries]
        progress.link(len(below))
        super().finalize()

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        # Another entry joins as it is. Optimised anew, its sums might be reordered, and round differently.
        for library in self._entries:
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, _KernelLibrary):  # any other already holds what it calls
                _callees_first(callee, found)
            found[callee] = None
    return found


class KernelCompiler(Compiler):  # type: ignore[misc]
    library_class, prefix = _KernelLibrary, ""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), self.prefix + function.__qualname__)
        self.state.library.enable_object_caching()
        progress.begin(function)
        result = super().compile_extra(function)
        progress.end(function)
        return result


class EntryCompiler(KernelCompiler):
    library_class, prefix = _EntryLibrary, _ENTRY


def freeze(result: Any) -> bytes:
    """One compiled signature, for a file."""
    return pickle.dumps(result._reduce())


def thaw(content: memoryview, context: Any) -> Any:
    return CompileResult._rebuild(context, *pickle.loads(content))


def use_cache(function: Any, cache: Any) -> None:
    """In place of Numba's own, whose `load_overload` and `save_overload` it must have."""
    function._cache = cache


def preload(function: Any, signature: tuple[Any, ...]) -> bool:
    """Take a signature from the cache, if it is there. Returns whether the function now has it.

    `compile` would load the whole compiler before it looked, which is a quarter of the daemon's start. Any trouble
    with this shortcut leaves the job to `compile`.
    """
    with suppress(AttributeError, TypeError, OSError):
        if signature not in function.signatures and (cached := function._cache.load(signature, function.targetctx)):
            function.targetctx.insert_user_function(cached.entry_point, cached.fndesc, [cached.library])
            function.add_overload(cached)
    return signature in function.signatures

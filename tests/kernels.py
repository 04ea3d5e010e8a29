"""Calling one compiled kernel by itself."""

from functools import cache

from tracker.jit.compiler import call, entry


@cache
def _as_entry(kernel):
    return entry(getattr(kernel, "py_func", kernel))


def run(kernel, *arguments):
    return call(_as_entry(kernel), *arguments)

"""Compiling entries, here and in a second process that fills the cache, since Numba itself uses only one core."""

import gc
import os
import pickle
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

Job = tuple[Any, tuple[Any, ...]]  # an entry, and a signature


@contextmanager
def compiling_elsewhere(jobs: Sequence[Job]) -> Iterator[None]:
    """It waits for that process at the end. If there is no spare core, or anything fails, the jobs are left undone."""
    worker = _start(jobs) if jobs and len(os.sched_getaffinity(0)) > 1 else None
    try:
        yield
        if worker:
            worker.wait()
    finally:
        if worker:
            worker.kill()
            worker.communicate()


def _start(jobs: Sequence[Job]) -> subprocess.Popen[bytes] | None:
    named = [(f"{entry.__module__}:{entry.__name__}", signature) for entry, signature in jobs]
    worker = None
    with suppress(OSError):
        # Not a fork, since the caller may have threads and sockets.
        worker = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            bufsize=0,
        )
        cast(IO[bytes], worker.stdin).write(pickle.dumps(named))
    return worker


def compile_here(entry: Any, signature: tuple[Any, ...]) -> Any:
    return entry.compile(signature)


# CPython maps its stack in small pieces, and unmaps each as soon as it is left, which costs the compiler's deep
# recursion a tenth of its time. A frame of just over 2 MiB gets a piece of 4 MiB, whose rest holds all the others.
compile_here.__code__ = compile_here.__code__.replace(co_stacksize=2**18)


def _end_with_the_caller() -> None:
    os.read(0, 1)  # the pipe closes even after kill -9
    os._exit(1)


if __name__ == "__main__":
    gc.set_threshold(200_000)  # compiling makes many objects, and little garbage
    asked = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_the_caller, daemon=True).start()
    for name, signature in asked:
        compile_here(pkgutil.resolve_name(name), signature)
    os._exit(0)

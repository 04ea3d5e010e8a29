"""Optional real-time settings. One that is not permitted gives a warning."""

import ctypes
import os
from collections.abc import Callable

from tracker.config.schema import Config, Realtime
from tracker.logs import log

PAUSE_S = 5e-5  # for a correction to leave this computer; Linux's timers add as much again
_FASTEST_PAUSED_HZ = 2000.0  # quicker strokes have no time to spare
_MCL_CURRENT, _MCL_ONFAULT = 1, 4


def may_pause(config: Config) -> bool:
    """Whether the loop sleeps for a moment after each correction."""
    return config.modulation.stroke_hz <= _FASTEST_PAUSED_HZ and not config.realtime.busy_poll


def apply_realtime(wanted: Realtime) -> None:
    """Apply to every thread of this process: a message passes through ZeroMQ's as well as the loop's."""
    if wanted.cpus:
        _attempt(
            "realtime.cpus",
            "name CPUs that this process may use",
            lambda: _each_thread(lambda thread: os.sched_setaffinity(thread, wanted.cpus)),
        )
    if wanted.priority:
        # ZeroMQ's threads go above the loop, or a spinning loop would starve them.
        def promote(thread: int) -> None:
            os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(wanted.priority + (thread != os.getpid())))

        _attempt("realtime.priority", "raise RLIMIT_RTPRIO", lambda: _each_thread(promote))
    if wanted.lock_memory:
        _attempt("realtime.lock_memory", "raise RLIMIT_MEMLOCK", _lock_memory)


def yield_to_the_loop(wanted: Realtime) -> None:
    """Make this process one that never preempts the loop, and keep it off the loop's CPUs."""
    try:
        os.nice(5)
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        if others := os.sched_getaffinity(0) - set(wanted.cpus):
            os.sched_setaffinity(0, others)
    except (OSError, AttributeError):
        log.debug("the helper keeps ordinary scheduling")


def _attempt(key: str, remedy: str, action: Callable[[], None]) -> None:
    try:
        action()
    except (OSError, AttributeError) as error:
        log.warning("%s was not applied (%s); running on without it. To use it, %s", key, error, remedy)


def _each_thread(action: Callable[[int], None]) -> None:
    for thread in os.listdir("/proc/self/task"):
        action(int(thread))


def _lock_memory() -> None:
    # Not MCL_FUTURE: with it, an allocation beyond the limit would fail long after start-up.
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT | _MCL_ONFAULT):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

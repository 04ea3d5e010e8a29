"""Feeding one parser mutated inputs, in a process with a cap on its memory and on each input's time."""

import multiprocessing
import random
import resource
import signal
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Protocol

from sim_camera.bench.report import Row
from sim_camera.seeds import shifted
from tracker.errors import InputError
from tracker.protocol.frames import BadFrame

_MOST_BYTES, _MOST_S = 3 * 2**30, 5.0  # of address space, and of CPU time for one input
_TOKENS = [
    *(bytes([code]) for code in b"\x00\x01\x7f\x80\x81\x91\xa1\xc0\xc1\xc3\xc4\xca\xcb\xcf\xd3\xd6\xdc\xdf\xff"),
    *(b"\xcb\x7f\xf8" + bytes(6), b"\x7f\xf0", b"\xff" * 4, bytes(4), b"\xef\xbb\xbf", b"\xe2\x88\x92"),
    *(bytes([sign]) for sign in b' \t\r\n,;.|"#%-+e019'),
    *(b"nan", b"e999", b"nm"),
]


class Target(Protocol):
    seeds: Sequence[bytes]

    def check(self, data: bytes, seed: bytes) -> None:
        """Raises the parser's own refusal, or else AssertionError for a wrong result."""


def mutate(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        start, kind = rng.randrange(len(data) + 1), rng.randrange(32)
        end, piece = start + rng.choice((1, 1, 2, 4, 16)), b""
        if kind < 8:
            end, piece = start + 1, bytes(byte ^ 1 << rng.randrange(8) for byte in data[start : start + 1])
        elif kind < 14:
            piece = rng.randbytes(end - start)
        elif kind < 24:
            piece = rng.choice(_TOKENS)
            end = start + len(piece) * (kind % 2)
        elif kind < 27:
            other = rng.randrange(len(data) + 1)
            end, piece = start, data[other : other + rng.randrange(40)]
        elif kind == 27:
            end = len(data)
        data = data[:start] + piece + data[end:]
    return data


def _too_slow(*_: object) -> None:
    raise SystemExit(f"took over {_MOST_S:g} s")  # which no parser catches


def _fuzz(name: str, make: Callable[[], Target], inputs: int, seed: int) -> Row:
    target, rng, outcomes, slowest_s, first = make(), random.Random(shifted(seed)), Counter[str](), 0.0, ""
    for sound in target.seeds:
        target.check(sound, sound)
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
    signal.signal(signal.SIGPROF, _too_slow)
    for number in range(inputs):
        sound = rng.choice(target.seeds)
        data, began_s = mutate(sound, rng), time.process_time()
        signal.setitimer(signal.ITIMER_PROF, _MOST_S)
        try:
            target.check(data, sound)
            outcomes["read"] += 1
        except (InputError, BadFrame):
            outcomes["refused"] += 1
        except (Exception, SystemExit) as error:
            outcomes["wrong"] += 1
            first = first or f". The first is input {number}: {error!r:.300}, from {data[:400]!r}"
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        slowest_s = max(slowest_s, time.process_time() - began_s)
    return Row(
        f"{inputs:,} {name}",
        f"{outcomes['read']:,} read rightly, {outcomes['refused']:,} refused, {outcomes['wrong']:,} wrong; "
        f"slowest {slowest_s:.2f} s{first}",
        "none wrong",
        not outcomes["wrong"],
    )


def fuzz(name: str, make: Callable[[], Target], inputs: int, seed: int) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_fuzz, name, make, inputs, seed).result()

"""A first start: two processes share the work, and it says how far it has come."""

import os
import subprocess
import sys

import pytest

SAMPLE = """
from tracker.jit.compiler import entry, kernel

@kernel
def half(x):
    return x / 2

@kernel
def quarter(x):
    return half(half(x))

@entry
def first(x):
    return half(x) + quarter(x)

@entry
def second(x):
    return 10 * quarter(x)

@entry
def both(x):
    return first(x) + second(x) + half(x)
"""
PRELUDE = """
import logging, os, sys
import sample
from tracker.jit import progress
from tracker.jit.compiler import bind, compile_together
logging.basicConfig(level=logging.INFO, format="%(message)s")
progress._PERIOD_S = 0
"""
TOGETHER = """
compile_together((sample.first, 0.0), (sample.second, 0.0))
print(bind(sample.both, 0.0)(8.0), [len(each.stats.cache_misses) for each in (sample.first, sample.second)])
"""


def start(folder, script):
    (folder / "sample.py").write_text(SAMPLE)
    places = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run([sys.executable, "-c", PRELUDE + script], cwd=folder, env=places, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().strip(), done.stderr.decode().splitlines()


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="there is no second core")
def test_a_second_process_takes_its_share_and_the_next_start_is_silent(tmp_path):
    printed, said = start(tmp_path, TOGETHER)
    assert printed == "30.0 [1, 0]"
    assert "only once" in said[0]
    assert [line.split(": ")[1] for line in said[1:]] == ["1 of 3", "2 of 3", "3 of 3", "4 of 4"]
    assert start(tmp_path, TOGETHER) == ("30.0 [0, 0]", [])


@pytest.mark.parametrize(
    "trouble", ["sys.executable = '/bin/false'", "sys.executable = '/nowhere'", "os.sched_getaffinity = lambda _: {0}"]
)
def test_with_no_second_process_the_first_does_it_all(tmp_path, trouble):
    assert start(tmp_path, trouble + TOGETHER)[0] == "30.0 [1, 1]"


def test_a_kernel_that_the_running_loop_waits_for_is_reported(tmp_path):
    script = "bind(sample.first, 0.0); from tracker.jit.cache import loop_runs; loop_runs.set()\n"
    _, said = start(tmp_path, script + "bind(sample.first, 0.0); sample.second(1.0)")
    assert [line.split(". ")[0] for line in said if "bug" in line] == [
        "the loop had to wait for the kernel sample.second"
    ]

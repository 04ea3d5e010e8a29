"""Compiled kernels on disk, in real processes."""

import os
import re
import resource
import subprocess
import sys
import tomllib
from importlib.metadata import version

from packaging.requirements import Requirement
from packaging.version import Version

from support import ROOT

KERNEL = """
import numpy as np
from tracker.jit.compiler import bind
from tracker.protocol.staging import plausible
assert [bind(plausible, np.zeros(1))(np.array([count])) for count in (1.0, np.nan)] == [True, False]
print("compiled" if plausible.stats.cache_misses else "cached")
"""


def test_a_cache_that_is_full_damaged_or_read_only(tmp_path):
    def start(prelude="", **options):
        places = {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "own")}
        words = [sys.executable, "-B", "-c", prelude + KERNEL]
        done = subprocess.run(words, env=os.environ | places, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr

    def no_space():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    assert "cannot save the kernels" in start(preexec_fn=no_space)[1]
    assert start()[0] == "compiled"
    (path,) = tmp_path.glob("*/*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:2000] + bytes(512) + whole[2512:]):
        path.write_bytes(damaged)
        assert "is damaged" in start()[1]
    assert start("import os; os.access = lambda *_, **__: False", preexec_fn=no_space) == ("cached", "")


def test_numba_is_bounded_and_its_private_names_stay_in_one_file():
    private = re.compile(r"numba\.(core|np)\b|\._(cache|reduce|rebuild)\b|\"_nrt\"|targetctx|no_c\w+_wrapper")
    assert [path.name for path in (ROOT / "tracker").rglob("*.py") if private.search(path.read_text())] == [
        "internals.py"
    ]
    needed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    (allowed,) = (each.specifier for each in needed if each.name == "numba")
    installed = Version(version("numba"))
    assert installed in allowed
    assert f"{installed.major}.{installed.minor + 1}" not in allowed

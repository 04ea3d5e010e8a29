"""NUMBA_DISABLE_JIT=1, which the manual offers for debugging."""

import json
import math
import os
import traceback

import numpy as np
import pytest

from support import Rig, cli, next_of
from tracker.jit.plain import as_plain_entry, as_plain_python

ARRAY = {"array": {"telescopes": ["A", "B", "C"]}}


def awkward(zero):
    share = 1.0
    share /= zero
    return share, zero / zero, math.sqrt(zero - 1), math.log(zero), math.exp(zero + 1e3), (zero + 1e200) ** 2


def test_arithmetic_gives_what_compiled_code_does_and_lines_keep_their_numbers():
    plain = as_plain_python(awkward)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(plain(0.0), [np.inf, np.nan, np.nan, -np.inf, np.inf, np.inf])
    assert set(map(type, as_plain_entry(awkward)(0.0))) == {float}
    with pytest.raises(TypeError) as error:
        plain(None)
    assert tuple(traceback.extract_tb(error.tb)[-1])[:2] == (__file__, awkward.__code__.co_firstlineno + 2)


@pytest.mark.parametrize("array", [{}, pytest.param(ARRAY, marks=pytest.mark.long)])
def test_a_daemon_in_plain_python_locks_and_its_recording_reduces_as_with_kernels(array, monkeypatch):
    sections = {"average": {"strokes": 100}, "recording": {"on_start": True}, "simulator": {"start_nm": 900}}
    with Rig(array, sections, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}) as rig:
        telemetry = rig.subscribe("telemetry")
        next_of(telemetry, "status")
        assert rig.run(300)[-1]["state"] == "tracking"
        assert np.abs(rig.truth[-20:]).max() < 200
        rig.commands.stop_recording()
        live = next_of(telemetry, "average")
        compiled = json.loads(cli("reduce", *rig.recordings(), "--json").stdout.splitlines()[0])
        monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
        plain = json.loads(cli("reduce", *rig.recordings(), "--json", fresh=True).stdout.splitlines()[0])
        assert "Warning" not in rig.log
    assert plain["delay_nm"] == pytest.approx(compiled["delay_nm"], abs=1e-3)  # some sums are in single precision
    assert live["delay_nm"] == pytest.approx(compiled["delay_nm"], abs=0.2 * live["opd_sigma_nm"])

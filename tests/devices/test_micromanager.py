"""Micro-Manager's stages. The demo stage is at 0 whenever it is initialised, as if it had homed."""

import time
from contextlib import closing
from pathlib import Path

import pytest

from driving import LINE
from tracker.config.settings import from_dict
from tracker.devices import kinds, stages
from tracker.errors import InputError


def opened(values):
    keys, device = kinds.checked(stages, LINE | values, from_dict({}), "drive")
    return closing(device(keys))


@pytest.mark.parametrize(("may_home", "position"), [(False, 12.0), (True, 0.0)])
def test_a_stage_is_not_initialised_again_after_a_failure(micromanager, may_home, position):
    with opened(micromanager | {"may_home": may_home}) as stage:
        stage.move("", 12.0)
    with opened(micromanager | {"may_home": may_home}) as stage:
        assert stage.read("").position == position


def test_an_adapter_that_is_known_to_home_is_not_even_loaded(micromanager):
    Path(micromanager["config_file"]).write_bytes(b"# \xb5m\r\nDevice,Delay,NewportSMC,NewportZStage\r\n")
    with pytest.raises(InputError, match="NewportSMC homes Delay as it is initialised"):
        opened(micromanager)
    with pytest.raises(OSError, match="NewportSMC"):  # which is not installed
        opened(micromanager | {"may_home": True})


def test_a_busy_stage_is_waited_for_in_short_naps_and_not_for_ever(micromanager, monkeypatch):
    pymmcore, slept_s, busy_s = pytest.importorskip("pymmcore"), [], [8e-4]

    class Core(pymmcore.CMMCore):
        def deviceBusy(self, _label):
            return sum(slept_s) < busy_s[0]

    monkeypatch.setattr(pymmcore, "CMMCore", Core)
    with opened(micromanager) as stage:
        monkeypatch.setattr(time, "sleep", slept_s.append)
        stage.move("", 1.0)
        assert 8e-4 <= sum(slept_s) < 9e-4
        busy_s[0] = float("inf")
        stage._core.setTimeoutMs(10)
        with pytest.raises(TimeoutError, match="Z is still busy after 10 ms"):
            stage.move("", 2.0)

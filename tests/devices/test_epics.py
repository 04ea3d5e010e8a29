"""The drive against a real IOC, whose own records measure each step that the stage takes."""

import time

import numpy as np
import pytest

from driving import STEP, driven, path_nm
from sim_camera.devices.ioc import KEYS
from sim_camera.seeds import seeded
from support import eventually

BLIND = {key: value for key, value in KEYS.items() if key != "readback_pv"}


def test_an_invalid_readback_is_neither_started_from_nor_published(start_ioc):
    ioc = start_ioc(50.0)
    ioc["X:BROKEN"] = 1
    with driven(KEYS, ready="stands still, since DL:X:RBV has the alarm LINK (INVALID)") as drive:
        drive.hold_for(0.3, path_nm(48.0))
        assert (ioc["X:RBV"], ioc["X:STAGE.E"], drive.readings()) == (0, 0, [])
        ioc["X:BROKEN"] = 0
        drive.hold(path_nm(48.0), lambda: ioc["X:STAGE"] == 48.0)
        ioc["X:BROKEN"] = 1
        drive.hold(path_nm(48.0), lambda: drive.log.count("has the alarm") == 2)
        drive.hold_for(0.2, path_nm(30.0))
        assert (ioc["X:STAGE"], ioc["X:STAGE.D"]) == (48.0, STEP)
        assert all(-20_000 <= reading["delay_line_nm"] <= -16_000 for reading in eventually(drive.readings))


def test_an_alarm_on_one_line_does_not_stop_another(start_ioc):
    ioc, lines = start_ioc(40.0, axes="XY"), {"telescopes": {"A": {}, "B": {"axis": "Y"}}}
    ioc["X:BROKEN"] = 1
    with driven(KEYS | lines, array={"telescopes": ["A", "B"]}) as drive:
        both = {"telescopes": ["A", "B"], "setpoints_nm": [path_nm(43.0)] * 2, "states": ["tracking"] * 2}
        drive.hold(0.0, lambda: ioc["Y:STAGE"] == 43.0, **both)
        assert ioc["X:STAGE.E"] == 0


def test_a_scanned_record_is_awaited_and_gives_one_reading_a_scan(start_ioc):
    ioc = start_ioc(50.0, "5 second")
    time.sleep(0.1)
    ioc["X:STAGE.A"] = 60.0  # by hand, since the record was scanned
    with driven(KEYS, ready="has yet to be scanned") as drive:
        drive.hold(path_nm(64.0), lambda: ioc["X:STAGE.E"] > 1 or "stands at" in drive.log)
        ioc["X:STAGE.D"] = 0
        drive.hold(path_nm(64.0), lambda: ioc["X:STAGE"] == 64.0)
        drive.hold_for(0.5, path_nm(64.0))
        assert ("stands at 60," in drive.log, ioc["X:STAGE.D"]) == (True, STEP)
        assert len(drive.readings()) <= 2


def test_a_record_that_is_no_longer_scanned_is_not_taken_for_alive(start_ioc):
    ioc = start_ioc(40.0, ".1 second")
    with driven(KEYS | {"timeout_s": 1.0}) as drive:
        drive.hold_for(1.0, 0.0, swing_nm=300.0)
        stamps_ns = [reading["t_ns"] for reading in eventually(drive.readings)]
        assert np.diff(stamps_ns).min(initial=1e8) > 1e7 and "does not follow" not in drive.log
        ioc["X:RBV.SCAN"] = "Event"
        drive.hold(0.0, lambda: "is no longer scanned" in drive.log, swing_nm=300.0)
        assert len(drive.readings()) <= 3


@pytest.mark.parametrize(
    ("keys", "switch", "reason"),
    [
        (KEYS, "X:SP.DISP", "DL:X:SP has DISP set"),
        (KEYS, "LOCK", "DL:X:SP may not be written"),
        (KEYS, "X:STUCK", "it was sent to 42.5, and reads 42"),
        (BLIND | {"start": 40.0}, "X:SP.DISP", "DL:X:SP has DISP set"),
        (BLIND | {"start": 40.0}, "X:SP.DISA", "DL:X:SP has the alarm DISABLE"),
    ],
    ids=["DISP", "access rule", "stuck", "DISP with no readback", "disabled with no readback"],
)
def test_a_refusal_is_told_and_its_end_gives_no_jump(start_ioc, keys, switch, reason):
    ioc = start_ioc(40.0)
    with driven(keys) as drive:
        drive.hold(path_nm(42.0), lambda: ioc["X:STAGE"] == 42.0)
        ioc[switch] = 1
        drive.hold(path_nm(50.0), lambda: "does not follow" in drive.log)
        assert (reason in drive.log, ioc["X:STAGE"]) == (True, 42.0)
        ioc[switch] = 0
        drive.hold(path_nm(50.0), lambda: ioc["X:STAGE"] == 50.0 and "follows again" in drive.log)
        assert ioc["X:STAGE.D"] == STEP
        assert len(drive.log.splitlines()) < 10


@pytest.mark.parametrize(("seed", "scan"), [(0, "Passive"), (1, ".1 second")])
def test_random_faults_never_give_a_step_beyond_the_limit(start_ioc, seed, scan):
    """Between two scans, nothing can show a stage that sticks behind a record that takes its writes."""
    rng, ioc, largest = seeded(seed), start_ioc(50.0, scan), 0.0
    switches = ["X:SP.DISP", "LOCK", "X:BROKEN", "X:SP.DISA"] + ["X:STUCK"] * (scan == "Passive")
    with driven(KEYS) as drive:
        for fault in rng.permutation([*switches, *switches, "restart"]):
            wanted_nm, moves = path_nm(rng.uniform(20, 80)), ioc["X:STAGE.E"]
            drive.hold(wanted_nm, lambda ioc=ioc, moves=moves: ioc["X:STAGE.E"] > moves + 3)
            if fault == "restart":
                largest = ioc["X:STAGE.D"]
                ioc.close()
                ioc = start_ioc(rng.uniform(30, 70), scan)
                continue
            together = {fault, *rng.choice(switches, rng.integers(2))}
            for value in (1, 0):
                for switch in sorted(together, reverse=not value):  # DISP would keep DISA from being changed
                    ioc[switch] = value
                    drive.hold_for(rng.uniform(0.01, 0.15), path_nm(rng.uniform(20, 80)))
        drive.hold(path_nm(45.0), lambda: ioc["X:STAGE"] == 45.0)
        assert max(largest, ioc["X:STAGE.D"]) == pytest.approx(STEP)

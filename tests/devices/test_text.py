"""Controllers that take text, on lines that are as slow as real ones."""

import re
import time
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from driving import STEP, driven, largest_step, path_nm, serving
from sim_camera.devices.text import MAKES
from sim_camera.seeds import seeded
from support import ROOT, eventually
from tracker.devices.port import Port

SECTIONS = (ROOT / "docs/how-to/controllers.md").read_text().split("\n## ")[1:]
SETTINGS = {
    section.splitlines()[0].split()[-1].lower(): tomllib.loads(section.split("```")[1].removeprefix("toml"))["drive"]
    for section in SECTIONS
}
UNTAGGED = replace(MAKES["pi"], reply="{position:.6f}")


@pytest.mark.parametrize("make", MAKES)
def test_the_manuals_settings_move_a_stage_and_tell_its_refusal(make):
    keys = SETTINGS[make]
    middle, nm_per_unit = sum(keys["range"]) / 2, 2 * keys["unit_nm"]
    baud = None if keys["port"].startswith("socket") else keys.get("baud", 115_200)
    with (
        serving(middle - 9000 / nm_per_unit, MAKES[make], baud=baud) as (controller, own),
        driven(keys | {"port": own["port"]}, line={}, control={"limit_nm": 20_000}) as drive,
    ):

        def path_now_nm():
            return (controller.positions[keys.get("axis", "")] - middle) * nm_per_unit

        drive.hold(5000.0, lambda: abs(path_now_nm() - 5000) < 1)
        eventually(lambda: any(abs(reading["delay_line_nm"] - 5000) < 30 for reading in drive.readings()))
        assert "WARNING" not in drive.log
        controller.is_refusing = True
        error = MAKES[make].error.format(axis=keys.get("axis"))
        drive.hold(-20_000.0, lambda: re.search(f"does not follow: .*reports '{error}'", drive.log))
        controller.is_refusing = False
        drive.hold(-20_000.0, lambda: abs(path_now_nm() + 20_000) < 1 and "follows again" in drive.log)
        assert largest_step(controller) * nm_per_unit < 4000 + 30  # Thorlabs' reading is rounded to 53 nm


@pytest.mark.parametrize("delays_s", [[0.3], [0.3, 0.15, 0.15, 0.15]], ids=["one", "four"])
def test_late_replies_to_the_setup_are_not_taken_for_the_position(delays_s):
    with serving(50.0, UNTAGGED) as (controller, keys):
        controller.delays_s.extend(delays_s)
        setup = ["SVO A 1", *["ERR?"] * len(delays_s)]
        with driven(keys | {"reply": "{position}", "setup": setup, "timeout_s": 20}) as drive:
            drive.hold(path_nm(50.1), lambda: controller.moves)
            assert controller.moves[0][2:] == (50.0, 50.1)
            assert {round(reading["delay_line_nm"]) for reading in eventually(drive.readings)} <= {-20_000, -20_200}


def test_a_controller_that_echoes_has_its_echo_taken_for_a_moves_reply_and_not_for_a_position():
    with serving(40.0, replace(UNTAGGED, echoes=True)) as (controller, keys):
        with driven(keys | {"axis": "1", "reply": "*{position}", "move_reply": "MOV *"}) as drive:
            drive.hold(path_nm(42.0), lambda: controller.positions["1"] == 42.0)
        assert (largest_step(controller), controller.heard.count("MOV 1 40.500000")) == (STEP, 1)


def test_a_refusal_of_small_moves_is_seen_in_the_readings_alone():
    with serving(40.0) as (controller, keys), driven(keys) as drive:
        controller.is_refusing = True
        drive.hold(0.0, lambda: "does not follow" in drive.log, swing_nm=200.0)
        assert re.search(r"Lately .*It does not follow: it was sent to \S+, and reads 40\.$", drive.stop(), re.M)


@pytest.mark.parametrize("make", ["pi", "thorlabs"])
def test_with_no_query_an_error_still_keeps_the_next_move_within_a_step(make):
    keys = {key: value for key, value in SETTINGS[make].items() if key not in ("query", "unit_nm", "range")}
    with (
        serving(40.0, MAKES[make]) as (controller, own),
        driven(keys | {"port": own["port"], "start": 40.0}) as drive,
    ):
        drive.hold(path_nm(42.0), lambda: controller.positions[keys["axis"]] == 42.0)
        controller.is_refusing = True
        drive.hold(path_nm(50.0), lambda: "does not follow: its controller reports" in drive.log)
        drive.hold_for(0.2, path_nm(50.0))
        controller.is_refusing = False
        drive.hold(path_nm(50.0), lambda: controller.positions[keys["axis"]] == 50.0)
        assert largest_step(controller) == pytest.approx(STEP)


def test_readings_in_other_units_do_not_send_the_stage_away():
    with serving(40.0) as (controller, keys):
        controller.reading_offset = 3.0
        with driven(keys) as drive:
            drive.hold(path_nm(40.0), lambda: "does not follow" in drive.log)
            assert controller.positions["X"] == 40.0 + 3 * (3.0 - STEP)
            assert re.search(r"WARNING the line stands at 45.5, .* though it was sent to 42.5", drive.log)


def test_a_line_that_is_too_slow_is_spent_on_moves_and_none_queue():
    """Counted in bytes, so that a busy computer changes nothing. At this rate a move takes two strokes."""
    with serving(40.0, baud=19_200) as (controller, keys), driven(keys | {"baud": 19_200}) as drive:
        drive.hold(0.0, lambda: len(controller.moves) > 50, swing_nm=100.0)
        first = len(controller.heard)
        drive.hold(0.0, lambda: len(controller.moves) > 200, swing_nm=100.0)
        drive.send(333.0)
        heard = len(controller.heard)
        eventually(lambda: path_nm(controller.positions["X"]) == pytest.approx(333.0))
        lines = controller.heard[first:heard]
        assert sum(len(line) + 1 for line in lines if "MOV" in line) > 0.85 * sum(len(line) + 1 for line in lines)
        assert sum("MOV" in line for line in controller.heard[heard:]) < 10


def test_the_stand_in_and_the_port_take_as_long_as_the_line(monkeypatch):
    with serving(40.0, baud=9600) as (controller, keys):
        modes = []
        monkeypatch.setattr("serial.Serial.set_low_latency_mode", lambda _port, mode: modes.append(mode))
        port, began_s = Port(keys["port"], 9600, "none", 60.0, None), time.time()
        for _ in range(10):
            port.send("MOV X 1.0\n")
        sent_s = time.time()
        port.send("POS? X\n")
        assert eventually(lambda: port.receive(0.0)) == ["X=1.000000"]
        port.close()
        assert min(sent_s, controller.moves[-1].time_s) - began_s > 0.99 * 100 / 960
        assert (time.time() - began_s > 118 / 960, modes) == (True, [True])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", ["tagged", "untagged"])
def test_random_faults_never_give_a_step_beyond_the_limit(make, seed):
    rng = seeded(seed)
    reply = {"reply": "{position}"} if make == "untagged" else {}
    with (
        serving(50.0, UNTAGGED if reply else MAKES["pi"], baud=None) as (controller, keys),
        driven(keys | reply | {"error_query": "ERR?", "setup": ["SVO X 1", "ERR?"], "timeout_s": 0.3}) as drive,
    ):
        faults = [
            lambda: controller.delays_s.append(rng.choice([0.02, 0.2, 0.4])),
            lambda: controller.delays_s.append(None),
            lambda: controller.say(
                rng.choice(["0", "X=0", "OK", f"{rng.uniform(0, 100)}", f"X={rng.uniform(0, 100)}"])
            ),
            lambda: controller.say(f"{'X=' * (not reply)}{controller.positions['X'] + rng.normal(0, STEP)}"),
            lambda: setattr(controller, "is_refusing", True),
            lambda: controller.restart({"X": rng.uniform(30, 70)}),
        ]
        for fault in np.concatenate([rng.permutation(len(faults)) for _ in range(2)]):
            wanted_nm, moves = path_nm(rng.uniform(20, 80)), len(controller.moves)
            drive.hold(wanted_nm, lambda moves=moves: len(controller.moves) > moves + 3)
            for each in (fault, rng.integers(len(faults)))[: rng.integers(1, 3)]:
                faults[each]()
                drive.hold_for(rng.uniform(0.01, 0.1), wanted_nm)
            controller.is_refusing = False
        drive.hold(path_nm(45.0), lambda: controller.positions["X"] == 45.0)
        assert largest_step(controller) == pytest.approx(STEP, rel=1e-5)

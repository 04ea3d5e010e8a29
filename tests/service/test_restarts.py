"""The daemon's memory, with the default settings, on real processes."""

import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from sim_camera.processes import merged, to_toml
from support import PATIENCE_S, SAMPLES, Rig, eventually, frame
from tracker.client import Refused
from tracker.config.settings import load, read_toml
from tracker.errors import InputError
from tracker.recording.reader import Recording
from tracker.service.commanded import read_commanded, resumed_settings
from tracker.service.memory import Memory
from tracker.service.state_file import read_state

FAR = {"simulator": {"start_nm": 9000, "metrology": False}}
FIRST_STAR = {"target": {"name": "first", "ra_deg": 10, "dec_deg": -20, "diameter_mas": 0.5}}


def edit(rig, **sections):
    rig.config.write_text(to_toml(merged(read_toml(rig.config), sections)))


def command_everything(rig):
    rig.commands.start_recording("night")
    rig.commands.target("second", 12, -22)
    rig.commands.offset(150)
    rig.commands.set_control(max_step_nm=100, gain=0.3)
    rig.run(50)
    rig.commands.open_loop()


def commanded(rig):
    status = rig.commands.status()
    control, recording = status["control"], "night" in (status["recording"] or "")
    return (
        status["state"] == "open",
        status["target"],
        status["offset_nm"],
        control["max_step_nm"],
        control["gain"],
        recording,
    )


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGHUP])
def test_all_that_was_commanded_is_resumed_and_logged_and_the_line_stays(how):
    with Rig(FAR, FIRST_STAR) as rig:
        rig.run(400)
        command_everything(rig)
        held_nm = rig.run(1)[0]["setpoint_nm"]
        os.killpg(rig.daemon.pid, how)
        rig.relaunch()
        assert {answer["setpoint_nm"] for answer in rig.run(20)} == {held_nm}
        assert eventually(lambda: commanded(rig) == (True, "second", 150, 100, 0.3, True))
        assert all(words in rig.log for words in ("loop open", "offset 150 nm", '"second"', f"was {held_nm:.0f} nm"))
        assert Recording(rig.recordings()[1]).settings.config.target.diameter_mas is None


def test_an_edit_overrules_only_its_own_keys_and_for_good_and_fresh_forgets_all():
    with Rig(FAR, FIRST_STAR) as rig:
        rig.run(400)
        command_everything(rig)
        before = rig.config.read_text()
        edit(rig, control={"max_step_nm": 500, "closed": True}, target={"name": "third"})
        rig.daemon.terminate()
        rig.relaunch()
        assert eventually(lambda: commanded(rig) == (False, "third", 150, 500, 0.3, True))
        assert "overrules what was commanded: control.max_step_nm, target, control.closed" in rig.log
        rig.config.write_text(before)
        rig.daemon.terminate()
        rig.relaunch()
        assert eventually(lambda: commanded(rig) == (False, "first", 150, 1000, 0.3, True))
        rig.daemon.terminate()
        rig.relaunch("--fresh")
        assert commanded(rig) == (False, "first", 0, 1000, 0.5, False)
        assert rig.run(1)[0]["setpoint_nm"] == 0


@pytest.mark.parametrize("forecast_strokes", [0, 16])
def test_when_both_processes_are_killed_it_starts_from_where_the_line_was_last_sent(forecast_strokes):
    with Rig(FAR, {"control": {"forecast_strokes": forecast_strokes}}) as rig:
        rig.run(400)
        os.kill(rig.helper_pid, signal.SIGSTOP)  # so that the disk is surely behind
        last = rig.run(300)[-1]
        os.killpg(rig.daemon.pid, signal.SIGKILL)
        rig.relaunch()
        assert rig.run(1)[0]["setpoint_nm"] == last.get("forecast_nm", [last["setpoint_nm"]])[-1] > 5000
        assert rig.run(200)[-1]["state"] == "tracking"


def test_a_line_that_falls_short_keeps_its_setpoint_and_one_that_was_moved_is_taken_where_it_is():
    short = {"start_nm": 30_000, "faults": [{"kind": "line_gain", "size": 0.9}], "modes": []}
    with Rig({"simulator": short}) as rig:
        last = rig.run(1500)[-1]
        assert rig.status()["line_error_nm"] < -3000
        rig.daemon.kill()
        rig.relaunch()
        answers = rig.run(500)
        assert (answers[0]["setpoint_nm"], answers[-1]["state"]) == (last["setpoint_nm"], "tracking")
        assert rig.status()["warnings"] == []
        rig.daemon.kill()
        rig.relaunch()
        rig.camera.send(frame(delay_line_nm=-5000.0))
        assert rig.receive()["setpoint_nm"] == -5000


def test_an_array_resumes_each_telescope_and_a_loaded_configuration_with_its_files(tmp_path):
    shutil.copy(SAMPLES / "throughput.csv", tmp_path)
    array = {"array": {"telescopes": ["A", "B", "C"]}, "instrument": {"channels": 4}}
    other = {"instrument": {"throughput": ["throughput.csv"]}, "average": {"strokes": 70}}
    (tmp_path / "other.toml").write_text(to_toml(merged(array, other)))
    with Rig(array, {"access": {"folders": [str(tmp_path)]}, "recording": {"on_start": True}}) as rig:
        rig.run(10)
        rig.commands.load_config(tmp_path / "other.toml")
        rig.commands.open_loop("B")
        rig.commands.offset(-40, "C")
        rig.daemon.kill()
        rig.relaunch()
        rig.run(10)
        lines = rig.status()["telescopes"].values()
        assert [(line["state"] == "open", line["offset_nm"]) for line in lines] == [(False, 0), (True, 0), (False, -40)]
        settings = Recording(rig.recordings()[1]).settings
        assert settings.files == {"throughput.csv": (SAMPLES / "throughput.csv").read_bytes()}
        rig.commands.stop_recording()
        (tmp_path / "throughput.csv").unlink()
        rig.daemon.terminate()
        rig.relaunch()
        assert "optics that were commanded are not resumed" in rig.log
        assert "average.strokes = 70; B open; C offset -40 nm; not recording" in rig.log
        assert rig.commands.status()["recording"] is None


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "none", tmp_path], capture_output=True).returncode:
        pytest.skip("this user cannot mount a small disk")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk_is_a_problem_and_costs_no_command(small_disk):
    with Rig(FAR, FIRST_STAR, {"recording": {"folder": str(small_disk)}}, env=os.environ) as rig:
        rig.daemon.terminate()
        rig.environment = lambda inherited: {**inherited, "XDG_STATE_HOME": str(small_disk)}
        rig.relaunch()
        eventually(lambda: len(list(small_disk.glob("*/*.json"))) == 2)
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(2**21))
        rig.run(400)
        command_everything(rig)
        held_nm = rig.run(1)[0]["setpoint_nm"]
        os.killpg(rig.daemon.pid, signal.SIGKILL)
        rig.relaunch()
        assert rig.run(1)[0]["setpoint_nm"] == held_nm
        assert commanded(rig)[:5] == (True, "second", 150, 100, 0.3)
        eventually(lambda: "losing strokes (no file could be made: No space" in (rig.status()["problem"] or ""))
        (small_disk / "filler").unlink()
        assert eventually(lambda: rig.run(100) and commanded(rig)[5])


def test_a_memory_that_cannot_be_written_is_a_problem_and_the_setpoint_survives_it():
    with Rig(FAR) as rig:
        eventually(lambda: len(list(rig.folder.glob("memory/*/*.json"))) == 2)
        resource.prlimit(rig.helper_pid, resource.RLIMIT_FSIZE, (0, 0))
        last = rig.run(400)[-1]
        eventually(lambda: "a restart would not resume from here (cannot write" in rig.health()[1])
        rig.daemon.terminate()
        rig.relaunch()
        assert rig.run(1)[0]["setpoint_nm"] == last["setpoint_nm"]


def test_a_subscriber_that_has_not_read_since_the_last_daemon_gets_the_first_correction():
    with Rig() as rig:
        rig.run(1)
        rig.daemon.kill()
        rig.relaunch()
        time.sleep(0.2)  # for its connection, which it makes by itself
        stroke = rig.send()
        rig.status()
        assert rig.corrections.poll(2000)
        assert rig.receive()["stroke"] == stroke


@pytest.mark.parametrize(
    ("how", "words"), [(signal.SIGHUP, "stopping on SIGHUP"), (signal.SIGKILL, "the loop's process was killed")]
)
def test_it_says_why_it_stops_and_leaves_nothing_in_shared_memory(how, words):
    with Rig() as rig:
        rig.run(5)
        files = [os.readlink(f"/proc/{rig.daemon.pid}/fd/{n}") for n in os.listdir(f"/proc/{rig.daemon.pid}/fd")]
        (held,) = {name for name in files if name.startswith("/dev/shm/fringe-tracker-")}
        rig.daemon.send_signal(how)
        rig.daemon.wait(PATIENCE_S)
        assert eventually(lambda: not os.path.exists(held))
        assert rig.log.count("stopping") == rig.log.count(words) == 1


def test_a_command_may_narrow_the_limits_and_only_an_edit_widens_them():
    with Rig({"control": {"limit_nm": 60_000, "max_step_nm": 500}, "access": {"folders": ["."]}}) as rig:
        other = {"instrument": {"channels": 4}}
        for key, wider in (("limit_nm", 60_001), ("max_step_nm", 501)):
            (rig.folder / "wide.toml").write_text(to_toml(other | {"control": {key: wider}}))
            with pytest.raises(Refused, match=f"{key} may be at most {wider - 1}"):
                rig.commands.set_control(**{key: wider})
            with pytest.raises(Refused, match=f"{key} may be at most {wider - 1}"):
                rig.commands.load_config("wide.toml")
        assert [rig.commands.set_control(limit_nm=nm)["control"]["limit_nm"] for nm in (2e4, 6e4)] == [2e4, 6e4]
        (rig.folder / "silent.toml").write_text(to_toml(other))
        control = rig.commands.load_config("silent.toml")["control"]
        assert (control["limit_nm"], control["max_step_nm"]) == (60_000, 500)
        edit(rig, control={"limit_nm": 2e5})
        assert rig.commands.load_config("tracker.toml")["control"]["limit_nm"] == 2e5
        assert rig.commands.set_control(limit_nm=1.5e5)["control"]["limit_nm"] == 1.5e5


def test_a_key_that_is_taken_out_of_the_file_does_not_come_back_as_a_command():
    with Rig({"service": {"name": "north"}, "access": {"folders": ["."]}}) as rig:
        rig.config.write_text(rig.config.read_text().replace('name = "north"', ""))
        assert rig.commands.load_config("tracker.toml")["name"] == "north"
        rig.daemon.kill()
        rig.relaunch()
        assert rig.commands.status()["name"] == "default"


def test_setpoints_that_never_reached_the_disk_are_resumed_and_a_removed_state_file_is_obeyed(tmp_path):
    (path := tmp_path / "a.toml").write_text("[instrument]\nchannels = 4\n[control]\nstate_file = 'state.json'")

    def killed(saved):
        if (child := os.fork()) == 0:
            memory = Memory(path)
            if saved:
                memory.start()
                memory.stop()
            memory.held.setpoints_nm[0] = 5000
            os._exit(0)
        os.waitpid(child, 0)

    killed(saved=False)
    killed(saved=True)
    assert read_state(tmp_path / "state.json", [""]).setpoints_nm == {"": 5000}
    (tmp_path / "state.json").unlink()
    assert remembered_nm(path) == [0]


def remembered_nm(path):
    memory = Memory(path)
    memory.held.release()
    return memory.starts_nm


def test_the_memory_goes_by_the_absolute_path_and_is_refused_where_a_line_would_jump(tmp_path, monkeypatch):
    for folder in ("north", "south"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.toml").write_text("[instrument]\nchannels = 4\n")
    (tmp_path / "link").symlink_to("north")
    memory = Memory(path := tmp_path / "north/a.toml")
    memory.held.setpoints_nm[0] = 70_000
    memory.start()
    memory.stop()
    memory.held.release()
    monkeypatch.chdir(tmp_path)
    found = [remembered_nm(Path(name)) for name in ("north/a.toml", "link/../link/a.toml", "south/a.toml")]
    assert found == [[70_000], [70_000], [0]]
    for text, words in (
        ("[control]\nlimit_nm = 5e4", "does not cover"),
        ("[array]\ntelescopes = ['A', 'B']", "other tel"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=words):
            Memory(path)


def test_a_released_memory_opens_and_a_damaged_one_is_named(tmp_path):
    memory = read_commanded(SAMPLES / "commands-v1.json")
    config = resumed_settings(load(None), memory).config
    assert (config.control.max_step_nm, config.target.name) == (100, "α Cen")
    assert (memory.closed, memory.offsets_nm, memory.recording) == ({"": False}, {"": 150}, "night")
    for text in ("", "[]", '{"offsets_nm": {"": NaN}}', '{"version": 2}'):
        (tmp_path / "memory.json").write_text(text)
        with pytest.raises(InputError, match=r"memory\.json does not say what was commanded"):
            read_commanded(tmp_path / "memory.json")

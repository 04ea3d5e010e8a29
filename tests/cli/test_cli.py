"""The commands that need no daemon."""

import importlib.metadata
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq
from astropy.io import fits

from support import BIN, cli, invoke
from tracker.errors import InputError, need_extra
from tracker.protocol.wire import STARTING


@pytest.fixture
def folder(tmp_path, bench):
    (tmp_path / "a.toml").write_text("[instrument]\nchannels = 4\n[average]\nstrokes = 10")
    np.save(tmp_path / "cube.npy", np.array([bench(4).light.mean(75.0, 1e6, 0.9)] * 25))
    return tmp_path


def averages(folder, name):
    return [
        json.loads(line)
        for line in invoke("reduce", name, "--config", "a.toml", "--json", cwd=folder).stdout.splitlines()
    ]


def test_reduce_reports_the_last_short_window_from_any_kind_of_cube(folder):
    cube = np.load(folder / "cube.npy")
    np.save(folder / "fortran.npy", np.asfortranarray(cube.astype(">f8")))
    fits.writeto(folder / "cube.fits", cube)
    found = averages(folder, "cube.npy")
    assert [(a["first_stroke"], a["strokes"]) for a in found] == [(0, 10), (10, 10), (20, 5)]
    assert [a["delay_nm"] for a in found] == pytest.approx([75] * 3, abs=1e-3)
    assert averages(folder, "fortran.npy") == averages(folder, "cube.fits") == found


def test_reduce_prints_a_table_and_says_what_it_left_out(folder):
    cube = np.load(folder / "cube.npy")
    cube[3, 0, 0] = np.nan
    np.save(folder / "cube.npy", cube)
    done = cli("reduce", "cube.npy", "--config", "a.toml", cwd=folder)
    assert done.stdout.splitlines()[1].split()[:3] == ["0", "9", "75.0000"]
    assert "left out 1 strokes" in done.stderr


def test_reduce_names_what_is_wrong_with_a_file(folder):
    np.save(folder / "flat.npy", np.zeros((5, 32)))
    (folder / "cut.npy").write_bytes((folder / "cube.npy").read_bytes()[:999])
    for name, message in {
        "cube.npy": "has 8 bins × 4 channels",
        "flat.npy": "[stroke, bin, channel]",
        "cut.npy": "cut short",
        "a.toml": "is not a .npy",
        "gone.npy": "cannot read",
    }.items():
        assert message in invoke("reduce", name, cwd=folder, status=2).stderr


@pytest.mark.long
def test_reduce_runs_in_constant_memory(tmp_path):
    def peak_mb(strokes):
        np.lib.format.open_memmap(tmp_path / "big.npy", "w+", "f8", (strokes, 8, 80)).flush()
        process = subprocess.Popen([BIN / "fringe-tracker", "reduce", tmp_path / "big.npy"], stdout=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        assert process.returncode == 0
        return usage.ru_maxrss / 1000

    assert peak_mb(100_000) - peak_mb(3000) < 50  # the file grows by 500 MB


def test_output_survives_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "OPD sigma" in invoke("tables").stdout


def test_tables_expect_the_noise_of_the_cramer_rao_bound(folder, bench):
    report = json.loads(
        invoke("tables", "--config", "a.toml", "--json", "--flux-e", bench(4).flux(20), cwd=folder).stdout
    )
    assert report["snr"] == pytest.approx(20, rel=0.01)
    assert sum(report["channels"][0]["A"]) == pytest.approx(1)
    assert "condition" in invoke("tables").stdout


@pytest.mark.parametrize("command", ["fringe-tracker", "fringe-sim"])
def test_both_commands_give_help_and_their_version(command):
    assert "Usage" in cli("-h", command=command, fresh=True).stdout
    assert cli("--version", command=command).stdout.strip() == importlib.metadata.version("fringe-tracker")


def test_the_hint_for_a_missing_extra_needs_no_source_folder(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError) as caught:
        need_extra("openpyxl", "xlsx")
    assert str(caught.value).endswith(f"run {sys.executable} -m pip install openpyxl")


@pytest.mark.parametrize(("refusal", "status", "asked"), [(STARTING, 0, 3), ("no", 1, 1)])
def test_ctl_waits_for_a_daemon_that_is_starting_and_repeats_nothing_else(tmp_path, refusal, status, asked):
    replies, endpoint = [{"ok": True, "state": "open"}, *[{"ok": False, "error": refusal}] * 2], f"ipc://{tmp_path}/c"
    with zmq.Context() as context, context.socket(zmq.REP) as daemon, ThreadPoolExecutor(1) as worker:
        daemon.bind(endpoint)
        done = worker.submit(cli, "ctl", "open", "--endpoint", endpoint, "--timeout", 60, status=status)
        while not done.done():
            if daemon.poll(20) and daemon.recv():
                daemon.send(msgpack.packb(replies.pop()))
        done.result()
    assert len(replies) == 3 - asked

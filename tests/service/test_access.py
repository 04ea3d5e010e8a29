"""Who may command a daemon, and what `ctl status` tells a person."""

import multiprocessing
import os

import pytest

from sim_camera.processes import to_toml
from support import PATIENCE_S, Rig, eventually, invoke
from tracker.client import Commands, Refused
from tracker.config.schema import Endpoints
from tracker.config.settings import read_toml

NOBODY = 65534


def open_loop_as(user, endpoint):
    os.setuid(user)
    with Commands(endpoint, timeout_s=PATIENCE_S) as commands:
        return commands.open_loop()["state"]


def test_the_client_and_the_daemon_have_the_same_private_default():
    with Commands() as commands:
        assert commands.endpoint == Endpoints().commands
    assert commands.endpoint.startswith("ipc://@")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_another_user_is_refused_and_told_why():
    rig = Rig()
    rig.endpoints["commands"] = endpoint = f"{Endpoints().commands}-{os.getpid()}"  # a real daemon may have the default
    rig.config.write_text(to_toml(read_toml(rig.config) | {"endpoints": rig.endpoints}))
    rig.commands.close()
    rig.commands = Commands(endpoint, timeout_s=PATIENCE_S)
    with rig, multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(open_loop_as, (0, endpoint)) == "open"
        rig.commands.close_loop()
        with pytest.raises(Refused, match=f"only root and user 0 may command this daemon, and not user {NOBODY}"):
            pool.apply(open_loop_as, (NOBODY, endpoint))
        assert rig.commands.status()["state"] != "open"


def test_the_status_leads_with_sentences_and_can_fail_when_unhealthy():
    with Rig({"target": {"name": "Vega"}}, transport="tcp") as rig:

        def status(*options, code=0):
            return invoke("ctl", "status", "--config", rig.config, *options, status=code).stdout.splitlines()

        def status_in_lock():
            lines = status()
            return "tracking" in lines[1] and lines[2].startswith("The residual is") and lines

        rig.run(300)
        with rig.streaming():
            lines = eventually(status_in_lock)
            assert status("--check")[0] == lines[0] == "The daemon is healthy."
        assert lines[1] == "It is tracking the fringe. The target is 'Vega'."
        assert lines[3:6] == ["Nothing is being recorded.", "", "name                    default"]
        eventually(lambda: rig.commands.status()["camera_silent"])
        assert status()[0] == status("--check", code=1)[0] == "The daemon is NOT healthy: the camera is silent."
        assert "any user of this computer can send commands" in rig.log

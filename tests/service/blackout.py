"""Drops every packet for some seconds, and prints how long each connection then took to return.

It makes a network and mount namespace of its own:  PYTHONPATH=tests python tests/service/blackout.py 57
"""

import ctypes
import os
import subprocess
import sys
import time
from pathlib import Path

NO_NAMESPACE = 77
NEW_USERS, NEW_NETWORK, NEW_MOUNTS = 0x10000000, 0x40000000, 0x20000
DROP = "add table inet test; add chain inet test in { type filter hook input priority 0; policy drop; }"


def isolate():
    """Before any thread starts."""
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None).unshare(NEW_USERS | NEW_NETWORK | NEW_MOUNTS):
        sys.exit(NO_NAMESPACE)
    try:
        for name, text in {"setgroups": "deny", "uid_map": f"0 {user} 1", "gid_map": f"0 {group} 1"}.items():
            Path("/proc/self", name).write_text(text)
        for words in ("mount --make-rprivate /", "ip link set lo up", "nft list ruleset"):
            subprocess.run(words.split(), check=True)
    except (PermissionError, subprocess.CalledProcessError):
        sys.exit(NO_NAMESPACE)


def main(seconds):
    from sim_camera.bench.load import fetch
    from sim_camera.processes import Stage, to_toml
    from support import GUIDE, eventually
    from tracker.client import Commands, Corrections, Telemetry

    names, sections = ("frames", "corrections", "telemetry", "commands"), GUIDE | {"modulation": {"stroke_hz": 200}}
    bound = {name: f"tcp://[::1]:{5550 + n}" for n, name in enumerate(names)}
    named = {name: endpoint.replace("[::1]", "only-six") for name, endpoint in bound.items()}
    with Stage() as stage:
        (stage.folder / "hosts").write_text("::1 only-six\n")
        subprocess.run(["mount", "--bind", stage.folder / "hosts", "/etc/hosts"], check=True)
        stage.config.write_text(to_toml(sections | {"endpoints": bound}))
        stage.start("sim_camera", "run", "--seconds", 250)
        stage.config = stage.folder / "named.toml"
        stage.config.write_text(
            to_toml(sections | {"endpoints": bound | {"frames": named["frames"], "metrics": "only-six:9550"}})
        )
        stage.start("tracker", "run")
        with (
            Corrections(named["corrections"]) as corrections,
            Telemetry(named["telemetry"]) as telemetry,
            Commands(named["commands"]) as commands,
        ):
            eventually(lambda: corrections.newest().state != "open" and commands.status() and telemetry.receive())
            assert b"true" in eventually(lambda: fetch("http://only-six:9550/healthz"))
            subprocess.run(["nft", DROP], check=True)
            time.sleep(seconds)
            subprocess.run(["nft", "delete table inet test"], check=True)
            back_ns = time.time_ns()
            state = commands.open_loop()["state"]
            print(f"the first command gave {state} after {(time.time_ns() - back_ns) / 1e9:.2f} s")
            eventually(lambda: corrections.newest().t_ns > back_ns)
            print(f"a correction for a new frame had come after {(time.time_ns() - back_ns) / 1e9:.2f} s")
            eventually(lambda: telemetry.receive().get("t_ns", 0) > back_ns)
            print(f"telemetry had come after {(time.time_ns() - back_ns) / 1e9:.2f} s")


if __name__ == "__main__":
    isolate()
    main(float(sys.argv[1]))

"""Coming back with no help: from a refused key, a dead network and systemd's ways."""

import configparser
import os
import resource
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import zmq
from blackout import NO_NAMESPACE

from sim_camera.bench.load import fetch
from sim_camera.processes import free_addresses
from support import GUIDE, PATIENCE_S, ROOT, Rig, eventually, frame
from tracker.client import ClientKeys, Commands, Corrections, Silence
from tracker.config.settings import from_dict
from tracker.protocol import wire
from tracker.protocol.connections import obstacle
from tracker.protocol.keys import make_keys, read_key
from tracker.recording.export import export
from tracker.recording.reader import Recording
from tracker.recording.series import Series
from tracker.service import web
from tracker.service.listen import Listener
from tracker.service.sockets import Sockets
from tracker.service.state_file import read_state
from tracker.service.status import Status

UNIT = configparser.ConfigParser(interpolation=None)
UNIT.read(ROOT / "deploy/systemd/fringe-tracker@.service")
NOBODY, GROUP = 65534, 65533


def test_a_refused_client_is_named_and_comes_back(tmp_path, caplog):
    (tmp_path / "clients").mkdir()
    (server, secret), (public, own) = make_keys(tmp_path / "server"), make_keys(tmp_path / "client")
    keys, ends = ClientKeys.load(own, server), [f"tcp://{address}" for address in free_addresses(2)]

    @contextmanager
    def serving():
        sockets = Sockets(secret, tmp_path / "clients")
        try:
            yield sockets.bind(zmq.PUB, ends[0], 9), sockets.bind(zmq.ROUTER, ends[1], 9)
        finally:
            sockets.close()

    def why(attempt):
        with pytest.raises(Silence) as silence:
            attempt()
        return str(silence.value)

    with Corrections(ends[0], keys=keys) as corrections, Commands(ends[1], keys=keys, timeout_s=0.1) as commands:
        with serving() as _held:
            for attempt in (corrections.newest, commands.status):
                eventually(lambda attempt=attempt: "refused the handshake" in why(attempt))
        assert read_key(public, "public").decode() in caplog.text
        public.rename(tmp_path / "clients/client.key")
        with serving() as (publisher, router):
            message = wire.pack(wire.correction(7, 0, ("open", 1.0, 0.0, 1.0, 1.0)))
            assert eventually(lambda: publisher.send(message) or corrections.newest()).stroke == 7
            eventually(lambda: why(commands.open_loop) and router.poll(0))
            assert wire.unpack(router.recv_multipart()[-1])["command"] == "open"


@pytest.mark.long
def test_after_dropped_packets_all_connect_again_by_an_ipv6_name_and_the_first_command_works(tool):
    path = os.pathsep.join([*(os.path.dirname(tool(name)) for name in ("ip", "nft")), os.environ["PATH"]])
    done = subprocess.run(
        [sys.executable, ROOT / "tests/service/blackout.py", "4"],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests"), "PATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )
    if done.returncode == NO_NAMESPACE:
        pytest.skip("this host does not allow a network namespace with a firewall")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "the first command gave open" in done.stdout


@pytest.mark.skipif(os.geteuid() != 0, reason="it takes root to be other users")
def test_the_units_folder_lets_the_group_bind_and_connect():
    @contextmanager
    def as_user(user):
        os.setegid(GROUP)
        os.seteuid(user)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(0)

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        os.chown(folder, NOBODY, GROUP)
        os.chmod(folder, int(UNIT["Service"]["RuntimeDirectoryMode"], 8))
        stack.callback(os.umask, os.umask(0o022))
        stack.callback((sockets := Sockets()).close)
        with as_user(NOBODY - 2):
            bound = [sockets.bind(zmq.PUB, f"ipc://{folder}/camera", 1)]
        bound.append(sockets.bind(zmq.PUB, f"ipc://{folder}/root", 1))
        stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"{folder}/careless")
        with as_user(NOBODY):
            for name in ("camera", "root"):
                stack.enter_context(socket.socket(socket.AF_UNIX)).connect(f"{folder}/{name}")
                assert obstacle(f"ipc://{folder}/{name}") is None
            with Corrections(f"ipc://{folder}/careless") as client, pytest.raises(Silence, match="permission denied"):
                client.newest(0.01)
        assert stat.S_IMODE(Path(folder, "root").stat().st_mode) & stat.S_IWOTH == 0


def test_the_watchdogs_signal_to_every_process_leaves_the_setpoint_and_recording_saved(tmp_path):
    assert UNIT["Service"]["KillMode"] == "control-group"  # which signals all of them, and then waits
    with Rig({"control": {"state_file": "state.json"}, "recording": {"on_start": True}}) as rig:
        resource.prlimit(rig.daemon.pid, resource.RLIMIT_CORE, (0, 0))
        last, helper = rig.run(100)[-1], rig.helper_pid
        rig.status()
        with rig.frozen():
            assert eventually(lambda: rig.metric("fringe_loop_stalled")) == 1
            assert rig.metric("fringe_camera_silent") == 0
            for process in (helper, rig.daemon.pid):
                os.kill(process, signal.SIGABRT)
        assert rig.daemon.wait(PATIENCE_S) == -signal.SIGABRT
        recording = Recording(*rig.recordings())
        eventually(lambda: list(recording) and recording.complete)
        assert read_state(rig.folder / "state.json", [""]).setpoints_nm == {"": last["setpoint_nm"]}
        assert export(whole := Series(recording.path), tmp_path / "a.fits") == 100
        assert whole.notes() == []
        (tmp_path / "cut.ftr").write_bytes(recording.path.read_bytes()[:-3])
        export(cut := Series(tmp_path / "cut.ftr"), tmp_path / "cut.fits")
        assert "was not closed" in cut.notes()[0]


def test_a_daemon_that_is_compiling_does_not_blame_the_camera():
    status = Status(from_dict({}).config).summary()
    assert (status["problem"], status["camera_silent"], status["loop_stalled"]) == ("starting", False, False)


def test_a_listener_outlasts_more_retries_than_its_monitor_holds(tmp_path):
    settings = from_dict(GUIDE | {"endpoints": {"frames": f"ipc://{tmp_path}/frames"}})
    with Listener(settings) as listener, zmq.Context() as context, context.socket(zmq.XPUB) as camera:
        subscription = listener._frames._subscription
        subscription.socket.disconnect(subscription.endpoint)
        subscription.socket.reconnect_ivl = 1  # so that two minutes of retries take four seconds
        subscription.connect()

        def start_late():
            time.sleep(4)
            camera.bind(settings.config.endpoints.frames)
            if camera.poll(1000 * PATIENCE_S):
                camera.send(frame(5))

        (thread := threading.Thread(target=start_late)).start()
        assert listener.next(PATIENCE_S).number == 5
        thread.join()


def test_slow_clients_get_whole_files_and_keep_nobody_out(monkeypatch):
    monkeypatch.setattr(web._Handler, "timeout", 0.5)
    address, large = free_addresses(1)[0], bytes(2**23)
    routes = {"/healthz": lambda: (200, "text/plain", b"well"), "/large": lambda: (200, "text/plain", large)}
    with web.WebServer(address, routes) as server, ExitStack() as stack:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        stack.callback(server.shutdown)
        slow = stack.enter_context(socket.create_connection(server.server_address))
        slow.sendall(b"GET /large HTTP/1.0\r\n\r\n")
        received = len(slow.recv(99))
        for _ in range(100):
            stack.enter_context(socket.create_connection(server.server_address)).sendall(b"GET /hea")
        assert fetch(f"http://{address}/healthz") == b"well"
        assert fetch(urllib.request.Request(f"http://{address}/large", method="HEAD")) == b""
        while piece := slow.recv(2**16):
            received += len(piece)
            time.sleep(0.008)  # in all, twice the timeout
        assert received > len(large)

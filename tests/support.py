"""What tests of real processes share."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, contextmanager
from pathlib import Path

import msgpack
import numpy as np
import zmq
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from forks import Fork
from sim_camera.bench.load import fetch
from sim_camera.processes import Stage
from sim_camera.publisher import pack_frame
from sim_camera.scene import scene_of
from sim_camera.testbed import Testbed
from tracker.cli.app import app
from tracker.client import Commands, Silence
from tracker.config.settings import load
from tracker.errors import InputError

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
BIN = Path(sys.executable).parent
PATIENCE_S = 60  # only so that a failure ends; no test depends on speed
STREAM_PAUSE_S = 0.01  # far too short to count as a silent camera
_MODULES = {"fringe-tracker": "tracker", "fringe-sim": "sim_camera"}
GUIDE = {"instrument": {"channels": 4}, "simulator": {"flux_e": 100}}


def cli(*words, command="fringe-tracker", status=0, cwd=None, fresh=False):
    """A command in a process of its own. A `fresh` one is the installed program, and not a fork."""
    if fresh:
        done = subprocess.run([BIN / command, *map(str, words)], capture_output=True, text=True, timeout=200, cwd=cwd)
    else:
        with tempfile.TemporaryDirectory() as folder:
            logs = Path(folder, "stdout"), Path(folder, "stderr")
            process = Fork(_MODULES[command], words, *logs, cwd)
            try:
                done = subprocess.CompletedProcess(words, process.wait(200), *(log.read_text("utf-8") for log in logs))
            finally:
                process.kill()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def invoke(*words, status=0, cwd="."):
    """A `fringe-tracker` command in this process, which spares a start of Python and the kernels."""
    with chdir(cwd):
        result = CliRunner().invoke(app, [*map(str, words)])
    code, stderr = result.exit_code, result.stderr
    if isinstance(result.exception, InputError):
        code, stderr = 2, f"{stderr}Error: {result.exception}"
    elif isinstance(result.exception, Exception):
        raise result.exception
    assert code == status, result.stdout + stderr
    return subprocess.CompletedProcess(words, code, result.stdout, stderr)


def eventually(condition):
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except (OSError, Silence):
            pass
        time.sleep(0.02)
    raise AssertionError("it never came true")


def frame(stroke=0, counts=None, **changes):
    """A valid frame of 8 × 4 counts, with some keys replaced."""
    counts = np.full((8, 4), 100, "<u2") if counts is None else counts
    return msgpack.packb(msgpack.unpackb(pack_frame(stroke, 0, counts, None)) | changes)


class ForkingStage(Stage):
    """Its processes are forks, unless they are given options for Popen."""

    def start(self, module, *arguments, **options):
        if options:
            return super().start(module, *arguments, **options)
        log = self.folder / f"{len(self._logs)}.log"
        process = Fork(module, [*arguments, "--config", self.config], log, log, env=self.environment(os.environ))
        self._logs[process] = log
        return process


class Rig(ForkingStage):
    """A real daemon, and a simulated camera in this process that waits for each answer."""

    def __init__(self, *configs, transport="ipc", streams=(), **process):
        super().__init__(GUIDE, *configs, transport=transport, streams=streams)
        self.process = process
        self.settings = load(self.config)
        self.testbed = Testbed(self.settings, scene_of(self.settings))
        self.context = zmq.Context()
        self.context.linger = 0
        self.open_camera()
        self.corrections = self.subscribe("corrections")
        self.commands = Commands(self.endpoints["commands"], timeout_s=PATIENCE_S)
        self.truth = []

    def open_camera(self):
        self.camera = self.context.socket(zmq.XPUB)
        self.camera.xpub_verbose, self.camera.sndhwm = 1, 0
        self.camera.bind(self.endpoints["frames"])

    @property
    def helper_pid(self):
        return int(Path(f"/proc/{self.daemon.pid}/task/{self.daemon.pid}/children").read_text())

    @contextmanager
    def frozen(self):
        """The loop's process stands still."""
        self.daemon.send_signal(signal.SIGSTOP)
        try:
            tasks = Path(f"/proc/{self.daemon.pid}/task")
            eventually(lambda: all("T (stopped)" in path.read_text() for path in tasks.glob("*/status")))
            yield
        finally:
            self.daemon.send_signal(signal.SIGCONT)

    def subscribe(self, name, queue=0):
        subscriber = self.context.socket(zmq.SUB)
        subscriber.rcvhwm, subscriber.rcvtimeo, subscriber.reconnect_ivl = queue, 1000 * PATIENCE_S, 5
        subscriber.subscribe(b"")
        subscriber.connect(self.endpoints[name])
        return subscriber

    def launch(self, *options):
        self.daemon = self.start("tracker", "run", *options, **self.process)
        self.await_subscription()
        self.commands.status()

    def relaunch(self, *options):
        self.daemon.wait(PATIENCE_S)
        self.launch(*options)

    def await_subscription(self):
        eventually(lambda: self.check(self.daemon) or (self.camera.poll(50) and self.camera.recv() == b"\x01"))

    def __enter__(self):
        self.launch()
        return self

    def __exit__(self, *error):
        self.commands.close()
        self.context.destroy()
        logs = [self.output(process) for process in self._logs]
        super().__exit__(*error)
        assert not any("had to wait for the kernel" in log for log in logs)

    @property
    def log(self):
        return self.output(self.daemon)

    def send(self, rows=8):
        exposure = self.testbed.expose()
        self.truth.append(exposure.opd_nm)
        for first in range(0, len(exposure.counts), rows):
            self.camera.send(
                pack_frame(
                    exposure.stroke,
                    first,
                    exposure.counts[first : first + rows],
                    exposure.delay_line_nm,
                    exposure.feedforward_nm,
                )
            )
        return exposure.stroke

    def receive(self):
        answer = msgpack.unpackb(self.corrections.recv())
        self.testbed.follow(answer)
        return answer

    def run(self, strokes, rows=8):
        answers = []
        for _ in range(strokes):
            stroke = self.send(rows)
            answers.append(self.receive())
            assert answers[-1]["stroke"] == stroke
        return answers

    @contextmanager
    def streaming(self):
        """The camera runs by itself. It still waits for each answer, so a busy host makes no correction late."""
        stop = threading.Event()

        def stream():
            while not stop.wait(STREAM_PAUSE_S):
                self.run(1)

        with ThreadPoolExecutor(1) as worker:
            running = worker.submit(stream)
            try:
                yield
            finally:
                stop.set()
                running.result()

    def status(self):
        """Up to date with every answer received."""
        last = self.testbed.stroke - 1
        return eventually(lambda: (status := self.commands.status())["stroke"] == last and status)

    def health(self):
        try:
            return 200, fetch(f"http://{self.endpoints['metrics']}/healthz").decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(fetch(f"http://{self.endpoints['metrics']}/metrics").decode())
        (value,) = (
            s.value for f in families for s in f.samples if s.name == name and labels.items() <= s.labels.items()
        )
        return value

    def recordings(self, pattern="*"):
        return sorted((self.folder / "recordings").glob(pattern))


def next_of(telemetry, kind):
    for _ in range(100_000):
        if (message := msgpack.unpackb(telemetry.recv()))["type"] == kind:
            return message
    raise AssertionError(f"no {kind} message")

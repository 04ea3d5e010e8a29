"""Real tracker and simulator processes on free loopback ports, for the demo, benchmarks and tests."""

import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

from tracker.client import Commands, Refused, Silence
from tracker.errors import InputError

Sections = dict[str, dict[str, Any]]
Process = subprocess.Popen[bytes]
_PR_SET_PDEATHSIG = 1
_START_S = 300.0


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def merged(*configs: Sections) -> Sections:
    return {
        section: {key: value for config in configs for key, value in config.get(section, {}).items()}
        for config in configs
        for section in config
    }


def to_toml(sections: Sections) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{text(key)} = {text(item)}" for key, item in value.items()) + "}"
        return (
            f"[{', '.join(map(text, value))}]"
            if isinstance(value, list | tuple)
            else json.dumps(value, ensure_ascii=False)
        )

    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {text(value)}\n" for key, value in keys.items())
        for name, keys in sections.items()
    )


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Python's fork hooks swallow whatever a handler raises, which would lose a Ctrl-C."""
    caught: list[int] = []
    handlers = {
        sign: signal.signal(sign, lambda number, _frame: caught.append(number))
        for sign in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if callable(signal.getsignal(sign))
    }
    try:
        yield
    finally:
        for sign, handler in handlers.items():
            signal.signal(sign, handler)
        for number in caught:
            signal.raise_signal(number)


class Stage:
    """A scratch folder with a configuration. On exit, every process that it started is ended."""

    def __init__(self, *configs: Sections, transport: str = "tcp", streams: Sequence[str] = ()) -> None:
        """The endpoints that `streams` names are in shared memory."""
        in_memory = "/dev/shm" if streams and os.access("/dev/shm", os.W_OK) else None
        self._scratch = tempfile.TemporaryDirectory(prefix="fringe-", dir=in_memory)
        self.folder = Path(self._scratch.name)
        *sockets, metrics = free_addresses(5)
        names = ("frames", "corrections", "telemetry", "commands")
        self.endpoints = {
            name: f"tcp://{address}" if transport == "tcp" else f"ipc://{self.folder}/{name}"
            for name, address in zip(names, sockets, strict=True)
        } | {"metrics": metrics}
        self.endpoints |= {name: f"shm://{self.folder}/{name}.im.shm" for name in streams}
        self.config = self.folder / "tracker.toml"
        self.config.write_text(to_toml(merged(*configs, {"endpoints": self.endpoints})), "utf-8")
        self._logs: dict[Process, Path] = {}

    def start(self, module: str, *arguments: object, **options: Any) -> Process:
        """`python -m module arguments --config ...`, with its output kept for `output`."""
        log = self.folder / f"{len(self._logs)}.log"
        # With -P, a tracker.py in the working folder cannot stand in for ours.
        command = [sys.executable, "-P", "-m", module, *map(str, arguments), "--config", str(self.config)]
        prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: 0)
        with log.open("wb") as file, _signals_deferred():
            # Its own session, so that Ctrl-C reaches only us; and it ends with us even after kill -9.
            process = subprocess.Popen(
                command,
                env=self.environment(options.pop("env", os.environ)),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
                preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
                **options,
            )
            self._logs[process] = log
        return process

    def environment(self, inherited: Mapping[str, str]) -> dict[str, str]:
        """The daemon's memory goes with the scratch folder."""
        return {**inherited, "XDG_STATE_HOME": str(self.folder / "memory")}

    def start_tracker(self, watch: Callable[[str], None] = lambda _log: None) -> Process:
        """Returns once it answers. Meanwhile `watch` is given its log so far, twice a second."""
        tracker, deadline_s = self.start("tracker", "run"), time.monotonic() + _START_S
        with Commands(self.endpoints["commands"], timeout_s=0.5) as commands:
            while time.monotonic() < deadline_s:
                self.check(tracker)
                watch(self.output(tracker))
                try:
                    commands.status()
                except (Silence, Refused):
                    continue
                return tracker
        raise InputError(f"the tracker did not start:\n{self.output(tracker)}")

    def output(self, process: Process) -> str:
        return self._logs[process].read_text("utf-8", "replace")

    def check(self, process: Process) -> None:
        if process.poll():
            raise InputError(f"a process ended with status {process.returncode}:\n{self.output(process)[-2000:]}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._logs:
            process.terminate()
            process.send_signal(signal.SIGCONT)  # one that is stopped could not act on it
        for process in self._logs:
            try:
                process.wait(5)
            except (subprocess.TimeoutExpired, KeyboardInterrupt):
                process.kill()
                process.wait()
        self._scratch.cleanup()

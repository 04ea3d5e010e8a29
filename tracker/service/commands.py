"""The command socket. Only requests that pass every check reach the loop."""

import logging
import os
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import zmq

from tracker import limits
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.config.slips import slips
from tracker.errors import InputError
from tracker.logs import Throttled, log
from tracker.optics.model import Model, build_models
from tracker.protocol import wire
from tracker.protocol.wire import STARTING
from tracker.recording.format import Entry
from tracker.recording.recorder import Recorder
from tracker.service import reload, requests
from tracker.service.memory import Memory, absolute
from tracker.service.sockets import Sockets, peer_user
from tracker.service.status import STALLED, Status

_QUEUE = 16  # requests a peer
_STARTING_S = 3.0  # how long a request waits for a daemon that is starting
_LEASE_S = 4.0  # for which a sweep outlives its client's last word, or its camera's
_POLL_MS = 100


class Request(NamedTuple):
    """The arguments of `Loop.obey`."""

    entry: Entry
    config: Config | None = None
    models: list[Model] | None = None
    new_target: bool = False


class CommandServer(threading.Thread):
    def __init__(
        self,
        sockets: Sockets,
        memory: Memory,
        status: Status,
        recorder: Recorder,
        ask_loop: Callable[[Request], str | None],
    ) -> None:
        super().__init__(name="commands", daemon=True)
        settings, self._memory = memory.settings, memory
        endpoint = settings.config.endpoints.commands
        # A socket's file has permissions, and keys name their own clients. Otherwise only the user can be checked.
        self._is_private = endpoint.startswith("ipc://@") and not sockets.secret
        if endpoint.startswith("tcp://") and not sockets.secret:
            log.warning("any user of this computer can send commands to %s: name an ipc://@NAME instead", endpoint)
        # Above the request limit, so that a request somewhat too long gets a reply that says so.
        self._socket = sockets.bind(zmq.REP, endpoint, _QUEUE, 16 * limits.COMMAND_BYTES)
        self._settings, self._status, self._recorder, self._ask_loop = settings, status, recorder, ask_loop
        self._accepted, self._refused = Throttled(burst=500), Throttled(burst=10)
        self._lease_s = 0.0  # what is left of a sweep, unless it is renewed

    def run(self) -> None:
        while True:
            began_s = time.monotonic()
            if self._socket.poll(_POLL_MS):
                self._socket.send(wire.pack(self._reply(self._socket.recv_multipart(copy=False))))
            # While this thread was held up, no client could renew anything.
            self._mind_sweep(min(time.monotonic() - began_s, 2 * _POLL_MS / 1000))

    def _mind_sweep(self, passed_s: float) -> None:
        """Send the lines home if the sweep's client or the camera has gone."""
        if self._lease_s > 0:
            self._lease_s -= passed_s
            if self._lease_s <= 0 and self._status.sweeping:
                log.warning("the sweep's client or camera has gone: the line goes back to where it started")
                self._ask_loop(Request({"type": "command", "command": "sweep", "value_nm": None}))

    def _sweep(self, arguments: requests.Sweep) -> None:
        if arguments.action != "renew":
            plan = arguments.model_dump(exclude={"action"}) if arguments.action == "start" else None
            self._ask(Request({"type": "command", "command": "sweep", "value_nm": None, "plan": plan}))
            self._lease_s = _LEASE_S if plan else 0.0
        elif not (self._lease_s > 0 and self._status.sweeping):
            raise InputError("the sweep has ended: the loop was opened, or the camera fell silent")
        elif not self._status.camera_is_idle:
            self._lease_s = _LEASE_S

    def _reply(self, parts: list[zmq.Frame]) -> dict[str, Any]:
        try:
            if self._is_private and (user := peer_user(parts[0])) not in (0, os.geteuid()):
                raise InputError(f"only root and user {os.geteuid()} may command this daemon, and not user {user}")
            name, arguments = requests.parse_request([part.bytes for part in parts])
            renews = getattr(arguments, "action", None) == "renew"
            self._await_loop(needed=name != "status" and not renews)
            if name != "status":
                self._carry_out(name, arguments)
            if name != "status" and not renews:
                self._memory.note(self._settings, self._status.summary(), self._recorder.wanted)
                self._status.commands["accepted"] += 1
                given = [f"{key}={value!r}" for key, value in arguments if value is not None]
                self._accepted.log(logging.INFO, name, " ".join(["command", name, *given]))
            return {"ok": True, **self._status.summary()}
        except InputError as refusal:
            error = str(refusal)[:2000]
        except Exception as fault:  # a fault here must not end the only way to open the loop
            log.exception("a command failed")
            error = f"internal error: {fault!r}"
        self._status.commands["refused"] += 1
        self._refused.log(logging.WARNING, "refused", f"command refused: {error}")
        return {"ok": False, "error": error}

    def _await_loop(self, needed: bool) -> None:
        deadline_s = time.monotonic() + _STARTING_S
        while not self._status.ready and time.monotonic() < deadline_s:
            time.sleep(0.02)
        if not self._status.ready:
            raise InputError(STARTING)
        if needed and self._status.stalled:
            raise InputError(STALLED)

    def _carry_out(self, name: str, arguments: requests.Arguments) -> None:
        match arguments:
            case requests.Set():
                self._configure(reload.with_control(self._settings, arguments.control, self._memory.own))
            case requests.Load(config=str(path)):
                self._load_config(path)
            case requests.Load(calibration=str(path)):
                self._configure(reload.with_calibration(self._settings, path))
            case requests.Target():
                self._configure(reload.with_target(self._settings, arguments.model_dump()))
            case requests.Record(action=action):
                self._recorder.check(action, arguments.name)
                self._ask(Request({"type": action, "name": arguments.name}))
                self._recorder.settle()
            case requests.Sweep():
                self._sweep(arguments)
            case _:
                value_nm = next(iter(arguments.model_dump(exclude={"telescope"}).values()), None)
                whose = arguments.model_dump(include={"telescope"}, exclude_none=True)
                self._ask(Request({"type": "command", "command": name, "value_nm": value_nm, **whose}))

    def _load_config(self, name: str) -> None:
        """The daemon's own file, once it has been edited and loaded, sets the limits anew."""
        loaded = reload.read_config(self._settings, name)
        is_own = absolute(self._settings.path(name)) == self._memory.config_path
        own = loaded.config if is_own else self._memory.own
        self._configure(reload.with_config(self._settings, loaded, own))
        self._memory.own = own

    def _configure(self, settings: Settings) -> None:
        models = None if settings.same_optics(self._settings) else build_models(settings)
        for slip in () if models else slips(settings.config):  # building models logs them
            log.warning("%s", slip)
        entry = {"type": "configure", "new_optics": models is not None, **settings.pack()}
        self._ask(Request(entry, settings.config, models, not settings.same_pointing(self._settings)))
        self._settings, self._status.config = settings, settings.config

    def _ask(self, request: Request) -> None:
        if refusal := self._ask_loop(request):
            raise InputError(refusal)

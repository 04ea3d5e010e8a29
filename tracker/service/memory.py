"""The daemon's memory: what it was commanded and where its lines are, kept on disk for its next start."""

import hashlib
import logging
import math
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from tracker.config.settings import Settings, load
from tracker.errors import InputError
from tracker.files.disk import rewrite
from tracker.logs import Throttled, log
from tracker.optics.model import Model, build_models
from tracker.service import commanded as commands
from tracker.service.commanded import Commanded
from tracker.service.held import Held
from tracker.service.state_file import State, read_state, state_text

_PERIOD_S = 0.05
_SETTLING_S = 1.0  # for which a command's reply waits for a slow disk


def memory_folder() -> Path:
    """Under systemd it is the service's own."""
    if not os.environ.get("XDG_STATE_HOME") and (of_service := os.environ.get("STATE_DIRECTORY")):
        return Path(of_service.partition(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "fringe-tracker")


def absolute(path: Path) -> Path:
    """One file has one, however its folder is reached. A file that is itself a link may be pointed elsewhere."""
    return Path(os.path.realpath(path.parent), path.name)


class Memory:
    """It is read before the daemon's two processes part. The helper then calls `start`, and keeps it on disk."""

    def __init__(self, config_path: Path | None, fresh: bool = False) -> None:
        """With `fresh`, all that was kept is forgotten."""
        self.config_path = config_path and absolute(config_path)
        own = load(config_path)
        self.own, self._names = own.config, own.config.line_names
        digest = hashlib.sha256(os.fsencode(self.config_path or "")).hexdigest()[:16]
        name = f"{config_path.stem[:40] if config_path else 'defaults'}-{digest}"
        self._commands_path = memory_folder() / f"{name}.commands.json"
        named = own.config.control.state_file
        self._state_path = own.path(named) if named else memory_folder() / f"{name}.state.json"
        if named and not self._state_path.parent.is_dir():
            raise InputError(f"control.state_file: the folder {self._state_path.parent} does not exist: make it")
        self.held = Held(digest, len(self._names))
        try:
            self.commanded = Commanded() if fresh else commands.read_commanded(self._commands_path)
            self.settings, self.models = self._resume_settings(own)
            self.starts_nm = self._resume_lines(fresh)
        except InputError:
            self.held.release()
            raise
        self.failure: str | None = None  # why the files are out of date
        self._saved: dict[Path, str] = {}
        self._changed, self._stopping = threading.Condition(), False
        self._writer = threading.Thread(target=self._keep, name="memory", daemon=True)

    def _resume_settings(self, own: Settings) -> tuple[Settings, list[Model]]:
        self.commanded, overruling = commands.after_edits(self.commanded, self.own)
        if overruling:
            log.info("the configuration was edited, and overrules what was commanded: %s", ", ".join(overruling))
        try:
            settings = commands.resumed_settings(own, self.commanded)
            models = build_models(settings)
        except InputError as error:
            self.commanded = commands.without_optics(self.commanded)
            settings = commands.resumed_settings(own, self.commanded)
            models = build_models(settings)
            log.warning("the optics that were commanded are not resumed, and the file's are used: %s", error)
        if words := commands.in_words(self.commanded):
            Throttled().log(logging.INFO, "resumed", f"resumed from {self._commands_path}: {'; '.join(words)}")
        return settings, models

    def _resume_lines(self, fresh: bool) -> list[float]:
        filed, self._errors_nm = State({}, {}) if fresh else read_state(self._state_path, self._names)
        self.left_errors_nm = [self._errors_nm.get(name, math.nan) for name in self._names]
        if fresh:
            self.held.forget()
        control, new = self.settings.config.control, set(self._names) - set(filed)
        if new and any(abs(nm) > control.max_step_nm for name, nm in filed.items() if name not in self._names):
            raise InputError(
                f"{self._state_path} has other telescopes, so a line could jump: "
                "give them their new names there, or use --fresh to start from 0"
            )
        filed_nm = [float(filed.get(name, 0.0)) for name in self._names] if filed else None
        if (starts_nm := self.held.newest(filed_nm)) is None:
            return [0.0] * len(self._names)
        places = ", ".join(f"{name} {nm:.0f} nm".strip() for name, nm in zip(self._names, starts_nm, strict=True))
        if max(map(abs, starts_nm)) > control.limit_nm:
            raise InputError(
                f"the last setpoint was {places}, and control.limit_nm does not cover it, so the line would jump. "
                "Widen the limit until the line is back, or use --fresh if it has already returned to 0"
            )
        log.info("resumed from %s: the last setpoint was %s", self._state_path, places)
        return starts_nm

    def start(self) -> None:
        self._writer.start()

    def note(self, running: Settings, loop: dict[str, Any], recording: str | None) -> None:
        """After a command. It waits a while for the disk, so that what was acknowledged is kept."""
        with self._changed:
            self.commanded = commands.commanded_now(self.own, running, loop, recording)
            text = self.commanded.model_dump_json()
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._saved.get(self._commands_path) == text or self.failure, _SETTLING_S)

    def note_errors(self, loop: dict[str, Any]) -> None:
        """From the status. A line that has no reading just now keeps its last error."""
        errors_nm = {name: line["line_error_nm"] for name, line in commands.by_line(loop).items()}
        self._errors_nm = self._errors_nm | {name: nm for name, nm in errors_nm.items() if nm is not None}

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        self._writer.join(_SETTLING_S)

    def _keep(self) -> None:
        with suppress(OSError):  # the first write will say why
            memory_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        while True:
            last = self._stopping
            self._save()
            if last:
                return
            with self._changed:
                self._changed.notify_all()
                self._changed.wait(0 if self._stopping else _PERIOD_S)

    def _save(self) -> None:
        setpoints_nm = self.held.sent_nm() or self.starts_nm
        commands_failure = self._write(self._commands_path, self.commanded.model_dump_json(), sync=True)
        state = state_text(State(dict(zip(self._names, setpoints_nm, strict=True)), self._errors_nm))
        if not (state_failure := self._write(self._state_path, state, sync=False)):
            self.held.note_filed(setpoints_nm)
        self.failure = commands_failure or state_failure

    def _write(self, path: Path, text: str, sync: bool) -> str | None:
        """Returns why it could not."""
        try:
            if self._saved.get(path) != text:
                rewrite(path, text, sync)
        except InputError as error:
            return str(error)
        self._saved[path] = text
        return None

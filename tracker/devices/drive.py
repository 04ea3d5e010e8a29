"""Driving delay lines from a daemon's answers."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any

from tracker.config.settings import Settings
from tracker.devices import stages
from tracker.devices.axis import Axis, believed_ns
from tracker.devices.controller import Controller
from tracker.devices.kinds import checked
from tracker.devices.stages import StageKeys
from tracker.errors import InputError
from tracker.logs import Throttled, log
from tracker.protocol import wire
from tracker.protocol.keys import ClientKeys
from tracker.service.outlets import ReadingOutlet
from tracker.service.sockets import Sockets
from tracker.service.subscription import Subscription
from tracker.streams.header import is_stream
from tracker.streams.setpoints import SetpointReader

_POLL_S, _QUEUE = 0.1, 1000
_FIRST_REPORT_S, _REPORT_S = 5.0, 60.0


def controllers(settings: Settings, publish: Callable[[int, int, float], None] | None) -> list[Controller]:
    """From `[drive]`. Nothing is opened yet."""
    config, shared = settings.config, dict(settings.config.drive)
    own, names = shared.pop("telescopes", None), config.array.telescopes or []
    tables = isinstance(own, dict) and own and all(n in names and isinstance(keys, dict) for n, keys in own.items())
    if (own is not None or names) and not tables:
        raise InputError(
            f"{settings.origin}: drive.telescopes needs a table for each line, named as in array.telescopes"
        )
    found: dict[str, Controller] = {}
    for name, values in (own or {"": {}}).items():
        section = f"drive.telescopes.{name}" if name else "drive"
        keys, device = checked(stages, shared | values, settings, section)
        identity = keys.kind + keys.model_dump_json(exclude=set(StageKeys.model_fields))
        controller = found.setdefault(identity, Controller(partial(device, keys), publish))
        if any(other.keys.axis == keys.axis for other in controller.axes):
            raise InputError(f"{settings.origin}: {section} has the same controller and axis as another line")
        axis = Axis(f"line {name}" if name else "the line", names.index(name) if name else 0, keys, config)
        controller.axes.append(axis)
        low_nm, high_nm = sorted(map(axis.path_nm, keys.range))
        if min(-low_nm, high_nm) < config.control.limit_nm:
            text = "%s reaches only from %.0f to %.0f nm, and the tracker may ask for more: lower control.limit_nm"
            log.warning(text, axis.name, low_nm, high_nm)
        if (keys.max_step_nm or math.inf) <= config.control.max_step_nm:
            log.warning("%s can never catch up with a search: keep control.max_step_nm well under its own", axis.name)
    return list(found.values())


def drive(settings: Settings, sockets: Sockets, endpoint: str, keys: ClientKeys | None, stop: threading.Event) -> str:
    """Until `stop`, and returns a summary. The lines stay where they are."""
    lines, metrology = len(settings.config.moving_telescopes), settings.config.endpoints.metrology

    def publish(line: int, t_ns: int, reading_nm: float) -> None:
        if outlet:
            outlet.send(t_ns, [reading_nm if n == line else math.nan for n in range(lines)])

    every = controllers(settings, publish if metrology else None)
    outlet = ReadingOutlet(sockets, metrology, lines) if metrology else None
    complaints = Throttled(period_s=60)
    with ThreadPoolExecutor(len(every)) as threads:
        runs = [threads.submit(controller.run, stop) for controller in every]
        for run in runs:
            run.add_done_callback(lambda _: stop.set())
        reported_s, wait_s = time.monotonic(), _FIRST_REPORT_S
        try:
            for answer in _answers(sockets, endpoint, keys, stop):
                if answer and not _hand_out(answer, settings, every):
                    complaints.log(logging.WARNING, "odd", f"{endpoint} sends no valid setpoints for these lines")
                if (seconds := time.monotonic() - reported_s) > wait_s:
                    reported_s, wait_s = reported_s + seconds, _REPORT_S
                    for text, is_sound in _reports(every, seconds):
                        log.log(logging.INFO if is_sound else logging.WARNING, "%s", text)
        finally:
            stop.set()
        lately = _reports(every, time.monotonic() - reported_s)  # now, since closing a device can take seconds
    for run in runs:
        run.result()
    return "\n".join(f"Lately {text}." for text, _ in lately)


def _reports(every: list[Controller], seconds: float) -> list[tuple[str, bool]]:
    reports = []
    for controller in every:
        with controller.news:
            reports += [axis.report(seconds, time.time_ns()) for axis in controller.axes]
    return reports


def _answers(
    sockets: Sockets, endpoint: str, keys: ClientKeys | None, stop: threading.Event
) -> Iterator[dict[str, Any] | None]:
    """The newest each time, or None after a while."""
    if is_stream(endpoint):
        complaints = Throttled(period_s=60)
        with closing(SetpointReader(endpoint)) as stream:
            while not stop.is_set():
                yield stream.newest(_POLL_S)
                if stream.problem:
                    complaints.log(logging.WARNING, "stream", f"{endpoint} gives no setpoints: {stream.problem}")
        return
    subscription = Subscription(sockets, endpoint, None, _QUEUE)
    if keys:
        keys.apply(subscription.socket)
    subscription.connect()
    while not stop.is_set():
        newest = None
        while subscription.socket.poll(0 if newest else int(1000 * _POLL_S)):
            newest = subscription.socket.recv()
        if newest is None:
            subscription.revive()
        yield wire.unpack(newest) if newest else None


def _hand_out(answer: dict[str, Any], settings: Settings, every: list[Controller]) -> bool:
    """False if it is no answer for these lines."""
    try:
        setpoints_nm, _, forecasts_nm = wire.by_line(answer)
        plans_nm = [[now_nm, *later_nm] for now_nm, later_nm in zip(setpoints_nm, forecasts_nm, strict=True)]
        ended_ns = believed_ns(int(answer["t_ns"]), time.time_ns())
        is_ours = answer["v"] == wire.VERSION and answer.get("telescopes") == settings.config.array.telescopes
        if not (is_ours and len(plans_nm) == len(settings.config.moving_telescopes)):
            return False
        if not all(math.isfinite(value_nm) for plan_nm in plans_nm for value_nm in plan_nm):
            return False
    except (KeyError, TypeError, ValueError, OverflowError):
        return False
    for controller in every:
        with controller.news:
            for axis in controller.axes:
                axis.add(ended_ns, plans_nm[axis.line])
            controller.news.notify()
    return True

"""Serves the page, and feeds it from telemetry. It has no way to command the daemon."""

import contextlib
import json
import signal
import sys
from functools import partial
from pathlib import Path

from tracker.client import ClientKeys, Silence, Telemetry
from tracker.config.schema import Realtime
from tracker.errors import InputError, need_extra
from tracker.monitor.view import MOST_BASELINES, View
from tracker.service.realtime import yield_to_the_loop
from tracker.service.web import Response, WebServer

_PAGE = Path(__file__).parent / "page"
_SPANS_S = (1, 10, 60, 600)  # as the page offers them
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}


def _file(path: Path) -> Response:
    return 200, f"{_TYPES[path.suffix]}; charset=utf-8", path.read_bytes()


def serve(address: str, endpoint: str, keys: ClientKeys | None, realtime: Realtime) -> None:
    """Until a signal ends the process."""
    plotly = Path(str(need_extra("plotly", "monitor").__file__)).parent / "package_data" / "plotly.min.js"
    yield_to_the_loop(realtime)
    view = View()

    def data(*choice: int) -> Response:
        return (
            200,
            "application/json",
            json.dumps(view.snapshot(*choice) | {"endpoint": endpoint}, default=repr).encode(),
        )

    choices = {f"/data/{n}/{seconds}": partial(data, n, seconds) for n in range(MOST_BASELINES) for seconds in _SPANS_S}

    files = {
        "/": _PAGE / "index.html",
        **{f"/{name}": _PAGE / name for name in ("monitor.js", "overview.js", "plots.js", "monitor.css")},
        "/plotly.min.js": plotly,
    }
    try:
        telemetry = Telemetry(endpoint, keys=keys)
    except ValueError as error:
        raise InputError(str(error)) from None
    WebServer(
        address,
        {"/data": data, **choices, **{url: partial(_file, path) for url, path in files.items()}},
        check_host=True,
    ).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))
    print(f"The live view of {endpoint} is at http://{address}/", flush=True)
    while True:
        with contextlib.suppress(Silence, KeyError, TypeError, ValueError, IndexError):
            view.add(telemetry.receive())

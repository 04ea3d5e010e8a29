"""`fringe-tracker check`."""

import json
import sys
import textwrap
from typing import Annotated

import typer

from tracker.cli.common import ConfigOption, JsonOption, TimeoutOption
from tracker.config.settings import load

_WIDTH, _MARGIN = 100, 7


def check(
    config: ConfigOption = None,
    seconds: Annotated[float, typer.Option(help="For how many seconds to listen.", min=0.0, max=600)] = 2.0,
    timeout: TimeoutOption = 5.0,
    as_json: JsonOption = False,
) -> None:
    """Listen to the camera, and say what to put right next.

    It needs no daemon, and moves nothing. Each line is marked ok or FIX, and the exit status is 1 if any is FIX.
    """
    from tracker.checkup import report

    settings, findings = load(config), []
    for finding in report.check(settings, seconds, timeout):
        findings.append(finding)
        if as_json:
            print(json.dumps(finding._asdict() | {"ok": not finding.remedy}), flush=True)
        else:
            topic = finding.topic[0].upper() + finding.topic[1:]
            _say("FIX" if finding.remedy else "ok", f"{topic}: {finding.text} {finding.remedy or ''}")
    step = report.next_step(settings, findings)
    if as_json:
        print(json.dumps({"topic": "next", "text": step}))
    else:
        _say("Next", step)
    raise typer.Exit(int(any(finding.remedy for finding in findings)))


def _say(mark: str, text: str) -> None:
    """Wrapped only in a terminal, so that a script finds each finding on one line."""
    lines = textwrap.wrap(text, _WIDTH - _MARGIN, break_long_words=False) if sys.stdout.isatty() else [text.strip()]
    print(mark.ljust(_MARGIN) + ("\n" + " " * _MARGIN).join(lines), flush=True)

"""The manual's commands, word for word. FRINGE_BIN names the installation, which in CI is the wheel's."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress

import pytest

from support import BIN, ROOT

# A step's commands, and the first block of text after them, which is what the page says that they print.
STEP = re.compile(r"```sh\n(.*?)```\n(?:(?:(?!```).)*```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"[+-]?\d[\d.]*(e[+-]\d+)?")
END_OF_STEP = "end of a step"
LONGEST_S = 600


def shape(line):
    """Its words, since the numbers differ from run to run."""
    return NUMBER.sub("#", line).split()


def missing(shown, printed):
    """The first line of the page that was not printed in its turn. Dots stand for lines, or the rest of one."""
    lines = map(shape, printed.splitlines())
    for line in shown.splitlines():
        cut, wanted = line.endswith("..."), shape(line.removesuffix("..."))
        if wanted and not any((words[: len(wanted)] if cut else words) == wanted for words in lines):
            return line
    return None


def follow(page, folder):
    """Returns all that was printed."""
    steps = STEP.findall((ROOT / "docs" / page).read_text())
    # Only a step whose report has something to fix may fail.
    script = "".join(f"set {'+-'['FIX' not in shown]}e\n{commands}echo {END_OF_STEP}\n" for commands, shown in steps)
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "follow.sh").write_text(script)
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    path = {"PATH": os.environ.get("FRINGE_BIN", str(BIN)) + os.pathsep + clean["PATH"], "PYTHONUNBUFFERED": "1"}
    with (folder / "printed").open("w") as log:
        options = {"cwd": folder, "env": clean | path, "stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        shell = subprocess.Popen(["bash", "follow.sh"], start_new_session=True, **options)
        try:
            status = shell.wait(LONGEST_S)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    printed = (folder / "printed").read_text()
    assert status == 0, printed
    for (commands, shown), own in zip(steps, printed.split(END_OF_STEP)[:-1], strict=True):
        assert missing(shown, own) is None, commands + own
    return printed


@pytest.mark.parametrize(
    ("shown", "line"),
    [("a 1.5 nm\n...\nc ...", None), ("c d\na 2 nm", "a 2 nm"), ("a 1 pm", "a 1 pm"), ("a", "a"), ("b 3", "b 3")],
)
def test_a_page_may_differ_from_the_output_only_in_numbers_and_in_what_it_leaves_out(shown, line):
    assert missing(shown, "a   -20e+03 nm\nb\nc d\n") == line


@pytest.mark.parametrize("page", sorted((ROOT / "docs/tutorials").glob("*.md")), ids=lambda page: page.name)
def test_every_command_names_its_configuration(page):
    script = "".join(commands for commands, _ in STEP.findall(page.read_text())).replace("\\\n", "")
    commands = re.findall(r"\bfringe-(?:tracker|sim) .*", script)
    assert len(commands) > 10
    assert [command for command in commands if "--config " not in command] == []


@pytest.mark.tutorial
def test_the_bench_is_calibrated_and_locked(tmp_path):
    printed = follow("tutorials/bench.md", tmp_path)
    assert float(re.findall(r"Residual: (.*) nm rms", printed)[0]) < 150  # a quarter of a fringe
    assert (tmp_path / "first-lock/lock.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.tutorial
def test_the_array_measures_a_star(tmp_path):
    (diameter,) = re.findall(r"Giant: (.*) ± .* mas", follow("tutorials/array.md", tmp_path))
    assert float(diameter) == pytest.approx(3.2, abs=0.1)


@pytest.mark.tutorial
@pytest.mark.parametrize("page", ["how-to/several-computers.md", "how-to/scan.md", "how-to/images.md"])
def test_a_guide_works_as_it_is_written(tmp_path, page):
    assert follow(page, tmp_path).count(END_OF_STEP) > 1

import pytest
import typer.main
from typer.testing import CliRunner

from sim_camera.app import app as simulator
from tracker.cli.app import app as tracker


def commands(command, words=()):
    yield words, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*words, name))


@pytest.mark.parametrize("app", [tracker, simulator])
def test_every_command_and_option_is_explained_and_no_summary_is_cut_short(app):
    for words, command in commands(typer.main.get_command(app)):
        assert all(text and text.rstrip().endswith(".") for text in [command.help, *(p.help for p in command.params)])
        listed = CliRunner().invoke(app, [*words, "--help"], terminal_width=78).output.partition("Commands:")[2]
        assert "..." not in listed, words

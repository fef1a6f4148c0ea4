import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from rtinv.cli.app import app

ROOT = get_command(app)
COMMANDS = [[name] for name in ROOT.commands if name != "sessions"]
COMMANDS += [["sessions", name] for name in ROOT.commands["sessions"].commands]


def help_of(words):
    done = CliRunner().invoke(app, [*words, "--help"], env={"COLUMNS": "200"})
    assert done.exit_code == 0, done.output
    return re.sub(r"\x1b\[[0-9;]*m", "", done.output)


@pytest.mark.parametrize("words", [[], ["sessions"], *COMMANDS], ids=" ".join)
def test_help_names_no_python_type(words):
    assert not re.search(r"<\w[\w |]*>|\b(TEXT|INTEGER|FLOAT|BOOLEAN)\b", help_of(words))


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_the_example_is_one_that_the_command_takes(words):
    example = re.search(r"Example: rtinv (.*)", help_of(words)).group(1).split()
    assert example[: len(words)] == words
    command = ROOT
    for word in words:
        command = command.commands[word]
    assert command.make_context(words[-1], example[len(words) :]).args == []


def test_the_flags_of_run_are_grouped():
    text = help_of(["run"])
    assert text.index(" Input ") < text.index("--stream") < text.index(" Imaging ")

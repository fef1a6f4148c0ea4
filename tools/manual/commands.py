"""The commands, from what `--help` knows."""

from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from rtinv.cli.app import app
from tools.manual.tables import table


def paragraphs() -> Iterator[str]:
    yield "# Commands"
    yield "`rtinv COMMAND --help` shows the same. Flags override a [config](settings.md)."
    yield from _described("rtinv", get_command(app))


def _described(name: str, command: Any) -> Iterator[str]:
    if hasattr(command, "commands"):
        for word, each in command.commands.items():
            yield from _described(f"{name} {word}", each)
        return
    yield f"## {name}"
    yield command.help
    yield f"```sh\n{command.epilog.removeprefix('Example: ')}\n```"
    rows = [[_spelling(p), _default(p), p.help or ""] for p in command.params]
    yield table(["argument", "default", "meaning"], rows)


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"`{parameter.metavar}`"
    value = "" if parameter.is_flag else " " + parameter.metavar.replace("|", " or ")
    return ", ".join(f"`{flag}{value}`" for flag in [*parameter.opts, *parameter.secondary_opts])


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    if parameter.default is None or parameter.default is False:
        return ""
    return "on" if parameter.default is True else str(parameter.default)

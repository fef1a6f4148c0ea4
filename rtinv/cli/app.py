"""The list of commands. Each imports what it needs when it runs, so that --help is quick."""

from collections.abc import Callable
from typing import Annotated

import typer

import rtinv
from rtinv.cli import (
    calibrate,
    demo,
    design,
    inspect,
    invert,
    replay,
    run,
    serve,
    sessions,
    simulate,
    streams,
    view,
    watch,
)
from rtinv.cli.help import Command, Group

app = typer.Typer(
    cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)

_LIVE, _FILES, _SERVER = "Live EEG", "Files and planning", "Many headsets"
# Each command, its group in --help, and its example.
_COMMANDS: list[tuple[Callable[..., None], str, str]] = [
    (demo.demo, _LIVE, "rtinv demo --duration 60"),
    (simulate.simulate, _LIVE, "rtinv simulate --name Headset"),
    (streams.streams, _LIVE, "rtinv streams"),
    (inspect.inspect, _LIVE, "rtinv inspect --stream Muse"),
    (run.run, _LIVE, "rtinv run --view --plugin consistency --record session.xdf"),
    (watch.watch, _LIVE, "rtinv watch tcp://127.0.0.1:5566"),
    (view.view, _LIVE, "rtinv view --session ann"),
    (calibrate.calibrate, _LIVE, "rtinv calibrate --duration 30 --blinks -o rest.cal"),
    (invert.invert, _FILES, "rtinv invert rest.edf -o report.html"),
    (replay.replay, _FILES, "rtinv replay rest.edf --loop"),
    (design.design, _FILES, "rtinv design --target precentral-lh --best 8"),
    (serve.serve, _SERVER, "rtinv serve server.toml"),
    (serve.keygen, _SERVER, "rtinv keygen keys/server"),
]
for command, group, example in _COMMANDS:
    app.command(cls=Command, rich_help_panel=group, epilog=f"Example: {example}")(command)
app.add_typer(sessions.app, name="sessions", rich_help_panel=_SERVER)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rtinv {rtinv.__version__}")
        raise typer.Exit


@app.callback(epilog="Start with: rtinv demo")
def _about(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Real-time EEG source imaging. Research software, not a medical device."""
    if context.invoked_subcommand != "serve":  # whose log is JSON
        from rtinv.cli.terminal import tell_of_compiling

        tell_of_compiling()

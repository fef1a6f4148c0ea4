"""The list of commands. Each imports what it needs when it runs, so that --help is quick."""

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
    streams,
    view,
    watch,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for command in (
    demo.demo,
    run.run,
    invert.invert,
    replay.replay,
    streams.streams,
    inspect.inspect,
    watch.watch,
    view.view,
    calibrate.calibrate,
    design.design,
    serve.serve,
    serve.keygen,
):
    app.command()(command)
app.add_typer(sessions.app, name="sessions")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rtinv {rtinv.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Real-time EEG source imaging. Research software, not a medical device."""

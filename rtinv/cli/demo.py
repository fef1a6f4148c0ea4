"""`rtinv demo`"""

from enum import StrEnum
from typing import Annotated

from typer import Option

from rtinv.cli import options
from rtinv.cli.live import until_signalled
from rtinv.cli.terminal import tell
from rtinv.cli.view import NoBrowser
from rtinv.errors import InputError


class Scenario(StrEnum):
    MOVING = "moving"
    EVOKED = "evoked"


def demo(
    duration: options.Duration = None,
    method: options.Method = None,
    clean: options.Clean = None,
    sources: options.Sources = None,
    publish: options.Publish = None,
    scenario: Annotated[
        Scenario,
        Option(
            help="Moving sources, or evoked responses that reveal the skull.",
            metavar="moving|evoked",
        ),
    ] = Scenario.MOVING,
    skull: Annotated[
        float | None,
        Option(
            help="The evoked scenario's true skull, in S/m.", show_default="0.012", metavar="S/M"
        ),
    ] = None,
    skull_end: Annotated[
        float | None,
        Option(help="Let the skull drift to this value over two minutes.", metavar="S/M"),
    ] = None,
    no_browser: NoBrowser = False,
) -> None:
    """Track two simulated sources through real LSL and ZeroMQ. It needs no hardware."""
    skulls = {k: v for k, v in {"skull": skull, "skull_end": skull_end}.items() if v is not None}
    evoked = scenario is Scenario.EVOKED
    if skulls and not evoked:
        raise InputError("--skull and --skull-end belong to --scenario evoked. Add that option.")
    tell("Starting the demo; Ctrl-C ends it.")
    if evoked:
        plugins = ["conductivity"]
        own = ("update=true", "half_life=15", "geometry_error=0.15")  # its head is the template
        sets = [f"plugins.conductivity.{setting}" for setting in own]
    else:
        plugins = ["consistency", "feedback"]
        sets = ["plugins.feedback.baseline=3", "plugins.feedback.adapt=8"]
    config = options.configure(None, locals())

    from rtinv.cli.showcase import showcase

    until_signalled(showcase(config, duration, skulls if evoked else None, not no_browser))

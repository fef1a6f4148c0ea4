"""`rtinv run`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from rtinv.cli import options
from rtinv.cli.live import (
    Actions,
    begin_search,
    configure_lsl,
    first_to_end,
    serve_session,
    until_signalled,
)
from rtinv.cli.terminal import tell
from rtinv.cli.view import NoBrowser


def run(
    config: options.ConfigArgument = None,
    stream: options.Stream = None,
    board: options.Board = None,
    board_options: options.BoardOptions = None,
    method: options.Method = None,
    band: options.Band = None,
    clean: options.Clean = None,
    keep: options.Keep = None,
    sources: options.Sources = None,
    unit: options.Unit = None,
    channels: options.Channels = None,
    device: options.Device = None,
    montage: options.Montage = None,
    head: options.Head = None,
    calibration: options.Calibration = None,
    calibrate: options.Calibrate = None,
    record: Annotated[
        Path | None,
        Option(
            metavar="FILE.xdf",
            help="Record the session to a new XDF file.",
            rich_help_panel=options.OUTPUT,
        ),
    ] = None,
    plugins: options.Plugins = None,
    sets: options.Sets = None,
    session: Annotated[
        str | None,
        Option(
            help="Its name in topics.",
            show_default="main",
            metavar="NAME",
            rich_help_panel=options.NETWORK,
        ),
    ] = None,
    publish: options.Publish = None,
    duration: options.Duration = None,
    wait: options.Wait = None,
    view: Annotated[
        bool, Option("--view", help="Serve the dashboard too.", rich_help_panel=options.OUTPUT)
    ] = False,
    no_browser: NoBrowser = False,
    insecure: options.Insecure = False,
) -> None:
    """Image a live LSL stream and publish the estimates."""
    arguments = dict(locals())
    search = None if board else begin_search()  # streams answer while the rest is loaded
    settings = options.configure(config, arguments)
    if search is None:
        configure_lsl(required=not settings.input.board)

    from rtinv.cli.head_picture import show_electrodes
    from rtinv.transport.listening import check_exposure
    from rtinv.transport.publisher import Publisher
    from rtinv.web import launch

    async def main() -> None:
        publisher = Publisher(settings.output.publish)
        tell(f'Publishing session "{settings.session}" on {publisher.endpoint}.')
        actions = Actions()
        with ExitStack() as stack:
            if view:
                viewer = launch.beside(
                    publisher.endpoint, settings.session, not no_browser, tell, actions.deliver
                )
                stack.enter_context(viewer)
            await first_to_end(
                serve_session(settings, publisher, duration, tell, actions, search),
                show_electrodes(publisher.channel(settings.session)),
            )

    check_exposure(settings.output.publish, insecure, "Use `rtinv serve` with keys")
    options.check_files(settings)
    until_signalled(main())

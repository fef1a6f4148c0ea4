"""`rtinv view`"""

from typing import Annotated

from typer import Option

from rtinv.cli import options
from rtinv.cli.live import until_signalled
from rtinv.cli.terminal import tell

NoBrowser = Annotated[
    bool,
    Option(
        "--no-browser",
        help="Do not open the dashboard in a browser.",
        rich_help_panel=options.OUTPUT,
    ),
]


def view(
    endpoint: options.Engine = "tcp://127.0.0.1:5566",
    session: Annotated[str, Option(help="The session to show.", metavar="NAME")] = "main",
    port: Annotated[
        int | None,
        Option(
            min=0,
            max=65535,
            help="0 takes any.",
            show_default="8566 if free",
            metavar="PORT",
            rich_help_panel=options.NETWORK,
        ),
    ] = None,
    host: Annotated[
        str,
        Option(
            help="The address to listen on.", metavar="ADDRESS", rich_help_panel=options.NETWORK
        ),
    ] = "127.0.0.1",
    no_browser: NoBrowser = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Show a running session in the browser."""
    from rtinv.transport.listening import check_exposure
    from rtinv.web import launch
    from rtinv.web.server import Viewer

    async def main() -> None:
        with launch.listen(host, port) as listener:
            viewer = Viewer(endpoint, session, key, server_key)
            if not listener.getsockname()[0].startswith(("127.", "::1")):
                tell("Anyone who can reach this port can see the EEG: it has no password.")
            launch.announce(launch.address(listener), not no_browser, tell)
            await viewer.serve(listener, host)

    check_exposure(
        f"http://{host}:{port or 0}", insecure, "The dashboard has no password, so keep it local"
    )
    until_signalled(main())

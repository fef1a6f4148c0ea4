"""`rtinv watch`"""

from typing import Annotated

from typer import Option

from rtinv.cli import options
from rtinv.cli.live import first_to_end, until_signalled
from rtinv.errors import InputError


def watch(
    endpoint: options.Engine = "tcp://127.0.0.1:5566",
    session: Annotated[str, Option(help="The session to show.", metavar="NAME")] = "main",
    duration: Annotated[
        float | None, Option(min=0, help="Stop after this many seconds.", metavar="SECONDS")
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Show a running session in the terminal."""
    from rtinv.cli.monitor import KINDS, Monitor
    from rtinv.transport.subscriber import Subscriber
    from rtinv.transport.wire import WireError

    async def main() -> None:
        monitor = Monitor(f'Waiting for session "{session}" at {endpoint}.')
        async with Subscriber(
            endpoint, KINDS, session=session, newest=True, key=key, server_key=server_key
        ) as frames:
            await first_to_end(monitor.follow(frames), monitor.show(), limit=duration)

    try:
        until_signalled(main())
    except WireError as error:
        raise InputError(f"{error} Is {endpoint} the engine's endpoint?") from None

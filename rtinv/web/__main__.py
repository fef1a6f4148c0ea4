"""The viewer that `launch.beside` starts: it lives while its input does.

It prints its address and its token, and then each of the operator's actions as JSON.
"""

import asyncio
import json
import os
import secrets
import signal
import sys
import threading

from rtinv.web import launch

_NICENESS = 10


def main(endpoint: str, session: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the engine, which then ends this
    listener = launch.listen()
    token = secrets.token_urlsafe(16)
    print(launch.address(listener), token, flush=True)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    threading.Thread(target=_end_with_input, daemon=True).start()

    from rtinv.web.control import Control
    from rtinv.web.server import Viewer

    async def serve() -> None:
        control = Control(token, lambda action: print(json.dumps(action), flush=True))
        await Viewer(endpoint, session).serve(listener, launch.DEFAULT_HOST, control)

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(serve())


def _end_with_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The viewer that `launch.beside` starts: it lives while its input does.

It prints its address and its token, and then each of the operator's actions as JSON.
"""

import asyncio
import json
import os
import secrets
import sys
import threading
from typing import BinaryIO

from rtinv.system.loops import Loop
from rtinv.system.processes import begin_helper
from rtinv.web import launch


def main(endpoint: str, session: str) -> None:
    parent = begin_helper()
    listener = launch.listen()
    token = secrets.token_urlsafe(16)
    print(launch.address(listener), token, flush=True)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()

    from rtinv.web.control import Control
    from rtinv.web.server import Viewer

    async def serve() -> None:
        control = Control(token, lambda action: print(json.dumps(action), flush=True))
        await Viewer(endpoint, session).serve(listener, launch.DEFAULT_HOST, control)

    with asyncio.Runner(loop_factory=Loop) as runner:
        runner.run(serve())


def _end_with(parent: BinaryIO) -> None:
    parent.read(1)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A live session on a BrainFlow board."""

import asyncio
import threading
from collections.abc import Callable

from rtinv.config.schema import Config
from rtinv.inputs.backlog import PushedBacklog
from rtinv.inputs.board import POLL, Board
from rtinv.live.session import Session
from rtinv.live.threads import call_from_thread, in_thread
from rtinv.transport.sink import Sink

_RELEASE = 1.0  # s to wait for the board to stop streaming


class BoardSession(Session):
    """A board that falls silent shows as `stalled`. One that reports an error ends the session."""

    def __init__(self, config: Config, sink: Sink, tell: Callable[[str], None], name: str) -> None:
        super().__init__(config, sink, tell)
        self._board = Board(name, **config.input.board_options)

    async def _follow(self, ready: Callable[[], None]) -> None:
        steps = await self._build(self._board.description)
        loop, backlog = asyncio.get_running_loop(), PushedBacklog()
        stop, stopped = threading.Event(), threading.Event()

        def read() -> None:
            try:
                with self._board as board:
                    call_from_thread(loop, ready)
                    while not stop.wait(POLL):
                        for chunk in board.read():
                            call_from_thread(loop, backlog.put, chunk)
            finally:
                stopped.set()

        jobs = [
            asyncio.create_task(in_thread(read)),
            asyncio.create_task(self._read(backlog, steps)),
        ]
        try:
            for job in (await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED))[0]:
                job.result()
        finally:
            stop.set()
            for job in jobs:
                job.cancel()
            await asyncio.wait(jobs)
            await in_thread(lambda: stopped.wait(_RELEASE))

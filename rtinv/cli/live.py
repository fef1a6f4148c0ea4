"""The event loop of the live commands."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import TYPE_CHECKING, Any

from rtinv.errors import MissingLibrary
from rtinv.live.loop import LendingLoop
from rtinv.live.threads import call_from_thread
from rtinv.system.loops import on_stop_signals

if TYPE_CHECKING:
    from rtinv.config.schema import Config
    from rtinv.inputs.lsl.streams import Search
    from rtinv.live.session import Session
    from rtinv.transport.publisher import Publisher
    from rtinv.transport.sink import Sink


def configure_lsl(required: bool) -> bool:
    """Returns whether there is LSL. Even where no input needs it, a plugin may open an outlet."""
    try:
        from rtinv.inputs.lsl import streams
    except MissingLibrary:
        if required:
            raise
        return False
    streams.configure()
    return True


def begin_search() -> "Search | None":
    if not configure_lsl(required=False):
        return None
    from rtinv.inputs.lsl.streams import Search

    return Search()


def until_signalled(main: Coroutine[Any, Any, None]) -> None:
    """Run `main`. Ctrl-C and SIGTERM cancel it, which is a normal end."""
    with asyncio.Runner(loop_factory=LendingLoop) as runner:
        loop = runner.get_loop()
        task = loop.create_task(main)

        def stop(*_: object) -> None:
            if not loop.is_closed() and not task.cancelling():
                loop.call_soon_threadsafe(task.cancel)

        on_stop_signals(loop, stop)
        loop.run_until_complete(asyncio.wait([task]))
        if not task.cancelled():
            task.result()


class Actions(asyncio.Queue[str]):
    """The operator's, on their way from the viewer to the session. Make it on the loop."""

    def __init__(self) -> None:
        super().__init__()
        self.deliver = partial(call_from_thread, asyncio.get_running_loop(), self.put_nowait)

    async def follow(self, act: Callable[[str], None]) -> None:
        while True:
            act(await self.get())


async def serve_session(
    config: "Config",
    publisher: "Publisher",
    duration: float | None,
    tell: Callable[[str], None],
    actions: Actions,
    search: "Search | None" = None,
) -> None:
    """One session on a publisher, which is closed at the end."""
    from rtinv.live.realtime import realtime

    subscriptions = asyncio.create_task(publisher.serve())
    try:
        with realtime():
            session = _session(config, publisher.channel(config.session), tell, search)
            await first_to_end(session.run(duration), actions.follow(session.act))
    finally:
        subscriptions.cancel()
        publisher.close()


def _session(
    config: "Config", sink: "Sink", tell: Callable[[str], None], search: "Search | None"
) -> "Session":
    if config.input.board:
        from rtinv.live.board_session import BoardSession

        return BoardSession(config, sink, tell, config.input.board)
    from rtinv.live.lsl_session import LslSession

    return LslSession(config, sink, tell, search)


async def first_to_end(*jobs: Coroutine[Any, Any, Any], limit: float | None = None) -> None:
    """Run jobs until one ends or `limit` seconds pass, then cancel the rest."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, timeout=limit, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()

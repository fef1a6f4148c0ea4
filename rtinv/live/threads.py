"""Run slow work on threads, and bring its results back to the event loop."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from rtinv.base.background import outcome_of
from rtinv.base.callbacks import ignore

T = TypeVar("T")


class Threaded:
    """A `Background` on daemon threads, since an executor would hold up Ctrl-C until work ends.

    Make it on the loop. A thread that has borrowed the loop's place may then call it too.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()

    def __call__(self, work: Callable[[], T], done: Callable[[Future[T]], object]) -> None:
        def run() -> None:
            call_from_thread(self._loop, done, outcome_of(work))

        threading.Thread(target=run, daemon=True).start()


async def in_thread(work: Callable[[], T], abandon: Callable[[T], object] = ignore) -> T:
    """`abandon` gets the result if the caller was cancelled meanwhile."""
    finished: asyncio.Future[Future[T]] = asyncio.get_running_loop().create_future()

    def done(outcome: Future[T]) -> None:
        if not finished.done():
            finished.set_result(outcome)
        elif outcome.exception() is None:
            abandon(outcome.result())

    Threaded()(work, done)
    return (await finished).result()


def call_from_thread(
    loop: asyncio.AbstractEventLoop, callback: Callable[..., Any], *args: Any
) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has closed, so nothing waits for this
        loop.call_soon_threadsafe(callback, *args)

"""Slow work, beside the data path when live and in line when offline."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Background(Protocol):
    def __call__(self, work: Callable[[], T], done: Callable[[Future[T]], object]) -> None:
        """Do `work`, then call `done` with its outcome on the pipeline's thread."""


def inline(work: Callable[[], T], done: Callable[[Future[T]], object]) -> None:
    done(_outcome(work))


def threaded(work: Callable[[], T], done: Callable[[Future[T]], object]) -> None:
    """On a daemon thread, because an executor would hold up Ctrl-C until the work ends."""
    loop = asyncio.get_running_loop()
    threading.Thread(
        target=lambda: call_from_thread(loop, done, _outcome(work)), daemon=True
    ).start()


async def in_thread(work: Callable[[], T], abandon: Callable[[T], object] = id) -> T:
    """`abandon` gets the result if the caller was cancelled meanwhile."""
    finished: asyncio.Future[Future[T]] = asyncio.get_running_loop().create_future()

    def done(outcome: Future[T]) -> None:
        if not finished.done():
            finished.set_result(outcome)
        elif outcome.exception() is None:
            abandon(outcome.result())

    threaded(work, done)
    return (await finished).result()


def call_from_thread(
    loop: asyncio.AbstractEventLoop, callback: Callable[..., Any], *args: Any
) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has closed, so nothing waits for this
        loop.call_soon_threadsafe(callback, *args)


def _outcome(work: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future

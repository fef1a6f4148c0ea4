"""Event loops and waiting on sockets."""

import asyncio
import select
import selectors
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

from rtinv.system.clocks import fine_clock
from rtinv.system.processes import STOP_SIGNALS

SLICE = 0.2  # s; on Windows a signal ends no wait, so none may last longer

_MOST_SOCKETS = 512  # in one `select` on Windows, which also refuses none
_TURN = 0.002  # s between looks at more than that


class BatchSelector(selectors.SelectSelector):
    """`select` on any number of sockets."""

    def _select(self, readers: Any, writers: Any, _: Any, timeout: float | None) -> Any:
        timeout = SLICE if timeout is None else min(timeout, SLICE)
        readers, writers = list(readers), list(writers)
        starts = range(0, max(len(readers), len(writers)), _MOST_SOCKETS)
        readable, writable = [], []
        for start in starts:
            some, others = (each[start : start + _MOST_SOCKETS] for each in (readers, writers))
            ready = select.select(some, others, others, timeout if len(starts) == 1 else 0)
            readable += ready[0]
            writable += ready[1] + ready[2]  # a connection that has failed is among the last
        if len(starts) != 1 and not readable and not writable:
            time.sleep(min(timeout, _TURN))
        return readable, writable, []


Selector: Any = BatchSelector if sys.platform == "win32" else selectors.DefaultSelector


class Loop(asyncio.SelectorEventLoop):
    """ZeroMQ needs a selector loop, which is not the default on Windows."""

    def __init__(self, selector: selectors.BaseSelector | None = None) -> None:
        super().__init__(selector or Selector())
        self._clock_resolution = 1e-6  # timers may be this early

    def time(self) -> float:
        return fine_clock()


def on_stop_signals(loop: asyncio.AbstractEventLoop, stop: Callable[..., object]) -> None:
    for number in STOP_SIGNALS:
        try:
            loop.add_signal_handler(number, stop)
        except NotImplementedError:
            signal.signal(number, stop)


async def wait_readable(descriptors: list[int], seconds: float) -> None:
    """On whichever loop the caller runs. Windows' default one cannot watch a socket itself."""
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    try:
        for descriptor in descriptors:
            loop.add_reader(descriptor, ready.set)
    except NotImplementedError:
        await asyncio.to_thread(_wait_readable, descriptors, seconds)
        return
    timer = loop.call_later(seconds, ready.set)
    try:
        await ready.wait()
    finally:
        timer.cancel()
        for descriptor in descriptors:
            loop.remove_reader(descriptor)


def _wait_readable(descriptors: list[int], seconds: float) -> None:
    try:
        select.select(descriptors, [], [], seconds)
    except OSError:
        return  # it was closed meanwhile, as the caller will find

"""An event loop whose place another thread can take while it sleeps.

Waking the loop costs a tenth of a millisecond or more. So a reader that finds it asleep does the
work itself, holding the lock that the loop holds at all other times. To asyncio a borrower is
still another thread, so the data path keeps the loop that it needs and never looks it up.
"""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

from rtinv.base.callbacks import ignore
from rtinv.system.loops import Loop, Selector


class _Selector(Selector):
    def __init__(self, lock: threading.Lock) -> None:
        super().__init__()
        self._lock = lock

    def select(self, timeout: float | None = None) -> Any:
        if timeout == 0:
            return super().select(0)
        self._lock.release()
        try:
            return super().select(timeout)
        finally:
            self._lock.acquire()


class LendingLoop(Loop):
    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._turn.acquire()
        self._has_news = False
        super().__init__(_Selector(self._turn))

    def lend(self, work: Callable[..., object], *arguments: Any) -> bool:
        """From another thread: do the work as if on the loop, if that sleeps."""
        if not self._turn.acquire(False):
            return False
        try:
            self._has_news = False
            work(*arguments)
        finally:
            if self._has_news:
                self._wake()
            self._turn.release()
        return True

    def _wake(self) -> None:
        """End the loop's sleep, so that it sees what a borrower has scheduled."""
        self.call_soon_threadsafe(ignore)

    def call_soon(self, *arguments: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self._has_news = True
        return super().call_soon(*arguments, **options)

    def call_at(self, *arguments: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self._has_news = True
        return super().call_at(*arguments, **options)

    def set_debug(self, enabled: bool) -> None:
        """Debug mode would take a borrower for a stray thread."""
        super().set_debug(False)

"""A thread that helps with the expansion, on another core than its caller's."""

import queue
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from rtinv.system.processes import current_core, keep_off_core


class SecondThread:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[..., object], Any]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()
        self._avoided = -1

    def offer(self, call: Callable[..., object], *arguments: Any) -> None:
        """It is dropped if the last one has not begun, so the caller must not depend on it."""
        if (core := current_core()) is not None and core != self._avoided:
            # Linux tends to wake a thread on its waker's core, where the two would take turns.
            self._avoided = core
            keep_off_core(self._thread.native_id or 0, core)
        if self._jobs.empty():
            self._jobs.put((call, arguments))

    def _work(self) -> None:
        while True:
            call, arguments = self._jobs.get()
            call(*arguments)
            del arguments  # so that the output can be used again


second_thread = cache(SecondThread)

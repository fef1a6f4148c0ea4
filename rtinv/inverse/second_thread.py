"""A thread that helps with the expansion, on another core than its caller's."""

import contextlib
import ctypes
import os
import queue
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any


class SecondThread:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[..., object], Any]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()
        self._where = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None
        self._avoided = -1

    def offer(self, call: Callable[..., object], *arguments: Any) -> None:
        """It is dropped if the last one has not begun, so the caller must not depend on it."""
        if self._where and (core := self._where()) != self._avoided:
            # Linux tends to wake a thread on its waker's core, where the two would take turns.
            self._avoided = core
            with contextlib.suppress(OSError):
                os.sched_setaffinity(self._thread.native_id or 0, os.sched_getaffinity(0) - {core})
        if self._jobs.empty():
            self._jobs.put((call, arguments))

    def _work(self) -> None:
        while True:
            call, arguments = self._jobs.get()
            call(*arguments)
            del arguments  # so that the output can be used again


second_thread = cache(SecondThread)

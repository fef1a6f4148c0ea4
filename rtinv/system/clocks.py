"""LSL's clock, with or without LSL, and timers that are fine enough for EEG."""

import ctypes
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_COARSEST = 0.05  # s; a clock that falls further behind has been set or has slept

# On Windows, time.monotonic steps by 16 ms before Python 3.13.
fine_clock: Callable[[], float] = time.perf_counter if sys.platform == "win32" else time.monotonic


@cache
def _lsl_clock() -> Callable[[], float]:
    try:
        from pylsl import local_clock
    except (ImportError, OSError, RuntimeError):
        return fine_clock
    return local_clock


# On Linux and Windows LSL reads the same clock, and Python does so without giving up its lock.
clock: Callable[[], float] = (
    fine_clock if sys.platform in ("linux", "win32") else lambda: _lsl_clock()()
)


class FromMonotonic:
    """Brings a time by `time.monotonic()` onto `fine_clock`."""

    def __init__(self) -> None:
        self._offset = float("inf")

    def __call__(self, moment: float) -> float:
        if fine_clock is time.monotonic:
            return moment
        coarse = time.monotonic()
        offset = fine_clock() - coarse  # least just after the coarse clock has stepped
        if not self._offset < offset < self._offset + _COARSEST:
            self._offset = offset
        return moment + self._offset


@contextmanager
def fine_timers() -> Iterator[None]:
    """Windows ends a wait on a grid of 16 ms, unless it is asked for 1 ms."""
    if sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)
    try:
        yield
    finally:
        if sys.platform == "win32":
            ctypes.windll.winmm.timeEndPeriod(1)

"""Pull what an inlet has, through buffers and arguments that are made once.

pylsl's `pull_chunk` makes them for each call, which costs as much as all the filtering.
"""

import ctypes
from typing import Any

import numpy as np
from pylsl.util import handle_error

_MOST = 256  # samples
_NOTHING = np.empty((0, 0)), np.empty(0)


class Puller:
    """A call waits up to `timeout` for one sample, and adds whatever else is there."""

    def __init__(self, inlet: Any, timeout: float) -> None:
        self._inlet, self._timeout = inlet, timeout
        self._width = width = inlet.channel_count
        self._data, self._stamps = np.empty((_MOST, width), inlet.np_dtype), np.empty(_MOST)
        self._error = ctypes.c_int()
        self._pull = getattr(inlet, "do_pull_chunk", None)
        self._first, self._rest = self._arguments(0, 1, timeout), self._arguments(1, _MOST - 1, 0)

    def __call__(self, correction: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples, and their stamps plus `correction`."""
        if self._pull is None:
            data, stamps = self._inlet.pull_chunk(self._timeout, _MOST, min_samples=1)
            return data, stamps + correction
        values = self._pull(*self._first)
        if self._error.value:
            handle_error(self._error)
        if not values:
            return _NOTHING
        # If the stream ends in between, the next call says so.
        values += self._pull(*self._rest)
        count = values // self._width
        return self._data[:count].copy(), self._stamps[:count] + correction

    def _arguments(self, row: int, count: int, timeout: float) -> tuple[Any, ...]:
        return (
            getattr(self._inlet, "obj", None),
            ctypes.c_void_p(self._data[row:].ctypes.data),
            ctypes.c_void_p(self._stamps[row:].ctypes.data),
            ctypes.c_size_t(count * self._width),
            ctypes.c_size_t(count),
            ctypes.c_double(timeout),
            ctypes.byref(self._error),
        )

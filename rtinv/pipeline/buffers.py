"""Use large output arrays again once nothing refers to them, ZeroMQ included."""

import sys

import numpy as np

_KEPT = 4


class Buffers:
    def __init__(self) -> None:
        self._kept = [np.empty(0, np.float32) for _ in range(_KEPT)]
        self._unused = self._references(0)

    def take(self, rows: int, columns: int) -> np.ndarray:
        size = rows * columns
        for place in range(_KEPT):
            if self._references(place) == self._unused:  # every view of it would count
                if self._kept[place].size < size:
                    self._kept[place] = np.empty(size, np.float32)
                return self._kept[place][:size].reshape(rows, columns)
        return np.empty((rows, columns), np.float32)

    def _references(self, place: int) -> int:
        return sys.getrefcount(self._kept[place])

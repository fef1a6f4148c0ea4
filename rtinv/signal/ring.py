"""A preallocated ring of samples between one writing and one reading thread."""

import threading
from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    data: np.ndarray  # (samples, channels)
    stamps: np.ndarray  # when each sample was measured
    arrivals: np.ndarray  # when each sample was written
    dropped: int  # samples overwritten, unread, just before these


class RingBuffer:
    """When it is full the oldest samples give way, and the next read says how many."""

    def __init__(self, capacity: int, n_channels: int) -> None:
        self.capacity = capacity
        self._rows = np.zeros((capacity, n_channels + 2))
        self._written = 0
        self._read = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return min(self._written - self._read, self.capacity)

    def write(self, data: np.ndarray, stamps: np.ndarray, arrival: float) -> None:
        with self._lock:
            done = max(0, len(data) - self.capacity)
            while done < len(data):
                start = (self._written + done) % self.capacity
                rows = self._rows[start : start + len(data) - done]
                rows[:, :-2] = data[done : done + len(rows)]
                rows[:, -2] = stamps[done : done + len(rows)]
                rows[:, -1] = arrival
                done += len(rows)
            self._written += len(data)

    def read(self, most: int) -> Block:
        """A copy of the oldest unread samples."""
        with self._lock:
            count = min(most, len(self))
            first = self._written - len(self)
            start = first % self.capacity
            rows = self._rows[start : start + count].copy()
            if len(rows) < count:
                rows = np.concatenate([rows, self._rows[: count - len(rows)]])
            dropped, self._read = first - self._read, first + count
        return Block(rows[:, :-2], rows[:, -2], rows[:, -1], dropped)

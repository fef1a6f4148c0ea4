"""Cut epochs out of a stream, and average them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MAX_PENDING = 4096


class Epoch(NamedTuple):
    """Filtered volts around an event."""

    label: str  # empty for a moment of the running EEG
    time: float  # of the event
    sample: int
    eeg: np.ndarray  # (samples, channels)
    onset: int  # the event's row


@dataclass
class Average:
    """One condition's running mean, `(samples, channels)`.

    Attributes
    ----------
    count, rejected : int
    effective : float
        The number of equally weighted epochs that would leave as little noise.
    """

    eeg: np.ndarray
    count: int = 0
    rejected: int = 0
    effective: float = 0.0

    def add(self, eeg: np.ndarray, memory: float) -> None:
        """A plain mean up to `memory` epochs, and an exponential one from then on."""
        self.count += 1
        weight = 1 / min(self.count, memory)
        self.eeg = self.eeg + weight * (eeg - self.eeg)
        self.effective = 1 / (weight**2 + (1 - weight) ** 2 / (self.effective or 1))


class Cutter:
    """Events may be added before their samples come, or up to `patience` samples after."""

    def __init__(self, before: int, after: int, patience: int, n_channels: int) -> None:
        self._before, self._after = before, after
        self._eeg = np.zeros((before + after + patience, n_channels))
        self._usable = np.zeros(len(self._eeg), bool)
        self._end = 0
        self._pending: list[tuple[int, float, str]] = []

    def add(self, label: str, time: float, sample: int) -> None:
        heapq.heappush(self._pending, (sample, time, label))
        if len(self._pending) > MAX_PENDING:
            self._pending.remove(max(self._pending))
            heapq.heapify(self._pending)

    def push(self, sample: int, eeg: np.ndarray, usable: bool) -> None:
        size = len(self._eeg)
        self._usable[np.arange(max(self._end, sample - size), sample) % size] = False
        self._end = sample + len(eeg)
        rows = np.arange(sample, self._end)[-size:] % size
        self._eeg[rows], self._usable[rows] = eeg[-size:], usable

    def ready(self) -> Iterator[tuple[Epoch, bool]]:
        """Each epoch that has ended, and whether all of its samples were there and usable."""
        size = len(self._eeg)
        while self._pending and self._pending[0][0] + self._after <= self._end:
            sample, time, label = heapq.heappop(self._pending)
            first = sample - self._before
            rows = np.arange(first, sample + self._after) % size
            whole = first >= max(0, self._end - size) and bool(self._usable[rows].all())
            yield Epoch(label, time, sample, self._eeg[rows], self._before), whole

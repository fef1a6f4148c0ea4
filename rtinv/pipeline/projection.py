"""From cleaned EEG to the modes of one operator."""

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.pipeline.samples import Cleaned, Estimates, joined, split


class Projection:
    """A method that smooths in time holds back its last `lag` samples until `flush`.

    Attributes
    ----------
    sample : int
        The index of the next row to come out.
    gap : int
        The samples that were lost just before it.
    """

    def __init__(self, operator: Operator, sample: int = 0) -> None:
        self.sample = sample
        self._operator = operator
        self._stream = operator.mode_stream()
        self._held: Cleaned | None = None
        self.gap = 0

    def push(self, samples: Cleaned) -> Estimates | None:
        self._held = samples if self._held is None else joined(self._held, samples)
        return self._release(self._stream.push(samples.eeg))

    def passed(self, count: int) -> tuple[int, int]:
        """So many samples were projected elsewhere. Returns the first one's index and its gap."""
        place = self.sample, self.gap
        self.sample, self.gap = self.sample + count, 0
        return place

    def flush(self) -> Estimates | None:
        return self._release(self._stream.flush())

    def skip(self, count: int) -> None:
        """After `flush`: step over lost samples."""
        self.sample += count
        self.gap += count

    def use(self, operator: Operator) -> None:
        """After `flush`: go on with another operator."""
        self._operator, self._stream = operator, operator.mode_stream()

    def _release(self, modes: np.ndarray) -> Estimates | None:
        if self._held is None or not len(modes):
            return None
        samples, self._held = split(self._held, len(modes))
        estimates = Estimates(self.sample, self.gap, samples, modes, self._operator)
        self.sample += len(modes)
        self.gap = 0
        return estimates

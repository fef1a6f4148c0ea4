"""The baseline's EEG, kept so that the baseline can be measured again with a new operator."""

from collections.abc import Sequence

import numpy as np

import rtinv

MAX_VALUES = 1 << 23


class Tape:
    """Unbroken stretches without an alarm, each with the electrodes that were good in it."""

    def __init__(self, stretches: Sequence[tuple[np.ndarray, np.ndarray]] = ()) -> None:
        self._stretches = [(good, [eeg]) for good, eeg in stretches]
        self._open = False
        self._size = sum(eeg.size for _, eeg in stretches)

    @property
    def full(self) -> bool:
        return self._size > MAX_VALUES

    def add(self, block: rtinv.Block) -> None:
        if self.full:
            self._open = False
            return
        if not self._open:
            self._stretches.append((_used(block.operator), []))
            self._open = True
        self._stretches[-1][1].append(block.eeg.astype(np.float32))
        self._size += block.eeg.size

    def cut(self, samples: int = 0) -> None:
        """End the stretch, without at least this many of its last samples."""
        parts = self._stretches[-1][1] if self._open else []
        while parts and samples > 0:
            self._size -= parts[-1].size
            samples -= len(parts.pop())
        self._open = False

    @property
    def stretches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each, the electrodes that were good and the EEG."""
        return [(good, np.concatenate(parts)) for good, parts in self._stretches if parts]

    def eeg(self, operator: rtinv.Operator) -> list[np.ndarray]:
        """The stretches in which all of this operator's electrodes were good."""
        needed = _used(operator)
        return [eeg.astype(float) for good, eeg in self.stretches if good[needed].all()]


def _used(operator: rtinv.Operator) -> np.ndarray:
    weight = np.abs(operator.projection).max(axis=0)
    return np.asarray(weight > 1e-9 * weight.max())

"""Find the moments at which the running EEG is far stronger than usual."""

from collections import deque

import numpy as np

_MEMORY = 20.0  # s that give the usual strength
_LEARNING = 1.0  # s
_STEP = 0.02  # s between the samples that are remembered


class Moments:
    """A moment is a peak of the field's strength that stays the highest for `spacing` samples."""

    def __init__(self, sfreq: float, ratio: float, spacing: int) -> None:
        self._ratio = ratio
        self._spacing = spacing
        self._stride = max(1, round(_STEP * sfreq))
        self._usual: deque[float] = deque(maxlen=round(_MEMORY / _STEP))
        self._best: tuple[float, int, float] | None = None  # strength, sample, time

    def push(self, sample: int, times: np.ndarray, strength: np.ndarray) -> list[tuple[float, int]]:
        """The time and sample of each moment that is settled now."""
        found, learnt = [], len(self._usual) >= _LEARNING / _STEP
        threshold = self._ratio * np.median(self._usual) if learnt else np.inf
        self._usual.extend(strength[-sample % self._stride :: self._stride].tolist())
        for row in [*np.flatnonzero(strength > threshold).tolist(), len(strength)]:
            if self._best and sample + row - self._best[1] > self._spacing:
                found.append((self._best[2], self._best[1]))
                self._best = None
            if row < len(strength) and (self._best is None or strength[row] > self._best[0]):
                self._best = strength[row], sample + row, float(times[row])
        return found

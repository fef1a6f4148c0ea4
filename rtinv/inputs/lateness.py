"""What a live stream's times of arrival say of its stamps."""

from collections import deque

import numpy as np

_WINDOW = 2.0  # s
_WINDOWS = 5
_DRIFT = 0.05  # s in all those windows, below which nothing is said
_FINER = (1e3, 1e6, 1e9)


class Lateness:
    """The least time from a stamp to its arrival. Delays only add to that."""

    def __init__(self) -> None:
        self._past: deque[float] = deque(maxlen=_WINDOWS)
        self._least, self._until = np.inf, -np.inf

    @property
    def usual(self) -> float:
        return min(self._least, self._past[-1]) if self._past else self._least

    @property
    def drift(self) -> float | None:
        """Seconds a second by which the stamps steadily fall behind this computer's clock."""
        if len(self._past) < _WINDOWS:
            return None
        steps = np.diff(self._past)
        steady = np.abs(steps - steps.mean()).max() < abs(steps.mean()) / 2
        return float(steps.mean() / _WINDOW) if steady and abs(steps.sum()) > _DRIFT else None

    def add(self, stamp: float, arrival: float) -> None:
        if arrival > self._until:
            if self._least < np.inf:
                self._past.append(self._least)
            self._least, self._until = np.inf, arrival + _WINDOW
        self._least = min(self._least, arrival - stamp)


def seconds_per_step(stamps: np.ndarray, sfreq: float) -> float:
    """The unit of a stream's first stamps: 1, unless they run a thousand times too fast or more."""
    steps = np.diff(stamps[np.isfinite(stamps)]) * sfreq
    if np.sum(steps > 100) < 2:
        return 1.0
    return next((1 / finer for finer in _FINER if 0.5 < steps.mean() / finer < 2), 1.0)

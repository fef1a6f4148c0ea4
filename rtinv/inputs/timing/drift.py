"""How a clock that counts samples, or runs at its own pace, drifts from this computer's."""

import numpy as np

from rtinv.inputs.timing.line import median

_WINDOW = 1.0  # s, of which the promptest arrival counts; delays only add to that
_WINDOWS = (5, 120)  # that it takes to tell, and that are kept
_LEAST = 0.004  # s over all the windows, below which there is no drift
_MOST = 0.1  # s a second; beyond it the sender is not playing in real time


class Drift:
    """Follows the time from a stamp to its arrival, where that changes steadily.

    Attributes
    ----------
    slope : float
        Seconds a second by which the stamps fall behind.
    """

    def __init__(self, start: float) -> None:
        self.slope = 0.0
        self._windows = np.empty((0, 2))  # a time, and the lateness then
        self._promptest, self._until = (0.0, np.inf), start + _WINDOW
        self._since, self._lag = start, 0.0

    def at(self, time: float) -> float:
        """How far the stamps have fallen behind by then."""
        return self._lag + self.slope * (time - self._since)

    def add(self, time: float, lateness: float) -> None:
        if lateness - self._promptest[1] < self.slope * (time - self._promptest[0]):
            self._promptest = time, lateness
        if time >= self._until and self._promptest[1] < np.inf:
            self._windows = np.concatenate([self._windows[1 - _WINDOWS[1] :], [self._promptest]])
            self._promptest, self._until = (0.0, np.inf), time + _WINDOW
            if len(self._windows) >= _WINDOWS[0]:
                self._fit()

    def _fit(self) -> None:
        times, lateness = self._windows.T
        half = len(times) // 2
        slope = median((lateness[half:] - lateness[:-half]) / (times[half:] - times[:-half]))
        residuals = lateness - slope * times
        scatter = np.sort(np.abs(residuals - median(residuals)))[int(0.8 * len(times))]
        total = abs(slope) * (times[-1] - times[0])
        is_drift = total > max(_LEAST, 12 * scatter) and abs(slope) < _MOST
        if not is_drift and scatter > _LEAST / 2:
            return  # the network is restless, and says nothing
        if len(times) == _WINDOWS[1]:  # what has left the memory can no longer be revised
            self._since, self._lag = times[0], self.at(times[0])
        self.slope = float(slope) if is_drift else 0.0

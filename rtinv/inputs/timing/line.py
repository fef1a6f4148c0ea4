"""The straight line from a sample's index to its stamp."""

from typing import TypeVar

import numpy as np

Index = TypeVar("Index", float, np.ndarray)

_MEMORY = 120  # points
_RATE_DOUBT = 0.02  # of the nominal rate, before the stamps have spoken
_FINEST = 0.002  # s


class Line:
    """A robust fit through one point for each block of stamps.

    Attributes
    ----------
    chance : float
        How far a block may lie from the line by chance; infinite until that is known.
    """

    def __init__(self, nominal: float) -> None:
        self.period = nominal
        self.chance = np.inf
        self._expected = nominal
        self._index = self._stamp = 0.0
        self._points = np.empty((0, 3))

    def __len__(self) -> int:
        return len(self._points)

    @property
    def tolerance(self) -> float:
        return max(_FINEST, self.chance)

    def at(self, index: Index) -> Index:
        return self._stamp + (index - self._index) * self.period

    def restart(self, index: float, stamp: float) -> None:
        """Begin again through this point, with nothing kept but the slope."""
        self._index, self._stamp, self._expected = index, stamp, self.period
        self._points = self._points[:0]

    def add(self, index: float, stamp: float, roughness: float) -> None:
        """`roughness` is how much the steps between the block's stamps vary."""
        self._points = np.concatenate([self._points[1 - _MEMORY :], [[index, stamp, roughness]]])
        indices, stamps = self._points[:, 0] - index, self._points[:, 1] - stamp
        noise = (median(self._points[:, 2]) if len(indices) > 3 else self._points[:, 2].max()) / 4
        if len(indices) > 3:
            lag = len(indices) // 3
            slope = median((stamps[lag:] - stamps[:-lag]) / (indices[lag:] - indices[:-lag]))
            residuals = stamps - slope * indices
            distances = np.abs(residuals - median(residuals))
            few = 1 + 12 / len(indices)  # points say little of their own scatter
            scatter = max(1.5 * median(distances) * few, noise * np.sqrt(1 - 1 / few))
            self.chance = 4 * scatter
            near = distances <= self.tolerance
            indices, stamps = indices[near], stamps[near]
        mean_index, mean_stamp = indices.sum() / len(indices), stamps.sum() / len(stamps)
        indices = indices - mean_index
        prior = (noise / (_RATE_DOUBT * self._expected)) ** 2 + 1e-9
        spread, covariance = indices @ indices, indices @ stamps
        if covariance < self._expected * spread / 4:
            prior = spread * 1e3 + 1e-9  # one long burst, all stamped at once
        elif abs(covariance - self._expected * spread) > 3 * noise * np.sqrt(spread):
            prior = 1e-9  # the stamps leave no doubt that the rate is another
        period = (covariance + prior * self._expected) / (spread + prior)
        self.period = float(min(max(period, self._expected / 8), self._expected * 8))
        self._index, self._stamp = float(index + mean_index), float(stamp + mean_stamp)


def median(values: np.ndarray) -> float:
    """NumPy's own takes ten times as long on so few."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2

"""Turn epochs into independent fields that are strong enough to fit."""

import dataclasses
from collections import deque
from typing import NamedTuple

import numpy as np
from rtinv_evoked import Epoch

from rtinv_conductivity.evidence import MIN_SNR
from rtinv_conductivity.noise import Noise

_SHOULDER = 0.5  # of the peak's amplitude: the samples above it make the field
_DIFFERENT = 4.0  # times what noise explains
_CLEAR = 1000.0  # an SNR at which one field shows a second source by itself
_VOTES = 9
_REMEMBERED = 32  # fields of one source


class Response(NamedTuple):
    """`pooled` is the mean of the recent fields like this one, over `pooled_epochs` epochs."""

    eeg: np.ndarray
    epochs: int
    latency: float  # samples after the event
    snr: float
    pooled: np.ndarray
    pooled_epochs: int


@dataclasses.dataclass
class Condition:
    """Sums one label's epochs until they show a response, and then starts again."""

    snr: float  # in power
    _sum: np.ndarray | float = 0.0
    _count: int = 0
    _before: np.ndarray | None = None
    _pooled: np.ndarray | None = None
    _pooled_epochs: int = 0
    _repeats: deque[bool] = dataclasses.field(default_factory=lambda: deque(maxlen=_VOTES))

    def add(self, epoch: Epoch, background: Noise) -> Response | None:
        basis, whitener, _, noise = background
        # A moment's peak is its onset, and its noise would add up if moments were averaged.
        first, eeg = (epoch.onset, epoch.eeg) if epoch.label else (0, epoch.eeg[: 2 * epoch.onset])
        field, row = _peak(eeg, first, whitener)
        before, self._before = self._before, field
        alone = _power(field, basis) >= MIN_SNR * noise and (
            not epoch.label or (before is not None and _differ(field, before, basis, 2 * noise))
        )
        count = 1
        if epoch.label and not alone and _power(field, basis) < self.snr * noise:
            self._sum, self._count = self._sum + eeg, self._count + 1
            count = self._count
            field, row = _peak(self._sum / count, first, whitener)
            if _power(field, basis) < self.snr * noise / count:
                return None
        elif not epoch.label and not alone:
            return None
        self._sum, self._count = 0.0, 0
        if not (power := _power(field, basis)):
            return None
        snr = power * count / max(noise, 1e-12 * power)
        pooled, epochs = self._pool(field, count, basis, noise)
        latency = row - epoch.onset
        return Response(field, count, latency, snr, pooled, count if snr > _CLEAR else epochs)

    def _pool(
        self, field: np.ndarray, count: int, basis: np.ndarray, noise: float
    ) -> tuple[np.ndarray, int]:
        pooled, epochs = self._pooled, min(self._pooled_epochs, _REMEMBERED * count)
        if pooled is None:
            pooled = field
        else:
            self._repeats.append(not _differ(field, pooled, basis, noise / count + noise / epochs))
        sign = np.sign((basis @ field) @ (basis @ pooled))
        self._pooled_epochs = epochs + count
        self._pooled = (epochs * pooled + count * sign * field) / self._pooled_epochs
        # Brain noise makes single fields differ now and then, so the majority decides.
        if 2 * sum(self._repeats) > len(self._repeats):
            return self._pooled, self._pooled_epochs
        if len(self._repeats) == _VOTES:
            self._pooled, self._pooled_epochs = field, count
        return field, count


def _peak(eeg: np.ndarray, first: int, whitener: np.ndarray) -> tuple[np.ndarray, int]:
    """The field at the strongest sample from `first` on, by least squares from its neighbours.

    Chosen in volts, the samples would favour the smooth patterns of brain noise, and a smoother
    field reads as a lower conductivity.
    """
    data = eeg @ whitener.T
    row = first + int(np.vecdot(data, data)[first:].argmax())
    course = data @ data[row]
    if not course[row] > 0:
        return np.zeros(eeg.shape[1]), row
    low = np.flatnonzero(course < _SHOULDER * course[row])
    rows = slice(low[low < row].max(initial=-1) + 1, low[low > row].min(initial=len(eeg)))
    weights = course[rows] / course[row]
    # Before a late response the level has drifted, as the high-pass recovers from the last one.
    end = rows.start - len(weights)
    level = eeg[end - first : end].mean(axis=0) if end > first > 0 else 0.0
    return weights @ (eeg[rows] - level) / (weights @ weights), row


def _power(field: np.ndarray, basis: np.ndarray) -> float:
    return float(np.sum((basis @ field) ** 2))


def _differ(one: np.ndarray, other: np.ndarray, basis: np.ndarray, noise: float) -> bool:
    """Whether two fields differ by more than scale and noise."""
    return bool(
        np.linalg.svdvals(np.array([one, other]) @ basis.T)[1] ** 2 > _DIFFERENT * noise / 2
    )

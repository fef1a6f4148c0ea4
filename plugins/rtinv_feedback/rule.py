"""The baseline's statistics, and the threshold that a reading is held against."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtinv_feedback.meter import TINY
from rtinv_feedback.protocol import Protocol

_LEAST_SPREAD = 1e-6
_SPREAD_WITHOUT_BASELINE = 0.5


class Verdict(NamedTuple):
    z: float | None = None
    threshold: float | None = None
    level: float = 0.0
    met: bool = False
    inhibited: bool = False


class Rule:
    """Readings are as from `Meter.read`, and come `rate` times a second.

    Attributes
    ----------
    needed : int
        Readings in a whole baseline.
    ready : bool
        Whether the baseline is complete.
    shift : float
        Standard deviations by which the operator has moved the threshold.
    """

    def __init__(self, protocol: Protocol, rate: float) -> None:
        self._protocol = protocol
        self.needed = round(protocol.baseline * rate)
        self.ready = not self.needed
        self.shift = 0.0
        self._baseline: list[np.ndarray] = []
        self._mean, self._spread = np.zeros(1), np.full(1, _SPREAD_WITHOUT_BASELINE)
        # These are z-scores, so they stay true when the baseline is converted.
        self._recent: deque[float] = deque(maxlen=round((protocol.adapt or 0) * rate))
        self._percentile = 0.0
        self._limits = np.array([rule.z for rule in protocol.inhibit])

    @property
    def missing(self) -> int:
        return 0 if self.ready else self.needed - len(self._baseline)

    def learn(self, reading: np.ndarray) -> None:
        """Take a clean reading into the baseline, or afterwards into the adaptive threshold."""
        if self.ready:
            self._recent.append(self._scores(reading)[0])
            return
        self._baseline.append(self._scaled(reading))
        if len(self._baseline) >= self.needed:
            self._recent.extend(self._settle())

    def forget(self, count: int) -> None:
        """Take back the last readings that were learnt."""
        store = self._recent if self.ready else self._baseline
        for _ in range(min(count, len(store))):
            store.pop()

    def convert(self, readings: list[np.ndarray]) -> None:
        """Replace the baseline by the same EEG's readings under another operator."""
        self._baseline = [self._scaled(reading) for reading in readings]
        if self.ready:
            self._settle()

    def adopt(self, readings: Sequence[np.ndarray]) -> None:
        """Take these as the whole baseline."""
        self._baseline = [self._scaled(reading) for reading in readings]
        self._recent.clear()
        self._recent.extend(self._settle())

    def judge(self, reading: np.ndarray) -> Verdict:
        if not self.ready:
            return Verdict()
        protocol, scores = self._protocol, self._scores(reading)
        if (threshold := protocol.threshold) is not None:
            limit = self._scores(np.array([threshold, *reading[1:]]))[0]
        else:
            limit = self._percentile if protocol.z is None else protocol.z
            if self._recent:
                limit = np.percentile(self._recent, protocol.percentile or 50)
        if threshold is None or self.shift:
            limit += self.shift
            threshold = float(self._mean[0] + limit * self._spread[0])
            threshold = math.exp(min(threshold, 700)) if protocol.logarithmic else threshold
        margin = float(scores[0] - limit) * (1 if protocol.direction == "up" else -1)
        return Verdict(
            float(scores[0]) if self.needed else None,
            threshold,
            (1 + math.erf(margin / math.sqrt(2))) / 2,
            margin > 0,
            bool((scores[1:] > self._limits).any()),
        )

    def _settle(self) -> np.ndarray:
        baseline = np.array(self._baseline)
        self._mean = baseline.mean(axis=0)
        self._spread = np.maximum(baseline.std(axis=0), _LEAST_SPREAD)
        scores = (baseline[:, 0] - self._mean[0]) / self._spread[0]
        self._percentile = float(np.percentile(scores, self._protocol.percentile or 50))
        self.ready = True
        return np.asarray(scores)

    def _scaled(self, reading: np.ndarray) -> np.ndarray:
        scaled = np.log(np.maximum(reading, TINY))
        if not self._protocol.logarithmic:
            scaled[0] = reading[0]
        return np.asarray(scaled)

    def _scores(self, reading: np.ndarray) -> np.ndarray:
        return np.asarray((self._scaled(reading) - self._mean) / self._spread)

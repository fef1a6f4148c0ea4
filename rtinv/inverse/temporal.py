"""The step between projected data and modes: a gain, or a recursion in time."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class TemporalState(Protocol):
    def push(self, projected: np.ndarray) -> np.ndarray:
        """The modes of the samples that are now complete."""

    def flush(self) -> np.ndarray:
        """The modes of the samples held back. Forgets the past."""


class Temporal(Protocol):
    @property
    def lag(self) -> int: ...

    def batch(self, projected: np.ndarray) -> np.ndarray:
        """The modes of a whole recording."""

    def start(self) -> TemporalState: ...


@dataclass(frozen=True)
class Gain:
    """One factor for each mode. It has no state, so a stream folds it into the projection."""

    gain: np.ndarray
    lag: int = 0

    def batch(self, projected: np.ndarray) -> np.ndarray:
        return np.asarray(projected * self.gain)

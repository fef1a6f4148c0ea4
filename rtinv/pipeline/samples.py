"""The values that pass from step to step."""

from typing import NamedTuple

import numpy as np

from rtinv.inverse.operator import Operator


class Samples(NamedTuple):
    """Consecutive filtered samples. Each array has a row for each."""

    times: np.ndarray
    eeg: np.ndarray  # (samples, electrodes), V

    def split(self, count: int) -> tuple["Samples", "Samples | None"]:
        """The first rows, and the rest if there is one."""
        if count >= len(self.times):
            return self, None
        first, rest = [rows[:count] for rows in self], [rows[count:] for rows in self]
        return Samples(*first), Samples(*rest)

    def followed_by(self, later: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(self, later, strict=True)))


class Estimates(NamedTuple):
    """Samples that one operator has imaged."""

    sample: int  # the index of the first
    gap: int  # samples lost just before it
    samples: Samples
    modes: np.ndarray  # (samples, modes)
    operator: Operator

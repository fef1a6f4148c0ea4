"""What one stream's last seconds have taught of its cortex, electrodes' own noise and eyes."""

from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.eyes import Eyes
from rtinv.signal.cleaning.patterns import FEW, Patterns

SECONDS = 10  # enough for a covariance of 64 electrodes, and soon over for a changed contact

_FEW_PAUSE = 3  # s between two fits


class Noise(NamedTuple):
    """What a fit says of each channel, in V²."""

    seconds: int  # that it has learnt from
    own: np.ndarray  # the variance that belongs to it alone
    unknown: np.ndarray  # what an ordinary channel's variance is, once all others are known
    removed: np.ndarray  # the part of `own` that is sure enough to be removed
    covariance: np.ndarray  # (channels, channels), as measured
    cortex: np.ndarray  # (electrodes, electrodes): the template's, of no particular size


class Variances(NamedTuple):
    """Where a fit has ended, and the next begins."""

    areas: np.ndarray  # of the cortex
    channels: np.ndarray


class NoiseModel:
    """The channels are the electrodes, which `common` marks, and then any EOG channels.

    Attributes
    ----------
    unfitted : int
        Seconds that were added since the last fit.
    """

    def __init__(self, patterns: Patterns, n_eog: int) -> None:
        self.n_electrodes = patterns.cortex.shape[1]
        count = self.n_electrodes + n_eog
        self.patterns = patterns
        self.common = np.arange(count) < self.n_electrodes
        self.eyes = Eyes(patterns, n_eog)
        self.unfitted = 0
        self.variances: Variances | None = None
        each, pairs = np.zeros(count), np.zeros((count, count))
        self.noise = Noise(0, each, each, each, pairs, pairs)
        self._seconds = np.empty((SECONDS, 2, count, count))
        self._added = 0

    @property
    def sees_eyes(self) -> bool:
        return bool(self.eyes.patterns.size)

    @property
    def n_seconds(self) -> int:
        return min(self._added, SECONDS)

    @property
    def seconds(self) -> np.ndarray:
        """The covariances of the EEG and of its fast part, for each second, in any order."""
        return self._seconds[: self._added]

    @property
    def newest(self) -> tuple[int, int]:
        """The places of the last two among the `seconds`."""
        return (self._added - 1) % SECONDS, max(self._added - 2, 0) % SECONDS

    @property
    def is_due(self) -> bool:
        """With few electrodes little depends on the fit, and a server has many such sessions.

        But the repair must soon know of new waves that it could take for the eyes'.
        """
        settled = self._added >= SECONDS and self.n_electrodes <= FEW
        return not settled or self.unfitted >= _FEW_PAUSE or self.eyes.saw_brain

    def idle(self) -> Atoms:
        """Atoms that repair nothing."""
        eyes = self.eyes.patterns
        inverse, noise = np.zeros((1, len(eyes), len(eyes))), np.zeros((1, len(eyes)))
        odds = np.zeros((1, eyes.shape[1]))
        return Atoms.of(inverse, eyes[None], noise, odds, self.patterns, self.n_electrodes)[0]

    def forget(self) -> None:
        self._added, self.variances = 0, None
        self.noise = self.noise._replace(seconds=0)

    def add(self, eeg: np.ndarray, fast: np.ndarray) -> None:
        """A second's samples with transients cut down, and their fast part."""
        second = self._seconds[self._added % SECONDS]
        np.dot(eeg.T, eeg, second[0])
        np.dot(fast.T, fast, second[1])
        second /= len(eeg)
        self._added += 1
        self.unfitted += 1

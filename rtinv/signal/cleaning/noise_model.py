"""What one stream's last seconds have taught of its cortex, electrodes' own noise and eyes."""

from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.eyes import Eyes, learn_eyes
from rtinv.signal.cleaning.patterns import Patterns

FEW = 16  # electrodes, which cannot tell their own noise from the cortex below them
SECONDS = 10

_FEW_PAUSE = 3  # s between two fits


class Noise(NamedTuple):
    """What a fit says of each channel, in V²."""

    seconds: int  # that it has learnt from
    own: np.ndarray  # the variance that belongs to it alone
    unknown: np.ndarray  # what an ordinary channel's variance is, once all others are known
    removed: np.ndarray  # the part of `own` that is sure enough to be removed
    covariance: np.ndarray  # (channels, channels), as measured
    cortex: np.ndarray  # (channels, channels), as fitted


class Variances(NamedTuple):
    """Where a fit has ended, and the next begins."""

    areas: np.ndarray  # of the cortex
    channels: np.ndarray
    eyes: np.ndarray  # the covariance of the generic patterns
    without_eyes: np.ndarray  # the precision of the cortex and the channels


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
        self.eyes = _generic_eyes(patterns, self.common)
        self.unfitted = 0
        self.variances: Variances | None = None
        each, pairs = np.zeros(count), np.zeros((count, count))
        self.noise = Noise(0, each, each, each, pairs, pairs)
        self._seconds = np.empty((SECONDS, 2, count, count))
        self._added = 0

    @property
    def sees_eyes(self) -> bool:
        return bool(self.eyes.generic.size)

    @property
    def seconds(self) -> np.ndarray:
        """The covariances of the alpha band and of the rest, for each second, in any order."""
        return self._seconds[: self._added]

    @property
    def is_due(self) -> bool:
        """With few electrodes little depends on the fit, and a server has many such sessions."""
        settled = self._added >= SECONDS and self.n_electrodes <= FEW
        return not settled or self.unfitted >= _FEW_PAUSE

    def idle(self) -> Atoms:
        """Atoms that repair nothing."""
        eyes, nothing = self.eyes.patterns, np.zeros_like(self.noise.covariance)
        lasting = np.zeros(sum(eyes.shape))
        return Atoms.of(nothing[None], eyes[None], lasting, self.patterns, False)[0]

    def forget(self) -> None:
        self._added, self.variances = 0, None
        self.noise = self.noise._replace(seconds=0)

    def add(self, alpha: np.ndarray, rest: np.ndarray) -> None:
        """A second's samples in and outside the alpha band, with transients cut down."""
        second = self._seconds[self._added % SECONDS]
        np.dot(alpha.T, alpha, second[0])
        np.dot(rest.T, rest, second[1])
        second /= len(rest)
        self._added += 1
        self.unfitted += 1


def watch_eyes(models: list[NoiseModel], moments: np.ndarray, good: np.ndarray) -> None:
    """Learn from each fitted model's samples as they came, at a low rate."""
    known = [model.variances for model in models if model.variances is not None]
    areas, channels, _, inverse = map(np.array, zip(*known, strict=True))
    weights = good / (channels + 0.1 * areas.sum(axis=1, keepdims=True))
    learn_eyes([model.eyes for model in models], moments, weights, models[0].common, inverse)


def _generic_eyes(patterns: Patterns, is_electrode: np.ndarray) -> Eyes:
    """The electrodes near the eyes teach the EOG channels, or without any, the reverse."""
    if patterns.eyes is None:
        return Eyes(np.eye(len(is_electrode))[:, ~is_electrode][:, :3], ~is_electrode)
    known = patterns.eyes if is_electrode.sum() > FEW else patterns.eyes[:, [0, 2]]
    generic = np.zeros((len(is_electrode), known.shape[1]))
    generic[is_electrode] = known
    return Eyes(generic, is_electrode)

"""Explain the last seconds' covariance as cortex, electrodes' own noise and eyes.

The idea of one noise variance for each electrode is SOUND's (Mutanen et al. 2018). The variances
are fitted by maximum likelihood, with MacKay's (1992) fixed point.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.eyes import Eyes
from rtinv.signal.cleaning.patterns import Patterns, precision
from rtinv.signal.cleaning.repair import Atoms

FEW = 16  # electrodes, which cannot tell their own noise from the cortex below them

_SECONDS = 10
_STEPS = 4  # of the fit, each second; half as many once it has settled
_FEW_PAUSE = 3  # s between two fits
_OUTLIER = 2.0  # times the median second's power; a stronger one counts as this much
_TINY = 1e-200
_LEAST = 1e-3  # of the cortex's variance
_BROADBAND = 0.7  # the most that the alpha band holds of what is no rhythm, over the rest
# A short covariance predicts more than it should, by the channels over its independent samples.
_INDEPENDENT = 80  # a second
# From the share of a fitted noise that no other channel predicts, to the share that is believed.
_UNSHARED = ((0, 0.15, 0.35), (0, 0.2, 1))
_EYE_ONSET = 1.5


class Second(NamedTuple):
    """Covariances of the channels, with transients cut down."""

    alpha: np.ndarray
    rest: np.ndarray


class Noise(NamedTuple):
    """What the model knows of each channel, in V²."""

    seconds: int  # that it has learnt from
    own: np.ndarray  # the variance that belongs to it alone
    unknown: np.ndarray  # what an ordinary channel's variance is, once all others are known
    removed: np.ndarray  # the part of `own` that is sure enough to be removed
    covariance: np.ndarray  # (channels, channels), as measured
    cortex: np.ndarray  # (channels, channels), as fitted


class NoiseModel:
    """The channels are the electrodes, and then any EOG channels."""

    def __init__(self, patterns: Patterns, n_eog: int) -> None:
        self.n_electrodes = count = patterns.cortex.shape[1]
        self._patterns = patterns
        self._flat_cortex = patterns.cortex.reshape(len(patterns.cortex), -1)
        self._common = np.arange(count + n_eog) < count
        self._eyes = _generic_eyes(patterns, self._common)
        self._seconds: deque[Second] = deque(maxlen=_SECONDS)
        self._unfitted = 0
        self._areas = np.zeros(len(patterns.cortex))
        self._eye_covariance = np.zeros_like(self._eyes.axes)
        self._without_eyes: np.ndarray | None = None
        self._noise, self._own, self._unknown, self._removed = np.zeros((4, count + n_eog))
        self._covariance = np.zeros((count + n_eog,) * 2)

    @property
    def sees_eyes(self) -> bool:
        return bool(self._eyes.generic.size)

    @property
    def is_due(self) -> bool:
        """With few electrodes little depends on the fit, and a server has many such sessions."""
        settled = len(self._seconds) == _SECONDS and self.n_electrodes <= FEW
        return not settled or self._unfitted >= _FEW_PAUSE

    def summary(self) -> Noise:
        variances = self._own, self._unknown, self._removed
        return Noise(len(self._seconds), *variances, self._covariance, self._cortex())

    def idle(self) -> Atoms:
        """Atoms that repair nothing."""
        eyes = self._eyes.patterns
        lasting = np.zeros(sum(eyes.shape))
        return Atoms.of(np.zeros_like(self._covariance), eyes, lasting, self._patterns, False)

    def forget(self) -> None:
        self._seconds.clear()
        self._areas[:] = 0

    def add(self, second: Second, slow: np.ndarray, good: np.ndarray) -> None:
        """`slow` holds the second's samples as they came, at a low rate, for the eyes."""
        self._seconds.append(second)
        self._unfitted += 1
        if self._without_eyes is not None and self._areas.any():
            weights = good / (self._noise + 0.1 * self._areas.sum())
            self._eyes.learn(slow, weights, self._common, self._without_eyes)

    def fit(self, good: np.ndarray) -> Atoms | None:
        """What to repair the `good` channels with, or None if they hold no signal."""
        self._unfitted = 0
        if not self._seconds or good[self._common].sum() < 3:
            return None
        alpha, self._covariance = self._pooled(good)
        typical = np.median(self._covariance.diagonal()[good & self._common])
        if not typical > 1e-20:
            return None
        eyes = np.diag(self._eyes.axes.T @ self._eye_covariance @ self._eyes.axes)
        if not typical / 100 < self._areas.sum() < typical * 100:  # begin afresh
            self._areas = np.full(len(self._areas), typical / len(self._areas))
            self._noise = 0.1 * np.maximum(self._covariance.diagonal(), typical)
            eyes = np.full(len(eyes), typical)
        for _ in range(_STEPS if len(self._seconds) < _SECONDS else _STEPS // 2):
            eyes = self._improve(eyes, good)
        self._eye_covariance = self._eyes.axes * eyes @ self._eyes.axes.T
        return self._atoms(eyes, _rhythms(alpha, self._covariance), good)

    def _pooled(self, good: np.ndarray) -> Second:
        shared = (good & self._common) / (good & self._common).sum()
        reference = (np.eye(len(good)) - np.outer(self._common, shared)) * good[:, None]
        weigh = reference.T @ reference
        power = np.array([np.vdot(weigh, second.rest) for second in self._seconds])
        weights = 1 / np.maximum(power, _OUTLIER * np.median(power)).clip(1e-300)
        pooled = np.tensordot(weights / weights.sum(), np.array(self._seconds), 1)
        return Second(*(reference @ pooled @ reference.T))

    def _improve(self, eyes: np.ndarray, good: np.ndarray) -> np.ndarray:
        """One step for every variance. Returns those of the eyes."""
        patterns, count = self._eyes.patterns, self.n_electrodes
        model = self._cortex() + np.diag(self._noise) + patterns * eyes @ patterns.T
        inverse = self._precision(model, good)
        found = inverse @ self._covariance @ inverse
        by_area = (
            self._flat_cortex @ matrix[:count, :count].ravel() for matrix in (found, inverse)
        )
        self._areas = self._areas * _step(*by_area)
        self._noise = self._noise * _step(found.diagonal(), inverse.diagonal())
        eyes = eyes * _step(*(np.vecdot(patterns.T @ m, patterns.T) for m in (found, inverse)))
        least = _LEAST * self._areas.sum()
        self._areas, self._noise = np.maximum(self._areas, least), np.maximum(self._noise, least)
        return np.asarray(np.maximum(eyes, 10 * least))

    def _atoms(self, eyes: np.ndarray, rhythms: np.ndarray, good: np.ndarray) -> Atoms:
        patterns, cortex = self._eyes.seen_from(good), self._cortex()
        n_good = int((good & self._common).sum())
        ordinary = np.where(self._common, np.median(self._noise[good & self._common]), self._noise)
        inverse = self._precision(cortex + np.diag(ordinary), good)
        self._unknown = _reciprocal(inverse.diagonal())
        share = self._unshared(cortex + np.diag(self._noise), good) / self._noise
        self._own = self._noise * np.interp(share, *_UNSHARED)
        self._removed = _sure_part(self._own, _noise_onset(n_good) * self._unknown) * self._common
        self._without_eyes = self._precision(cortex + np.diag(self._noise), good)
        if n_good <= FEW:
            return self._cautious_atoms(rhythms, good)
        eyes_unknown = _reciprocal(np.vecdot(patterns.T @ inverse, patterns.T))
        eyes_removed = _sure_part(eyes, _EYE_ONSET * eyes_unknown) * self._eyes.seen
        # Eye activity that is not removed must not pass for normal either.
        eyes = eyes_removed + np.minimum(eyes - eyes_removed, eyes_unknown)
        model = cortex + rhythms + np.diag(self._noise) + patterns * eyes @ patterns.T
        lasting = np.concatenate([self._removed, eyes_removed])
        return Atoms.of(self._precision(model, good), patterns, lasting, self._patterns, False)

    def _cautious_atoms(self, rhythms: np.ndarray, good: np.ndarray) -> Atoms:
        """Few electrodes say too little of the cortex's shape, so it counts as white.

        A pattern's amplitude is then its plain projection, whose removal never adds power.
        """
        usual = np.quantile(self._covariance.diagonal()[good & self._common], 0.35)
        own = np.where(self._common, self._removed, self._noise)
        inverse = self._precision(rhythms + np.diag(usual + own), good)
        lasting = np.concatenate([self._removed, np.zeros(len(self._eyes.axes))])
        return Atoms.of(inverse, self._eyes.seen_from(good), lasting, self._patterns, True)

    def _unshared(self, expected: np.ndarray, good: np.ndarray) -> np.ndarray:
        """The most that can be a channel's own, since the others predict the rest.

        So a focal source that the template does not expect is not taken for noise.
        """
        steadying = good.sum() / (_INDEPENDENT * len(self._seconds))
        inverse = self._precision((self._covariance + steadying * expected) / (1 + steadying), good)
        return _reciprocal(inverse.diagonal())

    def _cortex(self) -> np.ndarray:
        covariance, count = np.zeros_like(self._covariance), self.n_electrodes
        covariance[:count, :count] = (self._areas @ self._flat_cortex).reshape(count, count)
        return covariance

    def _precision(self, covariance: np.ndarray, good: np.ndarray) -> np.ndarray:
        """With zeros for the channels that are not good."""
        if good.all():
            return precision(covariance, self._common.astype(float))
        inverse, block = np.zeros_like(covariance), np.ix_(good, good)
        inverse[block] = precision(covariance[block], self._common[good].astype(float))
        return inverse


def _generic_eyes(patterns: Patterns, is_electrode: np.ndarray) -> Eyes:
    """The electrodes near the eyes teach the EOG channels, or without any, the reverse."""
    if patterns.eyes is None:
        return Eyes(np.eye(len(is_electrode))[:, ~is_electrode][:, :3], ~is_electrode)
    known = patterns.eyes if is_electrode.sum() > FEW else patterns.eyes[:, [0, 2]]
    generic = np.zeros((len(is_electrode), known.shape[1]))
    generic[is_electrode] = known
    return Eyes(generic, is_electrode)


def _rhythms(alpha: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Alpha that stands out of the spectrum is the brain's, whatever the template expects."""
    excess, patterns = np.linalg.eigh(alpha - _BROADBAND * rest)
    return np.asarray(patterns * np.maximum(excess, 0) @ patterns.T)


def _noise_onset(n_electrodes: int) -> float:
    """The fewer electrodes, the more of the cortex looks like one electrode's noise."""
    return float(np.interp(n_electrodes, [8, 16, 19, 32, 64], [6, 3, 2, 1.5, 1]))


def _sure_part(variance: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """Nothing up to the onset, and all from twice that."""
    return np.asarray(variance * np.clip(variance * _reciprocal(onset) - 1, 0, 1))


def _step(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(np.maximum((found + _TINY) / (expected + _TINY), 0.2), 5))


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """With zeros for zeros."""
    return np.asarray(values / (values**2 + _TINY))

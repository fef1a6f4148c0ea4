"""Learn the patterns of one person's blinks and glances."""

import numpy as np

_LARGE = 60e-6  # V at the nearest electrode
_EXPLAINED = 0.5  # of a moment's power
_SURPRISE = 25.0  # times the variance that the cortex and the noise leave in those patterns
_VISIBLE = 0.4  # of a pattern's peak
_PRIOR = (100e-6) ** 2  # V²; the generic patterns weigh as much as one moment of this size
_MEMORY = 1200  # moments of eye activity
_CERTAIN = 5 * _PRIOR  # the energy of about two blinks


class Eyes:
    """Regresses every channel on the generic patterns' amplitudes, at moments that are the eyes'.

    Attributes
    ----------
    patterns : array, (channels, k)
        In the principal directions, so that a blink takes one of them.
    axes : array, (k, k)
        Those directions, as mixtures of the generic patterns.
    seen : array, (k,)
        From 0 to 1: how sure it is that each is the eyes'.
    """

    def __init__(self, generic: np.ndarray, informative: np.ndarray) -> None:
        """`informative` marks the channels at which the `generic` patterns are known."""
        count = generic.shape[1]
        self.generic = self.patterns = generic
        self.axes = np.eye(count)
        self.seen = np.zeros(count)
        self.informative = informative
        self._cross = np.zeros_like(generic)
        self._scatter = np.zeros((count, count))

    def seen_from(self, good: np.ndarray) -> np.ndarray:
        """The patterns, with zeros for one whose electrodes are left out: it would be guessed."""
        if good.all():
            return self.patterns
        size = np.abs(self.patterns)
        return np.asarray(self.patterns * (size[good].max(axis=0) > _VISIBLE * size.max(axis=0)))

    def add(self, moments: np.ndarray, amplitudes: np.ndarray) -> None:
        keep, count = np.exp(-len(moments) / _MEMORY), len(self._scatter)
        self._cross = keep * self._cross + moments.T @ amplitudes
        self._scatter = keep * self._scatter + amplitudes.T @ amplitudes
        ridge = self._scatter + _PRIOR * np.eye(count)
        learnt = np.linalg.solve(ridge, (self._cross + _PRIOR * self.generic).T).T
        # Slightly unequal, so that directions which were not seen stay the generic ones.
        self.axes = np.linalg.eigh(self._scatter + _PRIOR * np.diag(1 + 0.1 * np.arange(count)))[1]
        self.patterns = learnt @ self.axes
        self.seen = np.minimum(np.diag(self.axes.T @ self._scatter @ self.axes) / _CERTAIN, 1)


def learn_eyes(
    eyes: list[Eyes],
    moments: np.ndarray,
    weights: np.ndarray,
    common: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """From slow samples `(people, moments, channels)`, of people with the same good electrodes.

    `weights` says how far each one's channels are trusted, `common` marks those that share the
    reference, and `inverse` has the precisions of their EEG without the eyes.
    """
    weights = weights * eyes[0].informative
    used = weights[0] > 0
    if not eyes[0].generic.size or not used.any():
        return
    shared = weights * common / np.maximum(weights @ common, 1e-300)[:, None]
    referenced = moments - moments @ shared[..., None] * common
    people = np.flatnonzero(np.abs(referenced[..., used]).max(axis=(1, 2), initial=0) >= _LARGE / 2)
    if not len(people):
        return
    referenced, weights = referenced[people], weights[people, None]
    generic = eyes[0].generic - common[:, None] * (shared[people, None] @ eyes[0].generic)
    root = np.sqrt(weights)
    amplitudes = (referenced * root) @ np.linalg.pinv(generic * root.mT, 1e-2).mT
    fitted = amplitudes @ generic.mT
    theirs = np.abs(fitted[..., used]).max(axis=2) > _LARGE
    theirs &= np.vecdot(fitted**2 - _EXPLAINED * referenced**2, weights) > 0
    theirs &= np.vecdot(fitted @ inverse[people], fitted) > _SURPRISE
    trusted = used | ~eyes[0].informative  # a bad electrode keeps the generic pattern
    for k in np.flatnonzero(theirs.any(axis=1)):
        seen = np.where(trusted, moments[people[k]], fitted[k])
        eyes[people[k]].add(seen[theirs[k]], amplitudes[k, theirs[k]])

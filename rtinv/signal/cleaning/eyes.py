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
        self._informative = informative
        self._cross = np.zeros_like(generic)
        self._scatter = np.zeros((count, count))

    def learn(
        self, moments: np.ndarray, weights: np.ndarray, common: np.ndarray, inverse: np.ndarray
    ) -> None:
        """From slow samples `(moments, channels)`.

        `weights` says how far each channel is trusted, `common` marks those that share the
        reference, and `inverse` is the precision of EEG without the eyes.
        """
        weights = weights * self._informative
        shared = weights * common / max(weights @ common, 1e-300)
        generic = self.generic - np.outer(common, shared @ self.generic)
        referenced = moments - np.outer(moments @ shared, common)
        if not generic.size or np.abs(referenced[:, weights > 0]).max(initial=0) < _LARGE / 2:
            return
        root = np.sqrt(weights)
        amplitudes = (referenced * root) @ np.linalg.pinv(generic * root[:, None], 1e-2).T
        fitted = amplitudes @ generic.T
        theirs = np.abs(fitted[:, weights > 0]).max(axis=1) > _LARGE
        theirs &= fitted**2 @ weights > _EXPLAINED * (referenced**2 @ weights)
        theirs &= np.vecdot(fitted @ inverse, fitted) > _SURPRISE
        if theirs.any():
            self._add(np.where(self._trusted(weights), moments, fitted)[theirs], amplitudes[theirs])

    def seen_from(self, good: np.ndarray) -> np.ndarray:
        """The patterns, with zeros for one whose electrodes are left out: it would be guessed."""
        size = np.abs(self.patterns)
        return np.asarray(self.patterns * (size[good].max(axis=0) > _VISIBLE * size.max(axis=0)))

    def _trusted(self, weights: np.ndarray) -> np.ndarray:
        """A bad electrode teaches nothing, so it keeps the generic pattern."""
        return np.asarray((weights > 0) | ~self._informative)

    def _add(self, moments: np.ndarray, amplitudes: np.ndarray) -> None:
        keep, count = np.exp(-len(moments) / _MEMORY), len(self._scatter)
        self._cross = keep * self._cross + moments.T @ amplitudes
        self._scatter = keep * self._scatter + amplitudes.T @ amplitudes
        ridge = self._scatter + _PRIOR * np.eye(count)
        learnt = np.linalg.solve(ridge, (self._cross + _PRIOR * self.generic).T).T
        # Slightly unequal, so that directions which were not seen stay the generic ones.
        self.axes = np.linalg.eigh(self._scatter + _PRIOR * np.diag(1 + 0.1 * np.arange(count)))[1]
        self.patterns = learnt @ self.axes
        self.seen = np.minimum(np.diag(self.axes.T @ self._scatter @ self.axes) / _CERTAIN, 1)

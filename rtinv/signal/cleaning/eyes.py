"""Learn the patterns of one person's blinks and glances, and how often they come.

A learnt pattern is a mean of moments that the eyes' test has passed, so eyes can make it.
"""

import numpy as np

from rtinv.signal.cleaning.eye_moments import (
    BRIEF,
    CLEAR,
    POSSIBLE,
    SMALL,
    EyeTest,
    eye_test,
    judge_moments,
)
from rtinv.signal.cleaning.patterns import Patterns, generic_eyes

_RINGS = 1  # s for which a blink rings on in the filters
_RECENT = 2  # s against which a moment is brief, so that a rhythm is known in its second second
_SAME_EVENT = 0.6  # of the largest moment; smaller ones hold too much of the brain
_PRIOR = 100e-6  # V; the generic patterns count as a blink of this size, and no second as over two
_MEMORY = 600  # moments of eye activity, some hundred blinks
_ODDS, _ODDS_LAST = 8.0, 5.0  # of clear eye activity in every second, and the s in which they fade
_ODDS_IF_BRIEF = 3.0  # less, since a single wave of the brain may be brief too
_VISIBLE = 0.4  # of a pattern's peak: F3 has less of a blink, and is no witness without Fp1


class Eyes:
    """The channels are the electrodes, and then any EOG channels.

    Attributes
    ----------
    patterns : array, (channels, k)
        Every channel, regressed on the generic patterns' amplitudes.
    odds : array, (k,)
        How much of each pattern is the eyes' and not the brain's, even while nothing stands out.
    """

    def __init__(self, patterns: Patterns, n_eog: int) -> None:
        self._template, self._n_eog = patterns, n_eog
        self._generic = self.patterns = generic_eyes(patterns, n_eog)
        count = self._generic.shape[1]
        self.odds = np.zeros(count)
        self._cross, self._scatter = np.zeros_like(self._generic), np.zeros((count, count))
        self._sizes = np.empty(0)
        self._test: EyeTest | None = None
        self._tested_with = b""  # the good channels
        self._ago, self._highest = np.inf, SMALL

    @property
    def are_active(self) -> bool:
        """Whether the last second held blinks or glances, or their ringing."""
        return self._ago <= _RINGS

    @property
    def saw_brain(self) -> bool:
        """Whether the last second held large waves in their patterns that were not theirs."""
        return self._highest > SMALL and not self.are_active

    def seen_from(self, good: np.ndarray) -> np.ndarray:
        """The patterns, with zeros for one whose electrodes are left out: it would be guessed."""
        if good.all():
            return self.patterns
        size = np.abs(self.patterns)
        return np.asarray(self.patterns * (size[good].max(axis=0) > _VISIBLE * size.max(axis=0)))

    def watch(self, moments: np.ndarray, good: np.ndarray) -> np.ndarray | None:
        """Take a second's means over short moments, `(moments, channels)`.

        If the eyes may have made any, returns the sizes of those in V, and 0 for the others.
        """
        self._ago, self._highest = self._ago + 1, SMALL
        self.odds = self.odds * (1 - 1 / _ODDS_LAST)
        if good.tobytes() != self._tested_with:
            self._test = eye_test(self._template, self._n_eog, good)
            self._tested_with = good.tobytes()
        if (test := self._test) is None:
            return None
        count = len(moments)
        if not len(self._sizes):
            self._sizes = np.full(_RECENT * count, -1.0)
        amplitudes, verdicts = np.empty((count, len(self.odds))), np.empty(count, np.intp)
        self._highest = judge_moments(tuple(test), moments, self._sizes, amplitudes, verdicts)
        sizes = self._sizes[-count:]
        if self._highest >= BRIEF:
            power = (amplitudes[verdicts == self._highest] ** 2).sum(axis=0) * test.gram.diagonal()
            odds = _ODDS if self._highest == CLEAR else _ODDS_IF_BRIEF
            self.odds += odds / _ODDS_LAST * power / power.sum()
            largest = sizes[verdicts >= BRIEF].max()  # a larger moment is something else
            event = (sizes >= _SAME_EVENT * largest) & (sizes <= largest)
            self._regress(moments[event], amplitudes[event], good)
            self._ago = 0
        return sizes * (verdicts >= POSSIBLE) if self._highest >= POSSIBLE else None

    def _regress(self, moments: np.ndarray, amplitudes: np.ndarray, good: np.ndarray) -> None:
        is_electrode = np.arange(len(good)) < len(good) - self._n_eog
        generic, average = amplitudes @ self._generic.T, good & is_electrode
        reference = (generic - moments) @ average / average.sum()
        moments = np.where(good, moments + reference[:, None] * is_electrode, generic)
        peaks = np.abs(moments).max(axis=1)
        weighted = amplitudes / max(peaks @ peaks / (2 * _PRIOR) ** 2, 1)
        keep = np.exp(-len(moments) / _MEMORY)
        self._cross = keep * self._cross + moments.T @ weighted
        self._scatter = keep * self._scatter + amplitudes.T @ weighted
        ridge = self._scatter + _PRIOR**2 * np.eye(len(self._scatter))
        self.patterns = np.linalg.solve(ridge, (self._cross + _PRIOR**2 * self._generic).T).T

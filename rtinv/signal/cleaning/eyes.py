"""Decide afterwards whether a second held blinks or glances, and learn their patterns.

The test knows only the template and the generic eyes, and nothing that was learnt. So a mistake
cannot make the next one likelier, and a learnt pattern is a mean of fields that eyes can make.
"""

from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.patterns import Patterns, precision

# Of the power that the best cortical pattern explains. Real blinks reach it, and discharges
# seldom do. It is under one because the cortex has hundreds of patterns to offer.
EYES_LEAD = 0.9
RINGS = 1  # s for which a blink rings on in the filters

_LARGE = 30e-6  # V at the nearest electrode; in less, the ongoing EEG decides the pattern
_MISFIT = 0.3  # of the cortex's variance: noise that stands for what the template gets wrong
_CLEAR = 1.25  # the most that the eyes may leave, over what two cortical patterns leave
_CHANCE = 0.02  # of the power; a smaller rest than this tells nothing of which fit is right
_BRIEF = 5.0  # times the median size; a rhythm's peaks stay under that, and blinks exceed it
_RECENT = 3  # s that give that median, so that a rhythm is known in its second second
_SAME_EVENT = 0.6  # of the largest moment; smaller ones hold more brain than eyes
_PRIOR = 100e-6  # V; the generic patterns count as a blink of this size, and no second as over two
_MEMORY = 600  # moments of eye activity, some hundred blinks
_ODDS, _ODDS_LAST = 8.0, 5.0  # of clear eye activity in every second, and the s in which they fade
_VISIBLE = 0.4  # of a pattern's peak: F3 has less of a blink, and is no witness without Fp1


class _Test(NamedTuple):
    """Linear maps from a moment's channels, with Q the precision of the template's EEG."""

    amplitudes: np.ndarray  # (channels, k): those of the generic patterns
    peaks: np.ndarray  # (k,): their largest values under the average reference
    inverse: np.ndarray  # Q
    gram: np.ndarray  # (k, k): of the generic patterns under Q
    others: np.ndarray  # (patterns, channels): the cortical ones, then electrodes; of unit length
    distinct: np.ndarray  # the rows of `others` that can be told from the eyes


class Eyes:
    """The channels are the electrodes, and then any EOG channels.

    Attributes
    ----------
    patterns : array, (channels, k)
        Every channel, regressed on the generic patterns' amplitudes.
    odds : array, (k,)
        How much of each pattern is the eyes' and not the brain's, even while nothing stands out.
    ago : float
        The seconds since one held blinks or glances.
    saw_brain : bool
        Whether the last second held large waves in their patterns that were not theirs.
    """

    def __init__(self, patterns: Patterns, n_eog: int) -> None:
        self._template, self._n_eog = patterns, n_eog
        self._generic = self.patterns = _generic(patterns, n_eog)
        count = self._generic.shape[1]
        self.odds, self.ago, self.saw_brain = np.zeros(count), np.inf, False
        self._cross, self._scatter = np.zeros_like(self._generic), np.zeros((count, count))
        self._sizes = deque[np.ndarray](maxlen=_RECENT)

    def seen_from(self, good: np.ndarray) -> np.ndarray:
        """The patterns, with zeros for one whose electrodes are left out: it would be guessed."""
        if good.all():
            return self.patterns
        size = np.abs(self.patterns)
        return np.asarray(self.patterns * (size[good].max(axis=0) > _VISIBLE * size.max(axis=0)))

    def watch(self, moments: np.ndarray, good: np.ndarray) -> np.ndarray | None:
        """Take a second's means over short moments, `(moments, channels)`.

        Returns in V the size of each moment that the eyes may have made, if there is one.
        """
        self.ago, self.odds = self.ago + 1, self.odds * (1 - 1 / _ODDS_LAST)
        self.saw_brain = False
        test = _test(self._template, self._n_eog, good.tobytes())
        if test is None:
            return None
        amplitudes = moments @ test.amplitudes
        sizes = np.abs(amplitudes) @ test.peaks
        self._sizes.append(sizes)
        if sizes.max() < _LARGE:
            return None
        possible, clear = _against_cortex(moments, amplitudes, test)
        possible &= sizes > _LARGE
        clear &= possible
        theirs = clear | possible & (sizes > _BRIEF * np.median(self._sizes))
        if clear.any():
            power = (amplitudes[clear] ** 2).sum(axis=0) * test.gram.diagonal()
            self.odds = self.odds + _ODDS / _ODDS_LAST * power / power.sum()
        if theirs.any():
            largest = sizes[theirs].max()
            # A larger moment that has failed the test is something else.
            event = (sizes >= _SAME_EVENT * largest) & (sizes <= largest)
            self._regress(moments[event], amplitudes[event], good)
            self.ago = 0
        self.saw_brain = self.ago > RINGS
        return np.asarray(sizes * possible)

    def _regress(self, moments: np.ndarray, amplitudes: np.ndarray, good: np.ndarray) -> None:
        is_electrode = np.arange(len(good)) < len(good) - self._n_eog
        generic = amplitudes @ self._generic.T
        reference = (generic - moments)[:, good & is_electrode].mean(axis=1, keepdims=True)
        moments = np.where(good, moments + reference * is_electrode, generic)
        weight = 1 / max(float(np.linalg.norm(np.abs(moments).max(axis=1))) / (2 * _PRIOR), 1)
        moments, amplitudes = moments * weight, amplitudes * weight
        keep = np.exp(-len(moments) / _MEMORY)
        self._cross = keep * self._cross + moments.T @ amplitudes
        self._scatter = keep * self._scatter + amplitudes.T @ amplitudes
        ridge = self._scatter + _PRIOR**2 * np.eye(len(self._scatter))
        self.patterns = np.linalg.solve(ridge, (self._cross + _PRIOR**2 * self._generic).T).T


def _against_cortex(
    moments: np.ndarray, amplitudes: np.ndarray, test: _Test
) -> tuple[np.ndarray, np.ndarray]:
    """For each moment: whether the eyes may have made it, and whether they clearly have.

    Clearly means against any two other patterns, since the eyes have two as well. With few
    electrodes two patterns explain almost anything, so there it is seldom clear.
    """
    weighted = moments @ test.inverse
    whole, eyes = np.vecdot(weighted, moments), np.vecdot(amplitudes @ test.gram, amplitudes)
    fits = weighted @ test.others.T
    possible = eyes > EYES_LEAD * (fits[:, test.distinct] ** 2).max(axis=1)
    best = np.abs(fits).argmax(axis=1)
    first = fits[np.arange(len(fits)), best]
    cosines = test.others[best] @ test.inverse @ test.others.T
    second = (fits - cosines * first[:, None]) ** 2 / (1 - cosines**2).clip(1e-6)
    left_by_two = whole - first**2 - second.max(axis=1)
    return possible, (1 + _CHANCE) * whole - eyes < _CLEAR * left_by_two


def _generic(patterns: Patterns, n_eog: int) -> np.ndarray:
    """The electrodes near the eyes teach the EOG channels, or without any, the reverse."""
    count = patterns.cortex.shape[1]
    if patterns.eyes is None:
        return np.eye(count + n_eog)[:, count : count + 3]
    return np.vstack([patterns.eyes, np.zeros((n_eog, patterns.eyes.shape[1]))])


@lru_cache(maxsize=32)
def _test(patterns: Patterns, n_eog: int, good_bytes: bytes) -> _Test | None:
    """None if there are no eyes to see, or too few good electrodes to see them with."""
    generic, good = _generic(patterns, n_eog), np.frombuffer(good_bytes, bool)
    count = len(good) - n_eog
    is_electrode = np.arange(len(good)) < count
    if not generic.size or good[:count].sum() < 3:
        return None
    used = good if patterns.eyes is None else good & is_electrode
    covariance = (1 + _MISFIT) * np.eye(len(good))
    covariance[:count, :count] = patterns.cortex[0] + _MISFIT * np.eye(count)
    inverse = precision(covariance, is_electrode, used)
    gram = generic.T @ inverse @ generic
    others = np.vstack([patterns.cortical, np.eye(count)]) @ np.eye(count, len(good))
    others /= np.sqrt(np.vecdot(others @ inverse, others).clip(1e-12))[:, None]
    referenced = generic - np.outer(is_electrode, generic[good & is_electrode].mean(axis=0))
    return _Test(
        amplitudes=inverse @ generic @ np.linalg.pinv(gram, 1e-4),
        peaks=np.abs(referenced[used]).max(axis=0),
        inverse=inverse,
        gram=gram,
        others=others,
        distinct=np.append(patterns.near_eyes, len(patterns.cortical) + np.arange(count)),
    )

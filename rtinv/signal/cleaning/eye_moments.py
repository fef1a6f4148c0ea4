"""Decide afterwards which moments of a second were blinks or glances.

The test knows only the template and the generic eyes, and nothing that was learnt. So a mistake
cannot make the next one likelier.
"""

from typing import Any, NamedTuple

import numpy as np

from rtinv.base.compiled import compiled, leaf
from rtinv.signal.cleaning.patterns import EYES_LEAD, Patterns, generic_eyes, precision
from rtinv.signal.cleaning.repair import dot
from rtinv.signal.medians import median

SMALL, BRAIN, POSSIBLE, BRIEF, CLEAR = range(5)  # a moment's verdicts; the last two are the eyes'

_LARGE = 30e-6  # V at the nearest electrode; in less, the ongoing EEG decides the pattern
_MISFIT = 0.3  # of the cortex's variance: noise that stands for what the template gets wrong
# Times that variance. Frontal cortex reaches an EOG channel about as well as it does the scalp,
# and the eyes at least twice as well.
_AT_EOG = 4.0
_CLEAR = 1.25  # the most that real eyes leave, over what the best two other patterns leave
_CHANCE = 0.02  # of the power; a smaller rest than this tells nothing of which fit is right
_BRIEF = 5.0  # times the median size; a rhythm's peaks stay under that, and blinks exceed it


class EyeTest(NamedTuple):
    """With Q the precision of the template's EEG at the good channels."""

    estimators: np.ndarray  # (k, channels): from a moment to the generic patterns' amplitudes
    peaks: np.ndarray  # (k,): those patterns' largest values under the average reference
    gram: np.ndarray  # (k, k): their products under Q
    inverse: np.ndarray  # Q
    others: np.ndarray  # (patterns, channels): the cortical ones, then electrodes; of unit length
    weighted: np.ndarray  # those, times Q
    distinct: np.ndarray  # the rows of `others` that can be told from the eyes


def eye_test(patterns: Patterns, n_eog: int, good: np.ndarray) -> EyeTest | None:
    """None if there are no eyes to see, or too few good electrodes to see them with."""
    generic, count = generic_eyes(patterns, n_eog), len(good) - n_eog
    is_electrode = np.arange(len(good)) < count
    if not generic.size or good[:count].sum() < 3:
        return None
    used = good if patterns.eyes is None else good & is_electrode
    covariance = _AT_EOG * np.eye(len(good))
    covariance[:count, :count] = patterns.cortex[0] + _MISFIT * np.eye(count)
    inverse = precision(covariance, is_electrode, used)
    gram = generic.T @ inverse @ generic
    others = np.vstack([patterns.cortical, np.eye(count)]) @ np.eye(count, len(good))
    others /= np.sqrt(np.vecdot(others @ inverse, others).clip(1e-12))[:, None]
    referenced = generic - np.outer(is_electrode, generic[good & is_electrode].mean(axis=0))
    return EyeTest(
        estimators=np.linalg.pinv(gram, 1e-4) @ generic.T @ inverse,
        peaks=np.abs(referenced[used]).max(axis=0),
        gram=gram,
        inverse=inverse,
        others=others,
        weighted=others @ inverse,
        distinct=np.append(patterns.near_eyes, len(patterns.cortical) + np.arange(count)),
    )


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def judge_moments(
    test: tuple[Any, ...],
    moments: np.ndarray,
    sizes: np.ndarray,
    amplitudes: np.ndarray,
    verdicts: np.ndarray,
) -> int:
    """Fill in each moment's `amplitudes` and verdict, and return the highest verdict.

    `test` is an `EyeTest` as a plain tuple. `sizes` has those of the last seconds' moments in V,
    or -1 before the first, and gets these at its end.
    """
    estimators, peaks, gram, inverse, others, weighted, distinct = test
    count, fits = len(moments), np.empty(len(others))
    first = len(sizes) - count
    for m in range(first):
        sizes[m] = sizes[m + count]
    for m in range(count):
        sizes[first + m] = 0.0
        for e in range(len(peaks)):
            amplitudes[m, e] = dot(estimators[e], moments[m])
            sizes[first + m] += abs(amplitudes[m, e]) * peaks[e]
    unknown = 0
    while sizes[unknown] < 0:
        unknown += 1
    usual, highest = median(sizes[unknown:], np.empty(len(sizes))), SMALL
    for m in range(count):
        verdict = SMALL
        if sizes[first + m] > _LARGE:
            eyes, whole = _square(gram, amplitudes[m]), _square(inverse, moments[m])
            best = 0.0
            for row in distinct:
                best = max(best, dot(weighted[row], moments[m]) ** 2)
            if eyes <= EYES_LEAD * best:
                verdict = BRAIN
            elif (1 + _CHANCE) * whole - eyes < _CLEAR * (
                whole - _best_two(others, weighted, moments[m], fits)
            ):
                verdict = CLEAR
            elif sizes[first + m] / usual * eyes > _BRIEF * EYES_LEAD * best:
                verdict = BRIEF  # the better the fit, the less it need stand out
            else:
                verdict = POSSIBLE
        verdicts[m], highest = verdict, max(highest, verdict)
    return highest


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _best_two(
    others: np.ndarray, weighted: np.ndarray, moment: np.ndarray, fits: np.ndarray
) -> float:
    """The power that the best pattern explains, with the best beside it.

    That is fair, since the eyes have two as well. With few electrodes two patterns explain almost
    anything, so there it takes a moment's brevity to tell the eyes.
    """
    best, second = 0, 0.0
    for row in range(len(others)):
        fits[row] = dot(weighted[row], moment)
        if abs(fits[row]) > abs(fits[best]):
            best = row
    for row in range(len(others)):
        cosine = dot(weighted[best], others[row])
        second = max(second, (fits[row] - cosine * fits[best]) ** 2 / max(1 - cosine**2, 1e-6))
    return float(fits[best] ** 2 + second)


@leaf(fastmath={"reassoc", "contract"})
def _square(matrix: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for row in range(len(vector)):
        total += vector[row] * dot(matrix[row], vector)
    return total
